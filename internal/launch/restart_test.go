package launch_test

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/hosts"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// onTwoNodes starts a rank on each of two nodes, with a third to spare.
func onTwoNodes(t *testing.T, flags ...string) *scene {
	t.Helper()
	s := newScene(t, mpitest.Cluster(t, 3))
	s.start(append([]string{"-n", "2", "--hosts", "node[0-2]:1", "--grace", "1"}, flags...)...)
	s.runs(0, "node0", "node1")
	return s
}

func skipIfShort(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("starts many jobs, and mostly waits")
	}
}

func TestASpareHostTakesTheLostRanks(t *testing.T) {
	s := onTwoNodes(t, "--restarts", "1")
	s.must(s.Kill("node0"))
	s.runs(1, "node2", "node1")
	s.ends(0, "restart 1 of 1: host node0 was lost with rank 0")
}

func TestWhatDiesIsNamedAndRestarted(t *testing.T) {
	skipIfShort(t)
	for name, c := range map[string]struct {
		fault func(*scene)
		cause string
	}{
		"a rank": {func(s *scene) { s.write("act.1", "kill") }, "rank 1 died by SIGKILL"},
		"a rank with its shell": {func(s *scene) {
			rank, shell, _ := s.family("node1")
			s.kill(shell, rank)
		}, "rank"},
		"a daemon": {func(s *scene) {
			_, _, daemon := s.family("node1")
			s.kill(daemon)
		}, "daemon"},
		"a daemon with its rank": {func(s *scene) {
			rank, shell, daemon := s.family("node1")
			s.kill(daemon, shell, rank)
		}, "restart 1"},
		"the launcher": {func(s *scene) {
			s.kill(s.find(hosts.Login, filepath.Base(mpitest.Launcher(s.t).Path), "prterun", "prte")[0].PID)
		}, "the launcher died by SIGKILL"},
		"an agent": {func(s *scene) { s.kill(s.find("node1", "rmastore")[0].PID) }, "the connection to host node1 broke"},
	} {
		t.Run(name, func(t *testing.T) {
			s := onTwoNodes(t, "--restarts", "1")
			c.fault(s)
			s.runs(1, "node0", "node1")
			s.ends(0, c.cause)
			if stdout := strings.TrimPrefix(s.read("stdout"), "kill\x00\n"); stdout != "finished\n" {
				t.Errorf("stdout %q", stdout)
			}
		})
	}
}

func TestAProgramsOwnFailureIsNotRestarted(t *testing.T) {
	skipIfShort(t)
	for act, status := range map[string]int{"exit": 3, "abort": failure, "assert": failure, "segv": failure} {
		t.Run(act, func(t *testing.T) {
			s := onTwoNodes(t, "--restarts", "1")
			s.write("act.1", act)
			s.ends(status, "the job failed")
			if stdout := s.read("stdout"); act != "abort" && stdout != act+"\x00\n" { // MPI_Abort flushes nothing
				t.Errorf("stdout %q", stdout)
			}
		})
	}
}

func TestRestartsRunOut(t *testing.T) {
	skipIfShort(t)
	s := onTwoNodes(t, "--restarts", "1", "--min-ranks", "1")
	s.write("stay", "")
	s.must(s.Kill("node2"))
	s.must(s.Kill("node1"))
	s.runs(1, "node0")
	s.write("act.0", "kill")
	s.ends(1, "1 rank on node0 started after", "rank 0 died by SIGKILL; no restart is left")
}

func TestAHostThatIsLostBeforeTheStartIsLeftOut(t *testing.T) {
	s := newScene(t, mpitest.Cluster(t, 3))
	s.must(s.Kill("node0"))
	s.write("finish", "")
	s.start("-n", "2", "--restarts", "1", "--mpirun-arg", "-host node0:1,node1:1,node2:1")
	s.runs(0, "node1", "node2")
	s.ends(0, "host node0 does not answer")
}

func TestALostHostFailsAJobWithoutRestarts(t *testing.T) {
	skipIfShort(t)
	for name, lose := range map[string]func(*hosts.Cluster, string) error{"killed": (*hosts.Cluster).Kill, "unplugged": (*hosts.Cluster).Unplug} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, mpitest.Cluster(t, 2))
			s.start("-n", "2", "--host-timeout", mpitest.Scale(4*time.Second).String(), "--mpirun-arg", "-host node0:1,node1:1")
			s.runs(0, "node0", "node1")
			s.must(lose(s.Cluster, "node1"))
			s.ends(failure, "the job failed: host node1 was lost with rank 1")
		})
	}
}

