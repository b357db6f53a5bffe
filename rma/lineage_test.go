package rma_test

import (
	"testing"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/pattern"
	"github.com/rmastore/rmastore/rma"
)

func dup(t *testing.T, comm *rma.Comm) *rma.Comm {
	t.Helper()
	made, err := comm.Dup()
	ok(t, err)
	return made
}

func TestRevokingReachesDescendantsOnly(t *testing.T) {
	mpitest.NeedSurvival(t) // the job ends without MPI_Finalize
	onRanks(t, mpitest.Job{Ranks: 2}, func(t *testing.T, world *rma.Comm) {
		root := dup(t, world)
		sibling, detached, middle := dup(t, world), dup(t, root), dup(t, root)
		underDetached := dup(t, detached)
		detached.Detach()
		split, err := middle.Split(0, 0)
		ok(t, err)
		subset, err := split.Subset([]int{1, 0})
		ok(t, err)
		ok(t, middle.Free())
		_, err = world.Agree(ctx, 0)
		ok(t, err)

		ok(t, root.Revoke())
		for _, comm := range []*rma.Comm{split, subset} {
			is(t, comm.Barrier(ctx), rma.ErrRankFailed)
		}
		for _, comm := range []*rma.Comm{world, sibling, detached, underDetached} {
			ok(t, comm.Barrier(ctx))
		}
	})
}

func TestSubsetOfWhatOneRankHasRevoked(t *testing.T) {
	mpitest.NeedSurvival(t)
	onRanks(t, mpitest.Job{Ranks: 3}, func(t *testing.T, world *rma.Comm) {
		if rma.Library().ULFM {
			subsetsFailAsTheRevocationArrives(t, world)
			return
		}
		if world.Rank() == 0 {
			ok(t, world.Revoke())
		}
		subset, err := world.Subset([]int{1, 0, 2})
		ok(t, err)
		ok(t, world.Revoke())
		ok(t, subset.Barrier(ctx))
	})
}

// One rank revokes the communicator, or its parent, while the others wait for it in Subset.
func subsetsFailAsTheRevocationArrives(t *testing.T, world *rma.Comm) {
	for round := range 6 {
		parent := dup(t, world)
		comm := dup(t, parent)
		_, err := world.Agree(ctx, 0)
		if ok(t, err); world.Rank() == round%3 {
			time.Sleep(5 * time.Millisecond)
			if round >= 3 {
				comm.Detach()
				ok(t, parent.Revoke())
				continue
			}
			ok(t, comm.Revoke())
		}
		_, err = comm.Subset([]int{1, 0, 2})
		is(t, err, rma.ErrRankFailed)
	}
	ok(t, world.Barrier(ctx))
}

// Rank 0 stands for one on which making the communicator failed: it does not revoke it.
func TestAnotherRanksRevocationIsInherited(t *testing.T) {
	mpitest.NeedULFM(t)
	onRanks(t, mpitest.Job{Ranks: 3}, func(t *testing.T, world *rma.Comm) {
		root := dup(t, world)
		first, second := dup(t, root), dup(t, dup(t, root))
		_, err := world.Agree(ctx, 0)
		ok(t, err)
		switch world.Rank() {
		case 0:
			first.Detach()
			second.Detach()
			ok(t, root.Revoke())
		case 1:
			is(t, first.Barrier(ctx), rma.ErrRankFailed)
		case 2:
			e, err := second.StartExchange(0, []rma.Message{{Data: make([]byte, 1), Peer: 0}})
			ok(t, err)
			is(t, e.Wait(ctx), rma.ErrRankFailed)
		}
		ok(t, world.Barrier(ctx))
	})
}

// In a grid, the ranks of other rows and columns wait for living ranks only.
func TestRecoveryFreesAGrid(t *testing.T) {
	mpitest.NeedULFM(t)
	for name, spares := range map[string]int{"shrinking": 0, "with a spare": 1} {
		t.Run(name, func(t *testing.T) {
			onRanks(t, mpitest.Job{Ranks: 4 + spares, Dies: []int{3}}, func(t *testing.T, world *rma.Comm) {
				store, err := engine.Open(world, engine.Config{BlockSize: 1, Replicas: 2, Spares: spares})
				ok(t, err)
				if me := world.Rank(); me == 4 {
					_, err = store.Await(ctx)
				} else {
					_, err = store.Submit(ctx, engine.BlocksOf(uint64(me)*100, pattern.New(1, uint64(me)*100, 100)))
					ok(t, err)
					is(t, sumUntilADeath(t, store), rma.ErrRankFailed)
					_, err = store.Recover(ctx)
				}
				ok(t, err)
				all, err := engine.LoadAppend(ctx, store, []byte(nil), engine.Range{Count: 400})
				ok(t, err)
				ok(t, pattern.Check(all, 1, 0))
				row, err := store.Comm().Split(0, 0)
				ok(t, err)
				ok(t, store.Close())
				ok(t, row.Barrier(ctx))
			})
		})
	}
}

func sumUntilADeath(t *testing.T, store *engine.Store) error {
	grid := dup(t, store.Comm())
	me := int32(grid.Rank())
	row, err := grid.Split(me/2, me)
	ok(t, err)
	column, err := grid.Split(me%2, me)
	ok(t, err)
	if err = store.Agree(ctx, nil); me == 3 {
		mpitest.Die()
	}
	for err == nil {
		if err = row.Barrier(ctx); err == nil {
			err = column.Barrier(ctx)
		}
	}
	return err
}
