package main

import (
	"math"
	"slices"
	"testing"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/drill"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func TestDrillRestarts(t *testing.T) {
	flags := "--ranks 4 --replicas 3 --kill 0,3 --block-size 1000"
	if mpitest.Launcher(t).Survives() {
		flags += " --on-death restart" // the others choose it themselves
	}
	s := newDrillSite(t, 3<<20+17)
	report := s.recovers(flags)
	s.wantFiles("F", "G")
	if !report.Restarted || report.Detected || len(report.Recoveries) != 1 {
		t.Fatalf("report: %+v", report)
	}
	r := report.Recoveries[0]
	if !slices.Equal(r.Killed, drill.RankList{0, 3}) || r.Workers != 4 || r.LoadedBytes != report.Blocks*report.BlockSize {
		t.Errorf("want every block loaded by 4 new ranks: %+v", r)
	}
	if parts := r.DetectionMS + r.LaunchMS + r.AgreementMS + r.LoadMS; r.DetectionMS <= 0 || r.LaunchMS <= 0 || math.Abs(parts-r.TotalMS) > 1e-6 {
		t.Errorf("the times do not add up: %+v", r)
	}
}

// Ranks 0 and 2 hold the same blocks, so their deaths show that a victim's copies are really gone.
func TestDrillByRestartNeedsAnotherCopy(t *testing.T) {
	const flags = "--ranks 4 --replicas 2 --kill 0,2 --on-death restart"
	s := newDrillSite(t, 1<<20+5)
	if report := s.report(1, flags); report.Verified || len(report.Lost) == 0 {
		t.Errorf("report: %+v", report)
	}
	s.wantFiles("F")
	if report := s.recovers(flags + " --one-by-one"); len(report.Recoveries) != 2 || report.Recoveries[0].Repair.Bytes == 0 {
		t.Errorf("report: %+v", report)
	}
	if report := s.recovers(flags + " --spill D"); report.ReadBack.DiskBytes == 0 || report.ReadBack.DiskBytes >= report.Bytes {
		t.Errorf("want only the lost part from disk: %+v", report.ReadBack)
	}
}

func TestDrillJoinsASupervisedJob(t *testing.T) {
	for _, size := range []int{0, 1 << 20} {
		s := newDrillSite(t, size)
		stdout, _ := s.run(0, "run -n 3 --restarts 1 -- rmastore drill F --kill 1 --out G")
		wantPhrases(t, stdout, "Killed rank 1 with SIGKILL", "was restarted", "launch", "Recovered and verified")
		s.wantCopy("G")
	}
}

func TestDrillNodeLoss(t *testing.T) {
	for name, c := range map[string]struct {
		flags   string
		workers int
	}{
		"on fewer ranks": {"--replicas 2 --ranks 6 --kill-node node0", 4},
		"on spare slots": {"--replicas 2 --ranks 4 --kill-node node1", 4},
		"with parity":    {"--parity 4+2 --kill-node node2", 4},
	} {
		t.Run(name, func(t *testing.T) {
			cluster := mpitest.Cluster(t, 3)
			report := newRealDrillSite(t).recoversOn(cluster, "--hosts "+cluster.Slots(2)+" "+c.flags)
			if r := report.Recoveries[0]; len(report.Killed) != 2 || len(r.Nodes) != 1 || r.Daemon == "" || r.Workers != c.workers {
				t.Errorf("want a daemon and two ranks killed, and %d new ranks: %+v", c.workers, report)
			}
		})
	}
}
