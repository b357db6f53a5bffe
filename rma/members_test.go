package rma_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/pattern"
	"github.com/rmastore/rmastore/rma"
)

// knowsItsMembers compares WorldRank with what each rank says of itself.
func knowsItsMembers(t *testing.T, comm *rma.Comm) {
	t.Helper()
	all, err := rma.Allgather(ctx, comm, []rma.WorldRank{rma.WorldRank(mpitest.Rank())})
	ok(t, err)
	for rank := range all {
		equal(t, comm.WorldRank(rank), all[rank][0])
	}
}

func TestEveryKindOfCommunicatorKnowsItsMembers(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 5}, func(t *testing.T, world *rma.Comm) {
		random := rand.New(rand.NewPCG(uint64(world.Rank()), 1))
		for range 4 {
			shuffled, err := world.Split(0, random.Int32N(5)-2) // with ties
			ok(t, err)
			part, err := shuffled.Split(random.Int32N(2), random.Int32N(3))
			ok(t, err)
			attached, err := rma.Attach(part.FortranHandle())
			ok(t, err)
			subset, err := shuffled.Subset([]int{3, 0, 4, 2, 1})
			ok(t, err)
			for _, comm := range []*rma.Comm{shuffled, part, attached, subset, dup(t, part)} {
				knowsItsMembers(t, comm)
			}
		}

		// Parts that end within a word, and more than one round can carry.
		bytes := func(rank int) uint64 { return []uint64{70_001, 0, 17 << 20, 3, 500_003}[rank] }
		all, err := rma.Allgather(ctx, world, pattern.New(uint64(world.Rank()), 0, bytes(world.Rank())))
		ok(t, err)
		for rank, part := range all {
			equal(t, uint64(len(part)), bytes(rank))
			ok(t, pattern.Check(part, uint64(rank), 0))
		}
	})
}

func TestShrunkCommunicatorsKnowTheirMembersAndTheirDead(t *testing.T) {
	mpitest.NeedULFM(t)
	rounds := [][]int{{0, 3, 4}, {6}}
	onRanks(t, mpitest.Job{Ranks: 7, Dies: slices.Concat(rounds...)}, func(t *testing.T, world *rma.Comm) {
		comm, dead := world, []int(nil)
		for _, victims := range rounds {
			copied := dup(t, comm)
			failed, err := copied.Failed()
			ok(t, err)
			equal(t, len(failed), 0)
			_, err = comm.Agree(ctx, 0)
			if ok(t, err); slices.Contains(victims, world.Rank()) {
				mpitest.Die()
			}
			for len(failed) < len(victims) {
				ok(t, rma.Progress())
				failed, err = copied.Failed()
				ok(t, err)
			}
			for i, rank := range failed {
				equal(t, int(copied.WorldRank(rank)), victims[i])
			}
			dead = append(dead, victims...)
			failed, err = world.Failed()
			ok(t, err)
			equal(t, failed, dead)

			comm, err = comm.Shrink()
			ok(t, err)
			equal(t, comm.Size(), world.Size()-len(dead))
			knowsItsMembers(t, comm)
		}
	})
}
