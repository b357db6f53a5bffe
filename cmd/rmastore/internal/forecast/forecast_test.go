package forecast

import (
	"context"
	"errors"
	"math"
	"reflect"
	"testing"

	"github.com/rmastore/rmastore/layout"
)

func paperJob(ranks, ranksPerNode, failRanks int) Job {
	return Job{
		Ranks: ranks, Replicas: 4, RanksPerNode: ranksPerNode, FailRanks: failRanks,
		PerRankBytes: 16 << 20, BlockSize: 64, Trials: 3, Seed: 1,
	}
}

func run(t testing.TB, job Job) *Report {
	t.Helper()
	report, err := Run(t.Context(), job)
	if err != nil {
		t.Fatal(err)
	}
	return report
}

func agrees(t *testing.T, what string, e *Estimate, want float64) {
	t.Helper()
	if math.Abs(e.Mean-want) > 4*e.StandardError+1e-9 || e.StandardError > want/50 {
		t.Errorf("%s: Monte Carlo gives %+v, the exact value is %v", what, *e, want)
	}
}

func TestMonteCarloAgreesWithExact(t *testing.T) {
	for _, c := range []struct{ ranks, replicas, perNode int }{
		{1024, 4, 1}, {1021, 4, 1}, {1022, 4, 1}, {700, 1, 1}, {5, 5, 1}, {8, 2, 5}, {100, 4, 48},
	} {
		job := paperJob(c.ranks, c.perNode, 0)
		job.Replicas, job.Trials = c.replicas, 2000
		report := run(t, job)
		agrees(t, "ranks", report.MonteCarlo, report.ExpectedFailures)
	}
}

func TestWholeNodesFailLikeTheRanksOfASmallerMachine(t *testing.T) {
	job := paperJob(32*6, 6, 0)
	job.Trials = 2000
	agrees(t, "32 nodes", run(t, job).NodeFailures, run(t, paperJob(32, 1, 0)).ExpectedFailures)
}

// Eight ranks at two replicas form four pairs, and rank 0 is dead. Of 7 equally
// likely places in the order of death, rank 4's is one that loses data.
func TestFurtherFailuresAfterOneDeath(t *testing.T) {
	job := paperJob(8, 1, 1)
	job.Replicas, job.Trials = 2, 5000
	report := run(t, job)
	before, after := report.Recovery.Unrepaired, report.Recovery.Repaired
	agrees(t, "without repair", before.FurtherFailures, report.ExpectedFailures-1)
	if before.FewestCopies != 1 || after.FewestCopies != 2 {
		t.Errorf("fewest copies: %d without repair and %d with, want 1 and 2", before.FewestCopies, after.FewestCopies)
	}
	if after.FurtherFailures.Mean <= before.FurtherFailures.Mean {
		t.Errorf("repair does not help: %+v, against %+v without", after.FurtherFailures, before.FurtherFailures)
	}
}

func TestHolderLayoutMatchesTheRealOne(t *testing.T) {
	for ranks := 1; ranks <= 40; ranks++ {
		for perNode := 1; perNode <= 12; perNode++ {
			for replicas := 1; replicas <= min(5, ranks); replicas++ {
				job := paperJob(ranks, perNode, 0)
				job.Replicas = replicas
				config := job.config()
				config.Topology = job.topology()
				full, err1 := layout.New(config)
				short, err2 := job.holderLayout()
				if err := errors.Join(err1, err2); err != nil {
					t.Fatal(err)
				}
				if full.Homes() != short.Homes() || full.Slots() != short.Slots() || full.DomainSpread() != min(replicas, job.nodes()) {
					t.Fatalf("%+v: the layouts differ in shape", job)
				}
				for home := range full.Homes() {
					if full.Holder(home, replicas-1) != short.Holder(home, replicas-1) {
						t.Fatalf("%+v: the layouts differ at home %d", job, home)
					}
				}
			}
		}
	}
}

func TestRecoveryOnThePapersMachine(t *testing.T) {
	for _, failed := range []int{246, 48} {
		report := run(t, paperJob(24576, 48, failed))
		r := report.Recovery
		// Three nodes serve what four did, so 4/3 is as good as it gets.
		if ratio := report.BusiestLinkRatio; ratio > 1.35 || ratio < 1.3 || r.Ranks != 24576 {
			t.Errorf("%d dead: busiest link ratio %v on %d ranks", failed, ratio, r.Ranks)
		}
		if data := uint64(failed) << 24; r.Load.Bytes != data || r.Repair.Bytes != 4*data || r.LostBytes != 0 {
			t.Errorf("%d dead: loads %d bytes, rebuilds %d, loses %d", failed, r.Load.Bytes, r.Repair.Bytes, r.LostBytes)
		}
	}
}

// Rank 0 of four dies. Plain keeps its data on ranks 0 and 2, so rank 2 has its
// own third and sends the two others.
func TestTrafficOfASmallCase(t *testing.T) {
	job := Job{Ranks: 4, Replicas: 2, RanksPerNode: 1, FailRanks: 1, PerRankBytes: 3 << 20, BlockSize: 64, Placement: layout.Plain, Trials: 1}
	got := run(t, job).Recovery.Load
	if ms, want := got.ModelledMillis["hdr100"], 0.0024+(2<<20)/11.2e6; math.Abs(ms-want) > 1e-12 {
		t.Errorf("modelled %v ms, want %v", ms, want)
	}
	got.ModelledMillis = nil
	want := Traffic{
		Bytes: 3 << 20, NetworkBytes: 2 << 20, BusiestLinkBytes: 2 << 20, LinkRatio: 3,
		BottleneckMessages: 2, BottleneckBytes: 2 << 20,
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, want %+v", got, want)
	}
}

func TestLossIsReported(t *testing.T) {
	job := paperJob(8, 1, 5) // ranks 0 and 4 are a pair
	job.Replicas = 2
	if lost := run(t, job).Recovery.LostBytes; lost != 32<<20 {
		t.Errorf("lost %d bytes, want two ranks' data", lost)
	}
}

func TestLargestMachineIsScaledDown(t *testing.T) {
	report := run(t, paperJob(maxRanks, 64, maxRanks/100))
	r := report.Recovery
	if share := float64(r.FailRanks) / float64(r.Ranks); r.Ranks > simulatedRanks || math.Abs(share-0.01) > 1e-4 {
		t.Errorf("simulated %d dead of %d", r.FailRanks, r.Ranks)
	}
	// For many groups the mean tends to Γ(1+1/r) times the paper's estimate.
	if want := math.Gamma(1.25) * *report.ApproxFailures; math.Abs(report.ExpectedFailures/want-1) > 1e-6 {
		t.Errorf("expected failures %v, want about %v", report.ExpectedFailures, want)
	}
}

func TestRunStopsWhenCancelled(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := Run(ctx, paperJob(64, 1, 1)); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}

func BenchmarkLargestMachine(b *testing.B) {
	job := paperJob(maxRanks, 1, maxRanks/100)
	job.Trials = 0
	for b.Loop() {
		run(b, job)
	}
}
