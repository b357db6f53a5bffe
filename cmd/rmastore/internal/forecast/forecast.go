// Package forecast answers "copies or parity, how much memory, how long will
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
	Ranks int `json:"ranks"`
	Scheme
	RanksPerNode int    `json:"ranks_per_node"`
	Nodes        int    `json:"nodes"`
	FailRanks    int    `json:"fail_ranks"`
	Placement    string `json:"placement"`
	PerRankBytes uint64 `json:"data_bytes_per_rank"`
	RangeBytes   uint64 `json:"range_bytes"`
	// HoldingRanks is less than Ranks if the nodes are too unequal for all
	// ranks to hold copies.
	HoldingRanks int `json:"holding_ranks"`
	// NodeSpread is the fewest nodes that any range's copies, or any stripe, are on.
	NodeSpread int `json:"node_spread"`
	Tolerance

	Risk
	// ApproxFailures and ApproxLossProbability are the ReStore paper's
	// approximations of the two figures in Risk. It has none for parity.
	ApproxFailures        *float64 `json:"approx_failures_until_loss"`
	ApproxLossProbability *float64 `json:"approx_loss_probability"`
	// ExpectedNodeFailures is ExpectedFailures for whole nodes. It is nil unless
	// it is exact, which takes equal nodes, and one for each holder.
	ExpectedNodeFailures *float64 `json:"expected_node_failures_until_loss"`
	// MonteCarlo estimates ExpectedFailures, and NodeFailures the same for
	// whole nodes. Either is nil if it would have taken too long.
	MonteCarlo   *Estimate `json:"monte_carlo"`
	NodeFailures *Estimate `json:"node_failures_until_loss"`
	// ByReplicas compares numbers of replicas.
	ByReplicas []Choice `json:"by_replicas"`
	// ByParity compares the chosen code, and 4+2.
	ByParity []Choice `json:"by_parity"`

	// BusiestLinkRatio is the bytes on the busiest link during Load over an
	// even share of those that cross links. It is 1 if none do.
	BusiestLinkRatio float64 `json:"busiest_link_ratio"`
	// Recovery is nil if no rank fails.
	Recovery *Recovery `json:"recovery"`
}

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
	report := &Report{
		Ranks: job.Ranks, Scheme: job.scheme(), RanksPerNode: job.RanksPerNode, Nodes: job.nodes(),
		FailRanks: job.FailRanks, Placement: job.Placement.String(),
		PerRankBytes: job.rankBlocks() * job.BlockSize, RangeBytes: rangeBytes(l),
		HoldingRanks: l.Homes(), BusiestLinkRatio: 1,
	}
	report.NodeSpread, _ = job.spread(l)
	if !job.striped() {
		p, r := float64(job.Ranks), float64(job.Replicas)
		report.ApproxFailures = new(p * math.Pow(r/p, 1/r))
		report.ApproxLossProbability = new(min(1, p/r*math.Pow(float64(job.FailRanks)/p, r)))
	}
	if job.FailRanks > 0 {
		if report.Recovery, err = simulate(ctx, job.scaled()); err != nil {
			return nil, err
		}
		report.BusiestLinkRatio = report.Recovery.Load.LinkRatio
	}
	if err := report.compare(ctx, job); err != nil {
		return nil, err
	}
	if err := report.weighNodes(job); err != nil {
		return nil, err
	}
	if err := report.sampleFailures(ctx, job); err != nil {
		return nil, err
	}
	return report, nil
}

// weighNodes sets ExpectedNodeFailures. Equal nodes share data just as the ranks of
// a job with one rank on each do.
func (r *Report) weighNodes(job Job) error {
	if job.Ranks%job.RanksPerNode != 0 || job.nodes() < job.width() {
		return nil
	}
	if job.RanksPerNode == 1 {
		if r.Exact {
			r.ExpectedNodeFailures = new(r.ExpectedFailures)
		}
		return nil
	}
	job.Ranks, job.RanksPerNode = job.nodes(), 1
	l, err := job.holderLayout()
	if err == nil && l.LossIsExact() {
		r.ExpectedNodeFailures = new(l.ExpectedFailures())
	}
	return err
}

func rangeBytes(l *layout.Layout) uint64 { return l.RangeBlocks() * uint64(l.BlockSize()) }
