package forecast

import (
	"context"
	"errors"
	"sync"

	"github.com/rmastore/rmastore/layout"
)

// comparedReplicas is how far Report.ByReplicas counts.
const comparedReplicas = 6

// comparedParity is the code that every report compares, if the ranks are enough.
var comparedParity = layout.Parity{K: 4, M: 2}

// Scheme is how the data is kept: as copies, or once and with parity.
type Scheme struct {
	Replicas int           `json:"replicas"`
	Parity   layout.Parity `json:"parity,omitzero"`
}

func (j Job) scheme() Scheme { return Scheme{max(1, j.Replicas), j.Parity} }

// Tolerance is how many ranks, or else whole nodes, may die with no loss,
// whichever they are.
type Tolerance struct {
	RankTolerance int `json:"rank_tolerance"`
	NodeTolerance int `json:"node_tolerance"`
}

// Risk is what a scheme costs and buys, with no repair.
type Risk struct {
	MemoryBytes      uint64  `json:"memory_bytes_per_rank"`
	ExpectedFailures float64 `json:"expected_failures_until_loss"`
	// LossProbability is for FailRanks random failures.
	LossProbability float64 `json:"loss_probability"`
	// Exact is false if those two are a lower and an upper bound.
	Exact bool `json:"risk_is_exact"`
}

// Choice is what the report would say of one scheme.
type Choice struct {
	Scheme
	Tolerance
	Risk
	// Recovery is nil if no rank fails, or if it would have taken too long.
	Recovery *Times `json:"recovery"`
}

// Times is the gist of a [Recovery].
type Times struct {
	Ranks        int                `json:"simulated_ranks"`
	LostBytes    uint64             `json:"lost_bytes"`
	LoadMillis   map[string]float64 `json:"load_modelled_ms"`
	RepairMillis map[string]float64 `json:"repair_modelled_ms"`
}

func (r *Recovery) times() *Times {
	if r == nil {
		return nil
	}
	return &Times{r.Ranks, r.LostBytes, r.Load.ModelledMillis, r.Repair.ModelledMillis}
}

// rivals returns the job with each scheme that is compared, its own included.
func (j Job) rivals() (jobs []Job) {
	add := func(replicas int, parity layout.Parity) {
		rival := j
		if rival.Replicas, rival.Parity = replicas, parity; rival.width() <= j.Ranks {
			jobs = append(jobs, rival)
		}
	}
	for replicas := 1; replicas <= comparedReplicas; replicas++ {
		add(replicas, layout.Parity{})
	}
	if j.spare() >= comparedReplicas { // as many copies as survive the same deaths
		add(j.spare()+1, layout.Parity{})
	}
	add(0, comparedParity)
	if j.striped() && j.Parity != comparedParity {
		add(0, j.Parity)
	}
	return jobs
}

// compare fills in the choices. The report must have its Recovery.
func (r *Report) compare(ctx context.Context, job Job) error {
	rivals := job.rivals()
	choices, errs := make([]Choice, len(rivals)), make([]error, len(rivals))
	var working sync.WaitGroup
	for i, rival := range rivals {
		working.Go(func() {
			c := &choices[i]
			if *c, errs[i] = rival.weigh(); errs[i] == nil && rival != job && r.Recovery != nil {
				c.Recovery, errs[i] = rival.scaled().times(ctx)
			}
		})
	}
	working.Wait()
	r.ByParity = []Choice{}
	for i, c := range choices {
		if rivals[i] == job {
			r.Tolerance, r.Risk, c.Recovery = c.Tolerance, c.Risk, r.Recovery.times()
		}
		if rivals[i].striped() {
			r.ByParity = append(r.ByParity, c)
		} else {
			r.ByReplicas = append(r.ByReplicas, c)
		}
	}
	return errors.Join(errs...)
}

// times simulates the job's recovery, unless that would be slow.
func (j Job) times(ctx context.Context) (*Times, error) {
	if err := ctx.Err(); err != nil || j.effort() > rivalOverrun {
		return nil, err
	}
	a, err := newAftermath(j)
	if err != nil {
		return nil, err
	}
	recovery, _ := a.meter()
	return recovery.times(), nil
}

// weigh returns the job's Choice, without a Recovery.
func (j Job) weigh() (Choice, error) {
	l, err := j.holderLayout()
	if err != nil {
		return Choice{}, err
	}
	_, nodes := j.spread(l)
	return Choice{Scheme: j.scheme(), Tolerance: Tolerance{j.spare(), nodes}, Risk: Risk{
		MemoryBytes:      l.Slots() * rangeBytes(l),
		ExpectedFailures: l.ExpectedFailures(),
		LossProbability:  l.LossProbability(j.FailRanks),
		Exact:            l.LossIsExact(),
	}}, nil
}
