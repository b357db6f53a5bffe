package forecast

import (
	"context"
	"math"
	"math/rand/v2"

	"github.com/rmastore/rmastore/layout"
)

// A Monte Carlo run is sized by counting steps, never by the clock, so that a
// seed gives the same report on every computer.
const (
	stepBudget    = 2e7
	defaultTrials = 10_000
	fewestTrials  = 3
)

// Estimate is the mean of a Monte Carlo run.
type Estimate struct {
	Mean float64 `json:"mean"`
	// StandardError is 0 after a single trial.
	StandardError float64 `json:"standard_error"`
	Trials        int     `json:"trials"`
}

// estimate averages a trial of about so many steps. It returns nil if the job
// leaves the number of trials open and too few fit the budget.
func (j Job) estimate(ctx context.Context, steps float64, trial func(*rand.Rand) int) (*Estimate, error) {
	e := &Estimate{Trials: j.Trials}
	if e.Trials == 0 {
		if e.Trials = int(min(defaultTrials, stepBudget/steps)); e.Trials < fewestTrials {
			return nil, nil
		}
	}
	random := rand.New(rand.NewPCG(j.Seed, 0))
	squares := 0.0 // Welford's running sum
	for n := 1; n <= e.Trials; n++ {
		if err := ctx.Err(); err != nil {
			return nil, err
		}
		x := float64(trial(random))
		step := x - e.Mean
		e.Mean += step / float64(n)
		squares += step * (x - e.Mean)
	}
	if n := float64(e.Trials); n > 1 {
		e.StandardError = math.Sqrt(squares / (n - 1) / n)
	}
	return e, nil
}

// sampleFailures kills random ranks, and then random nodes, until data is lost.
func (r *Report) sampleFailures(ctx context.Context, job Job) error {
	// All the ranges of a home die together, so one can stand for them.
	l, err := layout.New(layout.Config{
		Blocks: uint64(r.HoldingRanks), BlockSize: 1, RangeBytes: 1, Placement: layout.Plain,
		Ranks: job.Ranks, Replicas: job.Replicas, Topology: job.holderTopology(),
	})
	if err != nil {
		return err
	}
	steps := r.ExpectedFailures * float64(job.Replicas)
	if r.MonteCarlo, err = job.estimate(ctx, steps, killUntilLoss(l, 1)); err != nil {
		return err
	}
	if job.RanksPerNode == 1 {
		r.NodeFailures = r.MonteCarlo
		return nil
	}
	// The share of the machine that dies first grows as the r-th root of the
	// size of what dies together.
	steps *= math.Pow(float64(job.RanksPerNode), 1/float64(job.Replicas))
	r.NodeFailures, err = job.estimate(ctx, steps, killUntilLoss(l, job.RanksPerNode))
	return err
}

// killUntilLoss returns a trial that kills random groups of so many consecutive
// ranks, and counts the groups. In the layout, range i is alone in home i.
func killUntilLoss(l *layout.Layout, groupRanks int) func(*rand.Rand) int {
	groups := (l.Ranks()-1)/groupRanks + 1
	dead := make(bitset, l.Ranks()/64+1)
	gone := func(home int) bool {
		for k := range l.Replicas() {
			if !dead.has(l.Holder(home, k)) {
				return false
			}
		}
		return true
	}
	var touched []int32 // words of dead; a short trial must not pay to clear them all
	return func(random *rand.Rand) int {
		for _, word := range touched {
			dead[word] = 0
		}
		touched = touched[:0]
		for killed := 1; ; killed++ {
			first := random.IntN(groups) * groupRanks
			for dead.has(first) {
				first = random.IntN(groups) * groupRanks
			}
			for rank := first; rank < min(first+groupRanks, l.Ranks()); rank++ {
				if dead[rank/64] == 0 {
					touched = append(touched, int32(rank/64))
				}
				dead.add(rank)
				for slot := range l.Slots() {
					if id, _, ok := l.At(rank, slot); ok && gone(int(id)) {
						return killed
					}
				}
			}
		}
	}
}

// bitset keeps the dead among millions of ranks small enough for the cache.
type bitset []uint64

func (b bitset) has(i int) bool { return b[uint(i)/64]>>(uint(i)%64)&1 == 1 }

func (b bitset) add(i int) { b[uint(i)/64] |= 1 << (uint(i) % 64) }
