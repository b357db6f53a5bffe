package systemtest

import (
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/hosts"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/trial"
	"github.com/rmastore/rmastore/layout"
)

func TestNodeLossOfAnyHost(t *testing.T) {
	for n, victim := range []string{"node0", "node1", "node2"} {
		t.Run(victim, func(t *testing.T) {
			s := newScene(t, mpitest.Cluster(t, 3), 2, []string{"keep=1", "async=1", "flags=4"}[n])
			s.run("-n", "6", "--restarts", "1", "--min-ranks", "4")
			s.must(s.Kill(victim))
			s.resumes(1, 4, slices.Delete(slices.Clone(s.Cluster.Nodes()), n, n+1)...)
			s.ends(trial.Finished)
			s.says(victim)
		})
	}
}

func TestNodeLossWithASpareHost(t *testing.T) {
	s := newScene(t, mpitest.Cluster(t, 3), 2)
	s.run("-n", "4", "--restarts", "1")
	s.must(s.Kill("node0"))
	s.resumes(1, 4, "node1", "node2")
	s.ends(trial.Finished)
}

func TestNodeLossBeforeTheFirstLaunch(t *testing.T) {
	s := newScene(t, mpitest.Cluster(t, 3), 0)
	s.Parity = layout.Parity{K: 4, M: 2}
	s.must(s.Kill("node1"))
	s.run("-n", "6", "--restarts", "1", "--min-ranks", "4")
	s.ends(trial.Finished)
	s.says("starting 4 ranks")
}

func TestNodeLossInSilence(t *testing.T) {
	s := newScene(t, mpitest.Cluster(t, 3), 2)
	s.run("-n", "6", "--restarts", "1", "--min-ranks", "4", "--host-timeout", "4s")
	s.must(s.Unplug("node1"))
	s.resumes(1, 4, "node0", "node2")
	s.ends(trial.Finished)
	s.says("node1")
}

func TestNodeLossOfTheLauncher(t *testing.T) {
	s := newScene(t, mpitest.Cluster(t, 3), 2)
	s.run("-n", "6", "--restarts", "1")
	killed := 0
	for _, p := range s.Cluster.Processes(hosts.Login) {
		if name, _, _ := strings.Cut(p.Name(), "."); slices.Contains([]string{"mpirun", "mpiexec", "orterun", "prterun", "prte"}, name) {
			s.must(syscall.Kill(p.PID, syscall.SIGKILL))
			killed++
		}
	}
	if killed == 0 {
		t.Fatalf("no launcher among %v", s.Cluster.Processes(hosts.Login))
	}
	s.resumes(1, 6, s.Cluster.Nodes()...)
	s.ends(trial.Finished)
}

func TestNodeLossOfAFrozenRank(t *testing.T) {
	s := newScene(t, mpitest.Cluster(t, 3), 2)
	s.run("-n", "6", "--restarts", "1", "--stall", "6s")
	frozen := s.Ranks("node1")[0]
	s.must(syscall.Kill(frozen.PID, syscall.SIGSTOP))
	s.awaitAll(trial.Started, 1)
	// If it were still there it could wake up, and write to copies that the new job has adopted.
	if slices.ContainsFunc(s.Ranks("node1"), func(p hosts.Process) bool { return p.PID == frozen.PID }) {
		t.Error("the frozen rank outlives its job")
	}
	s.resumes(1, 6, s.Cluster.Nodes()...)
	s.ends(trial.Finished)
}

func TestNodeLossDuringTheRestart(t *testing.T) {
	s := newScene(t, mpitest.Cluster(t, 3), 3)
	s.run("-n", "6", "--restarts", "2", "--min-ranks", "2")
	s.must(s.Hold())
	s.must(s.Kill("node2"))
	s.awaitAll(trial.Holding, 1) // the copies are adopted, and no newer ones are made
	s.must(s.Kill("node0"))
	s.must(s.Release())
	s.resumes(2, 2, "node1")
	s.ends(trial.Finished)
}

func TestNodeLossOfEveryCopy(t *testing.T) {
	lose := func(s scene) {
		s.run("-n", "6", "--restarts", "2", "--min-ranks", "2")
		s.must(s.Hold()) // so that no new copies are made between the two
		s.must(s.Kill("node0"))
		s.must(s.Kill("node1"))
		s.must(s.Release())
	}
	t.Run("is reported", func(t *testing.T) {
		s := newScene(t, mpitest.Cluster(t, 3), 2)
		lose(s)
		s.ends(trial.Reported)
	})
	t.Run("is reported on a spare host", func(t *testing.T) {
		s := newScene(t, mpitest.Cluster(t, 3), 2)
		s.run("-n", "2", "--restarts", "1")
		s.must(s.Await(func(all trial.Events) bool { return all.Last().Time.Sub(all[0].Time) > time.Second })) // so that run has looked
		s.must(s.Kill("node0"))
		s.Wait()
		s.ends(trial.Reported)
	})
	t.Run("is made good by a spill", func(t *testing.T) {
		s := newScene(t, mpitest.Cluster(t, 3), 2, "spill="+t.TempDir())
		lose(s)
		s.must(s.Await(func(all trial.Events) bool { return all.Of(trial.Restored).Last().Ranks == 2 }))
		s.ends(trial.Finished)
	})
}

func TestNodeLossEndsAJobThatCannotGoOn(t *testing.T) {
	for name, flags := range map[string][]string{"no restarts": nil, "too few slots": {"--restarts", "1"}} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, mpitest.Cluster(t, 3), 2)
			s.run(append(flags, "-n", "6")...)
			s.must(s.Kill("node1"))
			s.Wait()
			s.ends(trial.GaveUp)
			s.says("(?m)^rmastore.*node1")
		})
	}
}

func TestNodeLossAndASecondLaunchByHand(t *testing.T) {
	s := newScene(t, mpitest.Cluster(t, 3), 2)
	start := func(attempt, ranks string, hosts ...string) {
		words := byHand(t, ranks, hosts...)
		if mpitest.Launcher(t).Kind == launch.OpenMPI {
			words = append(words, "-x", "RMASTORE_JOB")
		}
		s.must(s.Start(s.ctx, slices.Concat([]string{"env", "RMASTORE_JOB=by-hand"}, words, s.Program(), []string{"attempt=" + attempt})...))
	}
	start("0", "6", "node0", "node1", "node2")
	s.awaitAll(trial.Committed, 0)
	s.must(s.Kill("node1"))
	s.sweep()
	start("1", "3", "node2", "node0")
	s.resumes(1, 3, "node0", "node2")
	s.ends(trial.Finished)
}