// committer returns a function that does to a host's resident files what a store's commit does.
func (s *scene) committer(host string) (commit func()) {
	s.t.Helper()
	name := s.find(host, filepath.Base(s.program))[0].Getenv(resident.JobVariable)
	depot, err := resident.Open(resident.Job{Dir: s.Path(host, resident.DefaultDir), Name: name}, "store", nil)
	s.must(err)
	_, err = depot.Reserve(resident.PageBytes)
	s.must(err)
	s.t.Cleanup(func() { _, _ = depot.Close(false), depot.Unmap() })
	version := uint64(0)
	return func() {
		version++
		s.must(depot.Write(0, version, true, []byte("record")))
	}
}

func TestOnlyAJobThatCommitsNothingHasStalled(t *testing.T) {
	skipIfShort(t)
	stall := mpitest.Scale(5 * time.Second)
	s := onTwoNodes(t, "--restarts", "1", "--stall", stall.String())
	commit := s.committer("node1")
	rank, shell, daemon := s.family("node1")
	for _, pid := range []int{rank, shell, daemon} {
		s.must(syscall.Kill(pid, syscall.SIGSTOP))
	}
	for began := time.Now(); time.Since(began) < stall*5/4; time.Sleep(100 * time.Millisecond) {
		commit()
	}
	if stderr := s.read("stderr"); stderr != "" {
		t.Fatalf("while versions were committed: %s", stderr)
	}
	s.runs(1, "node0", "node1")
	s.ends(0, "no version was committed for "+stall.String())
}

func TestACrashIsRestartedWhileTheJobGetsFurther(t *testing.T) {
	skipIfShort(t)
	s := onTwoNodes(t, "--restarts", "5")
	s.write("stay", "")
	s.committer("node0")()
	s.write("act.1", "segv")
	s.runs(1, "node0", "node1")
	s.write("act.1", "segv")
	s.ends(failure, "restart 1 of 5: rank 1 died by signal 11", "the job failed")
}

func TestNothingOutlivesARunThatIsKilled(t *testing.T) {
	s := onTwoNodes(t, "--restarts", "1")
	s.committer("node1")()
	s.must(syscall.Kill(-s.cmd.Process.Pid, syscall.SIGKILL))
	s.ends(-1)
}

func TestWarningsReachEveryRankOnce(t *testing.T) {
	skipIfShort(t)
	for _, signal := range []syscall.Signal{syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGTERM} {
		t.Run(signal.String(), func(t *testing.T) {
			s := onTwoNodes(t, "--grace", "1m")
			s.must(syscall.Kill(-s.cmd.Process.Pid, signal)) // to the group, as timeout(1) and some schedulers do
			s.ends(0)
			for rank := range 2 {
				if got := s.read(fmt.Sprint("warned.", rank)); got != fmt.Sprintf("1 times signal %d\n", signal) {
					t.Errorf("rank %d: %q", rank, got)
				}
			}
		})
	}
}

func TestNoRestartAfterASignal(t *testing.T) {
	skipIfShort(t)
	t.Run("Ctrl-C", func(t *testing.T) {
		s := onTwoNodes(t, "--restarts", "1")
		s.must(syscall.Kill(-s.cmd.Process.Pid, syscall.SIGINT))
		s.ends(1, "interrupt")
	})
	t.Run("a warning", func(t *testing.T) {
		s := onTwoNodes(t, "--restarts", "1")
		rank, _, _ := s.family("node1")
		s.must(syscall.Kill(rank, syscall.SIGSTOP)) // so that the job cannot end in order
		s.must(s.cmd.Process.Signal(syscall.SIGUSR2))
		s.await("the warning came", func() bool {
			status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", rank))
			return strings.Contains(string(status), "ShdPnd:\t0000000000000800")
		})
		s.kill(rank)
		s.ends(failure, "no restart after SIGUSR2")
	})
}

