package trace

import (
	"bytes"
	"context"
	"errors"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"
)

func TestAttachFollowsPresentAndLaterDescendants(t *testing.T) {
	program, g := knownProgram(t), gate(t.TempDir())
	cmd := command(t, "sh", "-c", `"$0" launch 2 "$1" plain "$2" && "$0" launch 2 "$1" plain`, self, program, string(g))
	wait := start(t, cmd)
	pids := []int{g.arrived(t, 0), g.arrived(t, 1)}
	traced := make(chan *Trace, 1)
	go func() { traced <- must(Attach(t.Context(), cmd.Process.Pid, Config{})) }()
	eventually(t, "probes", func() bool { return allProbed(t, pids[0]) && allProbed(t, pids[1]) })
	g.open(t)
	wait()
	if s := summarize(t, <-traced); s.MPI.GetCalls != 4*111 || len(s.MPI.Ranks) != 4 || !hasNote(s, "already running") {
		t.Errorf("%+v, notes %v", s.MPI.Totals, s.Notes)
	}
}

func TestProbesGoWithTheTracer(t *testing.T) {
	program := knownProgram(t)
	t.Run("detached", func(t *testing.T) {
		g := gate(t.TempDir())
		cmd := mpiJob(t, 2, program, "plain", string(g))
		wait := start(t, cmd)
		pid := g.arrived(t, 0)
		ctx, cancel := context.WithCancel(t.Context())
		defer cancel()
		traced := make(chan *Trace, 1)
		go func() { traced <- must(Attach(ctx, cmd.Process.Pid, Config{})) }()
		eventually(t, "probes", func() bool { return breakpoints(t, pid) > 0 })
		cancel()
		<-traced
		if n := breakpoints(t, pid); n != 0 {
			t.Errorf("%d breakpoints are left", n)
		}
		for _, fd := range must(filepath.Glob("/proc/self/fd/*")) {
			if target, _ := os.Readlink(fd); strings.Contains(target, "bpf") {
				t.Errorf("%s is still open", target)
			}
		}
		g.open(t)
		wait()
	})
	t.Run("killed", func(t *testing.T) {
		g := gate(t.TempDir())
		tracer := command(t, self, "trace", self, "launch", "2", program, "plain", string(g))
		tracer.Stderr = nil // the job outlives the tracer, and a pipe would not
		start(t, tracer)
		rank := found(readStat(g.arrived(t, 0)))
		g.arrived(t, 1)
		if breakpoints(t, rank.pid) == 0 {
			t.Error("the rank was never probed")
		}
		signal(t, tracer, syscall.SIGKILL)
		eventually(t, "the probes to go", func() bool { return breakpoints(t, rank.pid) == 0 })
		g.open(t)
		eventually(t, "the job to finish", func() bool { return !rank.running() })
	})
}

func found[T any](value T, ok bool) T {
	if !ok {
		panic("not found")
	}
	return value
}

func TestTotalsAreExactWhenEventsAreDropped(t *testing.T) {
	program, g := knownProgram(t), gate(t.TempDir())
	var document bytes.Buffer
	tracer := command(t, self, "trace", self, "launch", "2", program, "flood", string(g))
	tracer.Stdout = &document
	wait := start(t, tracer)
	rank := found(readStat(g.arrived(t, 0)))
	g.arrived(t, 1)
	signal(t, tracer, syscall.SIGSTOP) // so that nobody empties the ring
	g.open(t)
	eventually(t, "the flood to end", func() bool { return !rank.running() })
	signal(t, tracer, syscall.SIGCONT)
	wait()

	s := parseSummary(t, &document)
	if s.MPI.GetCalls != 300_000 || s.MPI.GetBytes != 300_000 {
		t.Fatalf("totals %+v", s.MPI.Totals)
	}
	c := s.MPI.Calls[0].Completion
	if kept := uint64(c.Timed + c.Unfinished); s.Dropped.Events == 0 || kept+s.Dropped.Spans+s.Dropped.Events < 300_000 || kept > maxSpans {
		t.Errorf("%d spans kept, and dropped %+v", kept, s.Dropped)
	}
}

