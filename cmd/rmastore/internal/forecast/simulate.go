package forecast

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/recovery"
)

// Recovery is what follows the death of the first FailRanks ranks.
type Recovery struct {
	// Ranks and FailRanks are those simulated. They are less than the job's
	// if that is too large to simulate quickly.
	Ranks     int `json:"simulated_ranks"`
	FailRanks int `json:"simulated_fail_ranks"`
	// LostBytes have no copy left, whoever worked on them.
	LostBytes uint64 `json:"lost_bytes"`
	// Load is the survivors fetching even shares of the dead ranks' blocks.
	Load Traffic `json:"load"`
	// Repair is the survivors rebuilding the dead ranks' copies, which takes
	// RepairMemoryBytes more on each.
	Repair            Traffic `json:"repair"`
	RepairMemoryBytes uint64  `json:"repair_memory_bytes_per_rank"`

	Unrepaired Exposure `json:"without_repair"`
	Repaired   Exposure `json:"with_repair"`
}

// Exposure is how near to being lost the data that survived is.
type Exposure struct {
	FewestCopies int `json:"fewest_copies"`
	// FurtherFailures is the number of random deaths until more is lost, with
	// no further repair. It is nil if that would have taken too long to find.
	FurtherFailures *Estimate `json:"further_failures_until_loss"`
}

func simulate(ctx context.Context, job Job) (*Recovery, error) {
	config := job.config()
	config.Topology = job.topology()
	l, err := layout.New(config)
	if err != nil {
		return nil, err
	}
	copies := recovery.NewCopies(l)
	for rank := range job.FailRanks {
		copies.Kill(rank)
	}
	r := &Recovery{Ranks: job.Ranks, FailRanks: job.FailRanks}
	for _, run := range copies.Lost() {
		r.LostBytes += run.Count * job.BlockSize
	}
	liveNodes := job.nodes() - job.FailRanks/job.RanksPerNode
	r.Load = loadShares(job, l, copies).traffic(liveNodes)
	unrepaired := homeSets(l, copies)

	repair := copies.PlanRepair()
	copies.Apply(repair)
	gets, repaired := newMeter(l, job.nodes()), homeSets(l, copies)
	for rank := job.FailRanks; rank < job.Ranks; rank++ {
		for _, pull := range repair.Pulls(rank) {
			gets.get(pull.From.Rank, rank, l.Span(pull.Range).Count)
			repaired.add(copies, pull.Range)
		}
	}
	r.Repair, r.RepairMemoryBytes = gets.traffic(liveNodes), repair.AnnexSlots*rangeBytes(l)

	// Both face the same orders of death, so their difference is the repair's
	// doing and not chance.
	steps := float64(2 * (2*job.Ranks + len(repaired.ranks)))
	if r.Unrepaired, err = unrepaired.exposure(ctx, job, steps); err != nil {
		return nil, err
	}
	if r.Repaired, err = repaired.exposure(ctx, job, steps); err != nil {
		return nil, err
	}
	return r, nil
}

// loadShares plans every survivor's load of its share of the dead ranks' blocks.
func loadShares(job Job, l *layout.Layout, copies *recovery.Copies) *meter {
	ranks := make([]int, job.Ranks)
	owned := make([][]layout.Range, job.Ranks)
	for rank := range ranks {
		ranks[rank] = rank
		owned[rank] = []layout.Range{{First: uint64(rank) * job.rankBlocks(), Count: job.rankBlocks()}}
	}
	dead, survivors := ranks[:job.FailRanks], ranks[job.FailRanks:]

	gets := newMeter(l, job.nodes())
	var plan recovery.Plan
	for i, share := range recovery.NewOwners(owned).Share(dead, survivors) {
		copies.Plan(&plan, survivors[i], share)
		for _, get := range plan.Gets {
			gets.get(get.Rank, survivors[i], get.Blocks.Count)
		}
	}
	return gets
}

// holderSets lists sets of ranks whose joint death loses data.
type holderSets struct {
	ranks []int32
	ends  []int // of each set in ranks

	scratch []recovery.Copy
}

// homeSets returns the holders of the first range of each home. Before a repair
// there are no other sets.
func homeSets(l *layout.Layout, copies *recovery.Copies) *holderSets {
	sets := &holderSets{}
	for home := range l.Homes() {
		if id, _, ok := l.At(l.Holder(home, 0), 0); ok {
			sets.add(copies, id)
		}
	}
	return sets
}

// add lists the holders of a range, unless it has none or they were listed last.
func (s *holderSets) add(copies *recovery.Copies, id uint64) {
	s.scratch = copies.Holders(s.scratch[:0], id)
	previous := 0
	if n := len(s.ends); n > 1 {
		previous = s.ends[n-2]
	}
	same := func(rank int32, c recovery.Copy) bool { return int(rank) == c.Rank }
	if len(s.scratch) == 0 || slices.EqualFunc(s.ranks[previous:], s.scratch, same) {
		return
	}
	for _, c := range s.scratch {
		s.ranks = append(s.ranks, int32(c.Rank))
	}
	s.ends = append(s.ends, len(s.ranks))
}

func (s *holderSets) exposure(ctx context.Context, job Job, steps float64) (e Exposure, err error) {
	if len(s.ends) == 0 {
		return e, nil
	}
	e.FewestCopies = s.ends[0]
	for i, end := range s.ends[1:] {
		e.FewestCopies = min(e.FewestCopies, end-s.ends[i])
	}

	// A trial puts the survivors in a random order of death. A set dies with
	// its last member, and the data with the first set.
	diesAs := make([]int, job.Ranks)
	survivors := diesAs[job.FailRanks:]
	for i := range survivors {
		survivors[i] = i + 1
	}
	e.FurtherFailures, err = job.estimate(ctx, steps, func(random *rand.Rand) int {
		random.Shuffle(len(survivors), func(a, b int) { survivors[a], survivors[b] = survivors[b], survivors[a] })
		first, start := len(survivors), 0
		for _, end := range s.ends {
			last := 0
			for _, rank := range s.ranks[start:end] {
				if last = max(last, diesAs[rank]); last >= first {
					break
				}
			}
			first, start = min(first, last), end
		}
		return first
	})
	return e, err
}
