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
	// All the ranges of a home die together, so one range or stripe can stand for them.
	l, err := layout.New(layout.Config{
		Blocks: uint64(r.HoldingRanks * job.needed()), BlockSize: 1, RangeBytes: 1, Placement: layout.Plain,
		Ranks: job.Ranks, Replicas: job.Replicas, Parity: job.Parity, Topology: job.holderTopology(),
	})
	if err != nil {
		return err
	}
	steps := r.ExpectedFailures * float64(job.width()*job.needed())
	if r.MonteCarlo, err = job.estimate(ctx, steps, newKiller(l, 1).trial); err != nil {
		return err
	}
	if job.RanksPerNode == 1 {
		r.NodeFailures = r.MonteCarlo
		return nil
	}
	// The share of the machine that dies first grows as a root of the size of
	// what dies together.
	steps *= math.Pow(float64(job.RanksPerNode), 1/float64(job.spare()+1))
	r.NodeFailures, err = job.estimate(ctx, steps, newKiller(l, job.RanksPerNode).trial)
	return err
}

// killer kills random groups of consecutive ranks until data is lost.
type killer struct {
	layout     *layout.Layout // range or stripe i is alone in home i
	groupRanks int

	dead    []uint64 // a bit for each rank
	touched []int32  // words of dead; a short trial must not pay to clear them all
	drawn   []int    // first ranks of the next victims
	batch   [64]int  // backs drawn
	warmed  uint64   // keeps the compiler from dropping the loads in draw
}

func newKiller(l *layout.Layout, groupRanks int) *killer {
	return &killer{layout: l, groupRanks: groupRanks, dead: make([]uint64, l.Ranks()/64+1)}
}

// trial returns how many groups had to die.
func (k *killer) trial(random *rand.Rand) int {
	for _, word := range k.touched {
		k.dead[word] = 0
	}
	k.touched = k.touched[:0]
	for killed := 1; ; killed++ {
		first := k.draw(random)
		for k.isDead(first) {
			first = k.draw(random)
		}
		for rank := first; rank < min(first+k.groupRanks, k.layout.Ranks()); rank++ {
			if k.kill(rank) {
				return killed
			}
		}
	}
}

// draw returns the first rank of a random group. On millions of ranks a trial
// is mostly cache misses, so it draws ahead and reads the words that those
// victims will probably need in one loop, where the misses overlap.
func (k *killer) draw(random *rand.Rand) int {
	if len(k.drawn) == 0 {
		l := k.layout
		groups := (l.Ranks()-1)/k.groupRanks + 1
		k.drawn = k.batch[:]
		for i := range k.drawn {
			k.drawn[i] = random.IntN(groups) * k.groupRanks
		}
		for copy := range l.Width() {
			for _, rank := range k.drawn {
				k.warmed |= k.dead[l.Holder(min(rank, l.Homes()-1), copy)/64]
			}
		}
	}
	first := k.drawn[0]
	k.drawn = k.drawn[1:]
	return first
}

// kill reports whether the rank's death loses data.
func (k *killer) kill(rank int) bool {
	if k.dead[rank/64] == 0 {
		k.touched = append(k.touched, int32(rank/64))
	}
	k.dead[rank/64] |= 1 << (rank % 64)
	for slot := range k.layout.Slots() {
		if id, _, ok := k.layout.At(rank, slot); ok && k.isGone(id) {
			return true
		}
	}
	return false
}

func (k *killer) isDead(rank int) bool { return k.dead[uint(rank)/64]>>(uint(rank)%64)&1 == 1 }

func (k *killer) isGone(id uint64) bool {
	home, _ := k.layout.Stripe(id)
	needed := max(1, k.layout.Parity().K)
	for copy := 0; copy < k.layout.Width() && needed > 0; copy++ {
		if !k.isDead(k.layout.Holder(int(home), copy)) {
			needed--
		}
	}
	return needed > 0
}