func TestInAPidNamespace(t *testing.T) {
	var document bytes.Buffer
	tracer := command(t, "unshare", "--pid", "--kill-child", "--mount-proc", self, "trace", self, "launch", "2", knownProgram(t), "plain")
	tracer.Stdout = &document
	start(t, tracer)()
	wantPlain(t, parseSummary(t, &document), 2)
}

func TestWithoutRoot(t *testing.T) {
	program := knownProgram(t)
	dir := must(os.MkdirTemp("", "trace-")) // unlike t.TempDir, open to another user
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	start(t, command(t, "sh", "-c", `cp "$0" "$2/test" && cp "$1" "$2/known" && chmod -R a+rwx "$2"`, self, program, dir))()
	asNobody := func(t *testing.T, capabilities ...uintptr) *bytes.Buffer {
		var document bytes.Buffer
		tracer := command(t, dir+"/test", "trace", dir+"/test", "launch", "2", dir+"/known", "plain")
		tracer.Dir, tracer.Env, tracer.Stdout = dir, append(os.Environ(), "HOME="+dir, "TMPDIR="+dir), &document
		tracer.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}, AmbientCaps: capabilities}
		start(t, tracer)()
		return &document
	}
	t.Run("nothing granted", func(t *testing.T) {
		s := parseSummary(t, asNobody(t))
		if s.MPI.Traced || !hasNote(s, "setcap cap_bpf,cap_perfmon,cap_sys_ptrace,cap_net_admin+ep") || len(s.Sources) == 0 {
			t.Errorf("traced %v, notes %v, sources %v", s.MPI.Traced, s.Notes, s.Sources)
		}
	})
	t.Run("what the note says", func(t *testing.T) {
		wantPlain(t, parseSummary(t, asNobody(t, unix.CAP_BPF, unix.CAP_PERFMON, unix.CAP_SYS_PTRACE, unix.CAP_NET_ADMIN)), 2)
	})
}

func TestCancelEndsTheCommandAndKeepsTheTrace(t *testing.T) {
	ctx, cancel := context.WithTimeout(t.Context(), 100*time.Millisecond)
	defer cancel()
	cmd := command(t, "sleep", "60")
	trace, err := Run(ctx, cmd, Config{})
	if err != nil || trace == nil || cmd.ProcessState.Sys().(syscall.WaitStatus).Signal() != syscall.SIGTERM {
		t.Errorf("%v, %v", err, cmd.ProcessState)
	}
}

// sudo and su suspend themselves when their child stops.
func TestOnlyRanksAreStopped(t *testing.T) {
	needProbes(t)
	var statuses bytes.Buffer
	cmd := command(t, "bash", "-c", "set -m; for i in 1 2 3 4 5; do sleep 0.01; printf %d $?; done")
	cmd.Stdout, cmd.SysProcAttr = &statuses, &syscall.SysProcAttr{Setsid: true}
	cmd.Env = []string{"PATH=" + os.Getenv("PATH")}
	record(t, cmd, Config{})
	if statuses.String() != "00000" {
		t.Errorf("a shell with job control saw statuses %q", &statuses)
	}
}

func TestBadRequests(t *testing.T) {
	if _, err := Run(t.Context(), exec.Command("/no/such/program"), Config{}); !errors.Is(err, os.ErrNotExist) {
		t.Errorf("a missing program: %v", err)
	}
	cmd := command(t, "true")
	if _, err := Run(t.Context(), cmd, Config{Devices: []string{"nosuch0"}}); err == nil || cmd.Process != nil {
		t.Errorf("a missing device: %v", err)
	}
	for _, pid := range []int{-1, 0, 1 << 30, os.Getpid()} {
		if _, err := Attach(t.Context(), pid, Config{}); err == nil {
			t.Errorf("attached to pid %d", pid)
		}
	}
}