func TestAnyLauncherCanBeACommand(t *testing.T) {
	s := newScene(t, mpitest.Cluster(t, 2))
	// This one gives its ranks neither a number nor the environment.
	s.write("start", `hosts=$1; shift
		command=$(for word; do printf "'%s' " "$(printf %s "$word" | sed "s/'/'\\\\''/g")"; done)
		for host in $(cat "$hosts"); do ssh -n "$host" "$command" & done; wait`)
	s.write("rank", "#!/bin/sh\ncd $1; echo $(uname -n) 1 >$RMASTORE_ATTEMPT.0; [ $RMASTORE_ATTEMPT = 1 ] || exec sleep 100")
	s.program = filepath.Join(s.dir, "rank")
	s.must(os.Chmod(s.program, 0o700))
	s.start("-n", "1", "--restarts", "1", "--hosts", "node0, node1", "--launcher", "env RANKS={ranks} sh start {hostfile}")
	s.runs(0, "node0")
	s.must(s.Kill("node0"))
	s.runs(1, "node1")
	s.ends(0, "host node0 was lost")
}

func TestFatesArriveWithoutAgents(t *testing.T) {
	result, _, stderr := run(t, launch.Job{
		Ranks: 2, Program: []string{mpitest.Compile(t, "testdata/ranks.c"), "leave", "3"},
		Env: append(mpitest.Nodes(t, 1, 1), "RMASTORE_REMOTE_SHELL=false"),
	})
	if result.Fates[1] != exited(3) || strings.Contains(stderr, "\x1e") {
		t.Errorf("%v\n%s", result, stderr)
	}
}

func TestARestartGetsTheSameInputAndKeepsTheOutput(t *testing.T) {
	const text = "in\x00put\n\x1e\xff"
	path := filepath.Join(t.TempDir(), "input")
	if err := os.WriteFile(path, []byte(text), 0o600); err != nil {
		t.Fatal(err)
	}
	file, err := os.Open(path)
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = file.Close() }()
	for name, job := range map[string]launch.Job{"file": {Stdin: file}, "pipe": {Stdin: strings.NewReader(text)}} {
		job.Ranks, job.Restarts = 1, 2
		job.Program = []string{"sh", "-c", `cat; printf '%s\0' $RMASTORE_ATTEMPT >&2; [ $RMASTORE_ATTEMPT = 2 ] || kill -9 $$`}
		result, stdout, stderr := run(t, job)
		if !result.Success() || len(result.Restarts) != 2 || stdout != text+text+text || strings.Count(stderr, "\x00") != 3 {
			t.Errorf("%s: %v after %+v; stdout %q, stderr %q", name, result, result.Restarts, stdout, stderr)
		}
	}
}

func TestARestartIsTheFallbackOfContinue(t *testing.T) {
	mpitest.NeedSurvival(t)
	const script = `[ $RMASTORE_ATTEMPT = 0 ] || exit 0; [ $OMPI_COMM_WORLD_RANK = 0 ] || kill -9 $$; exit $0`
	for status, restarts := range map[string]int{"0": 0, "5": 1} {
		result, _, stderr := run(t, launch.Job{Ranks: 2, Restarts: 1, OnDeath: launch.Continue, Program: []string{"sh", "-c", script, status}})
		if !result.Success() || len(result.Restarts) != restarts {
			t.Errorf("with a survivor that exits with %s: %v after %+v\n%s", status, result, result.Restarts, stderr)
		}
	}
}

func TestSlurmRestartsOnTheNodesThatAreLeft(t *testing.T) {
	skipIfShort(t)
	for name, c := range map[string]struct{ flags, last []string }{
		"mpirun": {nil, []string{"node1", "node2", "node2"}},
		"srun":   {[]string{"--launcher", "srun"}, []string{"node2", "node2", "node1"}},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t, mpitest.Slurm(t, 3, 2))
			s.command = append([]string{"salloc", "--quiet", "--nodes=3", "--ntasks-per-node=2", "--no-kill"}, s.command...)
			s.write("stay", "")
			s.start(append(c.flags, "-n", "3", "--restarts", "2", "--host-timeout", mpitest.Scale(5*time.Second).String())...)
			s.runs(0, "node0", "node0", "node1")
			s.write("act.2", "kill")
			s.runs(1, "node0", "node0", "node1")
			s.must(s.Kill("node0"))
			s.runs(2, c.last...)
			s.write("act.0", "abort")
			s.ends(failure, "rank 2 died by SIGKILL", "host node0 was lost with ranks 0-1", "the job failed")
		})
	}
}
