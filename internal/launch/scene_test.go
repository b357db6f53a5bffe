package launch_test

import (
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/hosts"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// scene is one "rmastore run" of testdata/steps.c on a private cluster.
type scene struct {
	*hosts.Cluster
	t       *testing.T
	ctx     context.Context
	dir     string
	command []string // up to run's flags
	program string
	cmd     *exec.Cmd
	exited  chan struct{}
}

func newScene(t *testing.T, cluster *hosts.Cluster) *scene {
	t.Helper()
	s := &scene{Cluster: cluster, t: t, dir: t.TempDir(), exited: make(chan struct{})}
	s.command, s.program = []string{mpitest.Build(t, "./cmd/rmastore"), "run"}, mpitest.Compile(t, "testdata/steps.c")
	ctx, cancel := context.WithTimeout(context.Background(), mpitest.Scale(2*time.Minute))
	t.Cleanup(cancel)
	s.ctx = ctx
	return s
}

func (s *scene) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatalf("%v\n%s", err, s.read("stderr"))
	}
}

func (s *scene) read(name string) string {
	text, _ := os.ReadFile(filepath.Join(s.dir, name))
	return string(text)
}

func (s *scene) write(name, text string) {
	s.t.Helper()
	s.must(os.WriteFile(filepath.Join(s.dir, name), []byte(text), 0o600))
}

// start runs the program with these flags, in a process group of its own.
func (s *scene) start(flags ...string) {
	s.t.Helper()
	words := slices.Concat(s.command, flags, []string{"--", s.program, s.dir})
	s.cmd = s.Command(s.ctx, words[0], words[1:]...)
	stdout, err := os.Create(filepath.Join(s.dir, "stdout"))
	s.must(err)
	stderr, err := os.Create(filepath.Join(s.dir, "stderr"))
	s.must(err)
	s.cmd.Stdout, s.cmd.Stderr, s.cmd.Dir, s.cmd.SysProcAttr = stdout, stderr, s.dir, &syscall.SysProcAttr{Setpgid: true}
	s.must(s.cmd.Start())
	go func() {
		_, _, _ = s.cmd.Wait(), stdout.Close(), stderr.Close()
		close(s.exited)
	}()
}

func (s *scene) await(what string, happened func() bool) {
	s.t.Helper()
	for over := false; !happened(); {
		if over {
			s.t.Fatalf("the job ended before %s:\n%s%s", what, s.read("stdout"), s.read("stderr"))
		}
		select {
		case <-s.exited:
			over = true
		case <-time.After(20 * time.Millisecond):
		}
	}
}

// runs waits for an attempt's ranks, and checks on which host each is.
func (s *scene) runs(attempt int, nodes ...string) {
	s.t.Helper()
	for rank, node := range nodes {
		name := fmt.Sprintf("%d.%d", attempt, rank)
		s.await("there was "+name, func() bool { return s.read(name) != "" })
		if want := fmt.Sprintf("%s %d\n", node, len(nodes)); s.read(name) != want {
			s.t.Fatalf("in attempt %d, rank %d has host and size %q, want %q\n%s", attempt, rank, s.read(name), want, s.read("stderr"))
		}
	}
}

// ends waits for the end, and checks the status, that each of messages is in
// one of run's own lines, that there are no others, and that nothing is left.
func (s *scene) ends(status int, messages ...string) {
	s.t.Helper()
	<-s.exited
	stderr := s.read("stderr")
	own := slices.DeleteFunc(strings.Split(stderr, "\n"), func(line string) bool { return !strings.HasPrefix(line, "rmastore: ") })
	if got := s.cmd.ProcessState.ExitCode(); got != status && (status != failure || got < 1) || !slices.EqualFunc(own, messages, strings.Contains) {
		s.t.Errorf("status %d, want %d and the lines %q, in:\n%s", got, status, messages, stderr)
	}
	if left := s.Leftovers(mpitest.Scale(10 * time.Second)); len(left) > 0 {
		s.t.Errorf("left behind: %q", left)
	}
}

// failure stands for any exit status but 0.
const failure = 256

// find returns the processes of a host with one of these names.
func (s *scene) find(host string, names ...string) []hosts.Process {
	s.t.Helper()
	found := slices.DeleteFunc(s.Processes(host), func(p hosts.Process) bool { return !slices.Contains(names, p.Name()) })
	if len(found) == 0 {
		s.t.Fatalf("no %v on %s: %v", names, host, s.Processes(host))
	}
	return found
}

// family returns one rank on a host, the shell that runs it, and the launcher's daemon.
func (s *scene) family(host string) (rank, shell, daemon int) {
	s.t.Helper()
	parent := func(pid int) int {
		stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
		s.must(err)
		parent, err := strconv.Atoi(strings.Fields(string(stat[strings.LastIndexByte(string(stat), ')'):]))[2])
		s.must(err)
		return parent
	}
	rank = s.find(host, filepath.Base(s.program))[0].PID
	return rank, parent(rank), parent(parent(rank))
}

// kill ends processes at one instant: none sees another go.
func (s *scene) kill(pids ...int) {
	s.t.Helper()
	for _, pid := range pids {
		s.must(syscall.Kill(pid, syscall.SIGSTOP))
	}
	for _, pid := range pids {
		_ = syscall.Kill(pid, syscall.SIGKILL) // run may have been quicker
	}
}
