package forecast

import (
	"errors"
	"math"
	"reflect"
	"slices"
	"testing"

	"github.com/rmastore/rmastore/layout"
)

func parityJob(ranks, ranksPerNode, failRanks, k, m int) Job {
	job := paperJob(ranks, ranksPerNode, failRanks)
	job.Replicas, job.Parity = 0, layout.Parity{K: k, M: m}
	return job
}

func TestMonteCarloAgreesWithExactForParity(t *testing.T) {
	for _, c := range []struct{ ranks, perNode, k, m int }{
		{1020, 1, 4, 2}, {1021, 1, 4, 2}, {32 * 6, 6, 4, 2}, {13 * 14, 14, 4, 3}, {120, 4, 8, 2}, {100, 48, 4, 2}, {6, 1, 4, 2},
	} {
		job := parityJob(c.ranks, c.perNode, 0, c.k, c.m)
		job.Trials = 2000
		report := run(t, job)
		agrees(t, "ranks", report.MonteCarlo, report.ExpectedFailures)
		if exact := report.ExpectedNodeFailures; (exact != nil) != (c.ranks%c.perNode == 0) {
			t.Errorf("%+v: the exact figure for nodes is %v", c, exact)
		} else if exact != nil {
			agrees(t, "nodes", report.NodeFailures, *exact)
		}
	}
}

func TestHolderLayoutMatchesTheRealOneForParity(t *testing.T) {
	for _, code := range [][2]int{{2, 1}, {4, 2}, {3, 4}} {
		for ranks := code[0] + code[1]; ranks <= 60; ranks++ {
			for perNode := 1; perNode <= 12; perNode++ {
				job := parityJob(ranks, perNode, 0, code[0], code[1])
				full, err1 := newAftermath(job)
				short, err2 := job.holderLayout()
				if err := errors.Join(err1, err2); err != nil {
					t.Fatal(err)
				}
				spread, tolerance := job.spread(short)
				if l := full.layout; l.Homes() != short.Homes() || l.Slots() != short.Slots() || l.DomainSpread() != spread || l.DomainTolerance() != tolerance {
					t.Fatalf("%+v: the layouts differ in shape", job)
				}
				for home := range short.Homes() {
					if full.layout.Holder(home, 1) != short.Holder(home, 1) {
						t.Fatalf("%+v: the layouts differ at home %d", job, home)
					}
				}
			}
		}
	}
}

// Of six ranks' ranges a sixth have no holder, and each of those is read four times over.
func TestEachRebuiltRangeCostsKGets(t *testing.T) {
	job := parityJob(6, 1, 1, 4, 2)
	job.PerRankBytes = 24 << 18 // six stripes, one in each home
	job.RangeBytes = 1 << 18
	if got, want := run(t, job).Recovery.Load.Bytes, uint64(20+4*4)<<18; got != want {
		t.Errorf("the load reads %d bytes, want %d", got, want)
	}
	report := run(t, parityJob(24*48, 48, 48, 4, 2))
	if r := report.Recovery; report.MemoryBytes != 24<<20 || r.Repair.Bytes != 4*48*report.MemoryBytes || r.LostBytes != 0 {
		t.Errorf("%d bytes a rank; the repair of a node reads %d, and %d are lost", report.MemoryBytes, r.Repair.Bytes, r.LostBytes)
	}
}

func TestFurtherFailuresWithParity(t *testing.T) {
	job := parityJob(18, 1, 1, 4, 2)
	job.Trials = 5000
	report := run(t, job)
	before, after := report.Recovery.Unrepaired, report.Recovery.Repaired
	agrees(t, "without repair", before.FurtherFailures, report.ExpectedFailures-1)
	if before.FewestCopies != 2 || after.FewestCopies != 3 {
		t.Errorf("fewest fatal deaths: %d without repair and %d with, want 2 and 3", before.FewestCopies, after.FewestCopies)
	}
}

// Three of the six holders of every stripe are dead, and have half of the data.
func TestLossWithParityIsReported(t *testing.T) {
	job := parityJob(6, 1, 3, 4, 2)
	job.PerRankBytes = 24 << 20
	if lost := run(t, job).Recovery.LostBytes; lost != 3*24<<20 {
		t.Errorf("lost %d bytes, want three ranks' data", lost)
	}
}

func TestEachChoiceIsWhatItsOwnReportSays(t *testing.T) {
	job := parityJob(100, 8, 8, 3, 7)
	job.PerRankBytes = 1 << 20
	report := run(t, job)
	var names []string
	for _, c := range slices.Concat(report.ByReplicas, report.ByParity) {
		if job.Replicas, job.Parity = c.Replicas, c.Parity; job.striped() {
			job.Replicas = 0
		}
		own := run(t, job)
		if want := (Choice{own.Scheme, own.Tolerance, own.Risk, own.Recovery.times()}); !reflect.DeepEqual(c, want) {
			t.Errorf("the table has %+v, and the report %+v", c, want)
		}
		names = append(names, c.name())
	}
	if len(names) != 9 || !slices.Equal(names[5:], []string{"6 replicas", "8 replicas", "parity 4+2", "parity 3+7"}) {
		t.Errorf("compares %v", names)
	}
}

// For many stripes, a loss is about the first of n·C(K+M-1, M) rare sets to die.
func TestParityOnTheLargestMachine(t *testing.T) {
	job := parityJob(maxRanks-1, 1, 0, 4, 2)
	report := run(t, job)
	p := float64(job.Ranks)
	if want := math.Gamma(1+1.0/3) * p / math.Cbrt(10*p); math.Abs(report.ExpectedFailures/want-1) > 0.01 || !report.Exact {
		t.Errorf("expected failures %v, want about %v", report.ExpectedFailures, want)
	}
}
