package forecast

import (
	"context"

	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/recovery"
)

// Recovery is what follows the death of the first FailRanks ranks.
type Recovery struct {
	// Ranks and FailRanks are those simulated. They are less than the job's
	// if that is too large to simulate quickly.
	Ranks     int `json:"simulated_ranks"`
	FailRanks int `json:"simulated_fail_ranks"`
	// LostBytes cannot be had, whoever worked on them.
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
	// FewestCopies is also the fewest deaths that lose more, and with parity only that.
	FewestCopies int `json:"fewest_copies"`
	// FurtherFailures is the number of random deaths until more is lost, with
	// no further repair. It is nil if that would have taken too long to find.
	FurtherFailures *Estimate `json:"further_failures_until_loss"`
}

// An aftermath is a job's data just after the deaths.
type aftermath struct {
	job    Job
	layout *layout.Layout
	copies *recovery.Copies
}

func newAftermath(job Job) (aftermath, error) {
	config := job.config()
	config.Topology = job.topology()
	l, err := layout.New(config)
	if err != nil {
		return aftermath{}, err
	}
	copies := recovery.NewCopies(l)
	for rank := range job.FailRanks {
		copies.Kill(rank)
	}
	return aftermath{job, l, copies}, nil
}

// meter adds up the load and the repair. It returns the repair, not yet applied.
func (a aftermath) meter() (*Recovery, *recovery.Repair) {
	job := a.job
	r := &Recovery{Ranks: job.Ranks, FailRanks: job.FailRanks}
	for _, run := range a.copies.Lost() {
		r.LostBytes += run.Count * job.BlockSize
	}
	liveNodes, repair := job.nodes()-job.FailRanks/job.RanksPerNode, a.copies.PlanRepair()
	r.Load = a.loadShares().traffic(liveNodes)
	r.Repair, r.RepairMemoryBytes = a.pull(repair).traffic(liveNodes), repair.AnnexSlots*rangeBytes(a.layout)
	return r, repair
}

func simulate(ctx context.Context, job Job) (*Recovery, error) {
	a, err := newAftermath(job)
	if err != nil {
		return nil, err
	}
	r, repair := a.meter()
	unrepaired := a.homeSets()
	a.copies.Apply(repair)
	repaired := a.homeSets()
	for rank := job.FailRanks; rank < job.Ranks; rank++ {
		for _, pull := range repair.Pulls(rank) {
			repaired.add(a, pull.Range)
		}
	}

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
func (a aftermath) loadShares() *meter {
	job := a.job
	ranks := make([]int, job.Ranks)
	owned := make([][]layout.Range, job.Ranks)
	for rank := range ranks {
		ranks[rank] = rank
		owned[rank] = []layout.Range{{First: uint64(rank) * job.rankBlocks(), Count: job.rankBlocks()}}
	}
	dead, survivors := ranks[:job.FailRanks], ranks[job.FailRanks:]

	gets := newMeter(a.layout, job.nodes())
	for i, share := range recovery.NewOwners(owned).Share(dead, survivors) {
		gets.load(a.copies, survivors[i], share)
	}
	return gets
}

// pull meters a repair. With parity, a new holder loads its range of data, or all
// the data from which its range of parity is computed.
func (a aftermath) pull(repair *recovery.Repair) *meter {
	l, gets := a.layout, newMeter(a.layout, a.job.nodes())
	for rank := a.job.FailRanks; rank < a.job.Ranks; rank++ {
		for _, pull := range repair.Pulls(rank) {
			switch stripe, place := l.Stripe(pull.Range); {
			case !a.job.striped():
				gets.get(pull.From.Rank, rank, l.Span(pull.Range).Count)
			case place < l.Parity().K:
				gets.load(a.copies, rank, []layout.Range{l.Span(pull.Range)})
			default:
				blocks := uint64(l.Parity().K) * l.RangeBlocks()
				gets.load(a.copies, rank, []layout.Range{{First: stripe * blocks, Count: min(blocks, l.Blocks()-stripe*blocks)}})
			}
		}
	}
	return gets
}
