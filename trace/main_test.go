package trace

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/tracereport"
)

// TestMain lets the test binary stand in for the two commands that tests need:
// "launch RANKS PROGRAM..." and "trace COMMAND...".
func TestMain(m *testing.M) {
	roles := map[string]func([]string) error{"launch": launchRole, "trace": traceRole}
	if len(os.Args) < 3 || roles[os.Args[1]] == nil {
		os.Exit(m.Run())
	}
	if err := roles[os.Args[1]](os.Args[2:]); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func launchRole(args []string) error {
	ranks, err := strconv.Atoi(args[0])
	if err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), mpitest.Scale(2*time.Minute))
	defer cancel()
	result, err := launch.Run(ctx, launch.Job{
		Ranks: ranks, Program: args[1:], Stdin: os.Stdin, Stdout: os.Stdout, Stderr: os.Stderr,
		Env: []string{"OMPI_MCA_mpi_yield_when_idle=1"},
	})
	if err != nil {
		return err
	}
	return result.Err()
}

func traceRole(args []string) error {
	cmd := exec.Command(args[0], args[1:]...)
	cmd.Stdout, cmd.Stderr = os.Stderr, os.Stderr
	t, err := Run(context.Background(), cmd, Config{})
	if err != nil {
		return err
	}
	return t.WriteJSON(os.Stdout)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

var self = must(os.Executable())

func needProbes(t testing.TB) {
	t.Helper()
	if os.Geteuid() != 0 || !exists("/sys/kernel/btf/vmlinux") || !exists("/sys/bus/event_source/devices/uprobe") {
		mpitest.Unavailable(t, "probing needs root, and a kernel with BTF and uprobes")
	}
}

// command ends with the test, or at a deadline. Its errors go to the test's log.
func command(t testing.TB, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(2*time.Minute))
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, args[0], args[1:]...)
	cmd.Stderr, cmd.WaitDelay = t.Output(), time.Second
	return cmd
}

// mpiJob runs program on ranks.
func mpiJob(t testing.TB, ranks int, program ...string) *exec.Cmd {
	return command(t, append([]string{self, "launch", strconv.Itoa(ranks)}, program...)...)
}

// start returns a function that waits for cmd to succeed.
func start(t testing.TB, cmd *exec.Cmd) (wait func()) {
	t.Helper()
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = cmd.Wait() }) // the test's context has ended it
	return func() {
		t.Helper()
		if err := cmd.Wait(); err != nil {
			t.Fatalf("%v: %v", cmd, err)
		}
	}
}

// record traces a command that must succeed.
func record(t testing.TB, cmd *exec.Cmd, config Config) (*tracereport.Record, tracereport.Summary) {
	t.Helper()
	trace, err := Run(t.Context(), cmd, config)
	if err != nil || !cmd.ProcessState.Success() {
		t.Fatalf("%v: %v, %v", cmd, err, cmd.ProcessState)
	}
	return &trace.record, summarize(t, trace)
}

// summarize goes through the JSON, and shows the text if the test fails.
func summarize(t testing.TB, trace *Trace) tracereport.Summary {
	t.Helper()
	t.Cleanup(func() {
		if t.Failed() || testing.Verbose() {
			_ = trace.WriteText(t.Output())
		}
	})
	var document bytes.Buffer
	if err := trace.WriteJSON(&document); err != nil {
		t.Fatal(err)
	}
	return parseSummary(t, &document)
}

func parseSummary(t testing.TB, r io.Reader) (s tracereport.Summary) {
	t.Helper()
	if err := json.NewDecoder(r).Decode(&s); err != nil {
		t.Fatal(err)
	}
	return s
}

func eventually(t testing.TB, what string, happened func() bool) {
	t.Helper()
	for deadline := time.Now().Add(mpitest.Scale(30 * time.Second)); !happened(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("timed out waiting for " + what)
		}
	}
}

// A gate is the directory in which the ranks of testdata/known.c wait.
type gate string

// arrived waits for a rank and returns its pid.
func (g gate) arrived(t testing.TB, rank int) (pid int) {
	t.Helper()
	eventually(t, "a rank", func() bool {
		pid, _ = strconv.Atoi(attribute(string(g), "ready."+strconv.Itoa(rank)))
		return pid > 0
	})
	return pid
}

func (g gate) open(t testing.TB) {
	t.Helper()
	if err := os.WriteFile(filepath.Join(string(g), "go"), nil, 0o600); err != nil {
		t.Fatal(err)
	}
}

// breakpoints counts the probed places whose code in a process differs from
// the file's.
func breakpoints(t testing.TB, pid int) int {
	t.Helper()
	n, _ := countBreakpoints(t, pid)
	return n
}

func allProbed(t testing.TB, pid int) bool {
	t.Helper()
	n, of := countBreakpoints(t, pid)
	return n == of
}

func countBreakpoints(t testing.TB, pid int) (n, of int) {
	t.Helper()
	memory := must(os.Open(procPath(pid, "mem")))
	defer func() { _ = memory.Close() }()
	for _, m := range must(codeMappings(pid)) {
		if !strings.HasPrefix(filepath.Base(m.path), "libmpi") {
			continue
		}
		file := must(m.open(pid))
		for _, p := range readLibrary(file).probes {
			if of++; !bytes.Equal(readAt(memory, m.start+p.offset-m.offset, 4), readAt(file, p.offset, 4)) {
				n++
			}
		}
		_ = file.Close()
	}
	return n, of
}

func signal(t testing.TB, cmd *exec.Cmd, s syscall.Signal) {
	t.Helper()
	if err := cmd.Process.Signal(s); err != nil {
		t.Fatal(err)
	}
}
