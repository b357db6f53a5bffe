// Package forecast answers "how many replicas, how much memory, how long will
// recovery take?" for a machine that need not exist. It runs the store's own
// layout and recovery code, and no MPI.
package forecast

import (
	"context"
	"math"

	"github.com/rmastore/rmastore/layout"
)

// Report is a forecast. It is the document that "rmastore plan --json" prints.
type Report struct {
	Ranks        int    `json:"ranks"`
	Replicas     int    `json:"replicas"`
	RanksPerNode int    `json:"ranks_per_node"`
	Nodes        int    `json:"nodes"`
	FailRanks    int    `json:"fail_ranks"`
	Placement    string `json:"placement"`
	PerRankBytes uint64 `json:"data_bytes_per_rank"`
	RangeBytes   uint64 `json:"range_bytes"`
	// HoldingRanks is less than Ranks if the nodes are too unequal for all
	// ranks to hold copies.
	HoldingRanks int `json:"holding_ranks"`
	// NodeSpread is the fewest nodes that any range's copies are on.
	NodeSpread int `json:"node_spread"`

	Risk
	// ApproxFailures and ApproxLossProbability are the ReStore paper's
	// approximations of the two figures in Risk.
	ApproxFailures        float64 `json:"approx_failures_until_loss"`
	ApproxLossProbability float64 `json:"approx_loss_probability"`
	// MonteCarlo estimates ExpectedFailures, and NodeFailures the same for
	// whole nodes. Either is nil if it would have taken too long.
	MonteCarlo   *Estimate `json:"monte_carlo"`
	NodeFailures *Estimate `json:"node_failures_until_loss"`
	// ByReplicas compares other numbers of replicas.
	ByReplicas []Choice `json:"by_replicas"`

	// BusiestLinkRatio is the bytes on the busiest link during Load over an
	// even share of those that cross links. It is 1 if none do.
	BusiestLinkRatio float64 `json:"busiest_link_ratio"`
	// Recovery is nil if no rank fails.
	Recovery *Recovery `json:"recovery"`
}

// Risk is what a number of replicas costs and buys, with no repair.
type Risk struct {
	MemoryBytes      uint64  `json:"memory_bytes_per_rank"`
	ExpectedFailures float64 `json:"expected_failures_until_loss"`
	// LossProbability is for FailRanks random failures.
	LossProbability float64 `json:"loss_probability"`
}

// Choice is the Risk of one number of replicas.
type Choice struct {
	Replicas int `json:"replicas"`
	Risk
}

// comparedReplicas is how far Report.ByReplicas counts.
const comparedReplicas = 6

// Run makes the forecast for a job. Equal jobs give equal reports. It fails only
// if [Job.Check] does, or if ctx ends.
func Run(ctx context.Context, job Job) (*Report, error) {
	if err := job.Check(); err != nil {
		return nil, err
	}
	l, err := job.holderLayout()
	if err != nil {
		return nil, err
	}
	p, r := float64(job.Ranks), float64(job.Replicas)
	report := &Report{
		Ranks: job.Ranks, Replicas: job.Replicas, RanksPerNode: job.RanksPerNode, Nodes: job.nodes(),
		FailRanks: job.FailRanks, Placement: job.Placement.String(),
		PerRankBytes: job.rankBlocks() * job.BlockSize, RangeBytes: rangeBytes(l),
		HoldingRanks: l.Homes(), NodeSpread: min(job.Replicas, job.nodes()),

		ApproxFailures:        p * math.Pow(r/p, 1/r),
		ApproxLossProbability: min(1, p/r*math.Pow(float64(job.FailRanks)/p, r)),
		BusiestLinkRatio:      1,
	}
	if err := report.compareReplicas(job); err != nil {
		return nil, err
	}
	if err := report.sampleFailures(ctx, job); err != nil {
		return nil, err
	}
	if job.FailRanks > 0 {
		if report.Recovery, err = simulate(ctx, job.scaled()); err != nil {
			return nil, err
		}
		report.BusiestLinkRatio = report.Recovery.Load.LinkRatio
	}
	return report, nil
}

func (r *Report) compareReplicas(job Job) error {
	for replicas := 1; replicas <= job.Ranks && replicas <= max(comparedReplicas, r.Replicas); replicas++ {
		if replicas > comparedReplicas && replicas != r.Replicas {
			continue
		}
		job.Replicas = replicas
		l, err := job.holderLayout()
		if err != nil {
			return err
		}
		risk := Risk{
			MemoryBytes:      l.Slots() * rangeBytes(l),
			ExpectedFailures: l.ExpectedFailures(),
			LossProbability:  l.LossProbability(job.FailRanks),
		}
		r.ByReplicas = append(r.ByReplicas, Choice{replicas, risk})
		if replicas == r.Replicas {
			r.Risk = risk
		}
	}
	return nil
}

func rangeBytes(l *layout.Layout) uint64 { return l.RangeBlocks() * uint64(l.BlockSize()) }
