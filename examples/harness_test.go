package examples

import (
	"bytes"
	"context"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// A run is one job of an example.
type run struct {
	program   string
	ranks     int
	args      []string
	transport launch.Transport
	restarts  int
	// opened is called, on a goroutine of its own, once the store is open.
	opened func(ranks []*os.Process)
}

type outcome struct {
	launch.Result
	stdout, stderr string
}

func (r run) with(args ...string) run {
	r.args = slices.Concat(r.args, args)
	return r
}

// notePID makes a rank leave its process id in the directory $0.
const notePID = `echo $$ >"$0/${OMPI_COMM_WORLD_RANK:-$PMI_RANK}" && exec "$@"`

func (r run) do(t *testing.T) outcome {
	t.Helper()
	mpitest.Launcher(t)
	program, pids := mpitest.Build(t, "./examples/"+r.program), t.TempDir()
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(40*time.Second))
	defer cancel()
	var (
		stdout, stderr bytes.Buffer
		opened         bool
		killer         sync.WaitGroup
	)
	watch := writerFunc(func(p []byte) {
		if stderr.Write(p); !opened && strings.Contains(stderr.String(), "store open") {
			if opened = true; r.opened != nil {
				ranks := processes(t, pids, r.ranks)
				killer.Go(func() { r.opened(ranks) })
			}
		}
	})
	result, err := launch.Run(ctx, launch.Job{
		Ranks: r.ranks, Program: append([]string{"/bin/sh", "-c", notePID, pids, program}, r.args...), Transport: r.transport, Restarts: r.restarts,
		Grace: mpitest.Scale(20 * time.Second), Stdout: &stdout, Stderr: watch,
	})
	killer.Wait()
	if err != nil {
		t.Fatalf("%s %v: %v\n%s", r.program, r.args, err, &stderr)
	}
	return outcome{result, stdout.String(), stderr.String()}
}

type writerFunc func([]byte)

func (f writerFunc) Write(p []byte) (int, error) {
	f(p)
	return len(p), nil
}

// processes holds on to the ranks, so that no signal can reach a reused id.
func processes(t *testing.T, dir string, ranks int) (all []*os.Process) {
	for rank := range ranks {
		process := must(os.FindProcess(must(strconv.Atoi(strings.TrimSpace(read(filepath.Join(dir, strconv.Itoa(rank))))))))
		t.Cleanup(func() { _ = process.Release() })
		all = append(all, process)
	}
	return all
}

// succeed runs r with the given --kill values, and checks that just those ranks die.
func (r run) succeed(t *testing.T, kills ...string) outcome {
	t.Helper()
	var victims []int
	for _, kill := range kills {
		mpitest.NeedSurvival(t)
		rank, _, _ := strings.Cut(kill, "@")
		r, victims = r.with("--kill", kill), append(victims, must(strconv.Atoi(rank)))
	}
	slices.Sort(victims)
	o := r.do(t)
	if !o.Success() || !slices.Equal(o.Killed(), victims) {
		t.Fatalf("%s %v: %v\n%s", r.program, r.args, o.Result, o.stderr)
	}
	if share := numberAfter(t, o.stderr, " s ("); strings.Count(o.stderr, "%) in the store") != 1 || !(share > 0 && share <= 100) {
		t.Errorf("want one report of the store's share of the time, got\n%s", o.stderr)
	}
	return o
}

// fail checks that every living rank exits by itself with status, and that one says why.
func (r run) fail(t *testing.T, status int, message string) {
	t.Helper()
	o := r.do(t)
	for _, fate := range o.Fates {
		if !fate.Known || !fate.Killed() && fate.ExitCode != status {
			t.Fatalf("%v: %v, want status %d\n%s", r.args, o.Result, status, o.stderr)
		}
	}
	if strings.Count(o.stderr, message) != 1 || o.stdout != "" {
		t.Errorf("%v: want %q once and no output, got\n%s%s", r.args, message, o.stderr, o.stdout)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func read(path string) string { return string(must(os.ReadFile(path))) }

func file(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	if err := os.WriteFile(path, []byte(content), 0o666); err != nil {
		t.Fatal(err)
	}
	return path
}

// take returns a job's output file and removes it, checking that no draft is left.
func take(t *testing.T, path string) string {
	t.Helper()
	content := read(path)
	if err := os.Remove(path); err != nil {
		t.Fatal(err)
	}
	if drafts := must(filepath.Glob(filepath.Join(filepath.Dir(path), ".*"))); len(drafts) > 0 {
		t.Errorf("left behind: %v", drafts)
	}
	return content
}

// numbers returns the words of text that are numbers.
func numbers(text string) (values []float64) {
	for word := range strings.FieldsFuncSeq(text, func(r rune) bool { return strings.ContainsRune(" \n,;:()%", r) }) {
		if value, err := strconv.ParseFloat(word, 64); err == nil {
			values = append(values, value)
		}
	}
	return values
}

func numberAfter(t *testing.T, text, label string) float64 {
	t.Helper()
	_, rest, _ := strings.Cut(text, label)
	values := numbers(rest)
	if len(values) == 0 {
		t.Fatalf("no number after %q in\n%s", label, text)
	}
	return values[0]
}

func wantClose(t *testing.T, what string, got, want []float64, tolerance float64) {
	t.Helper()
	if len(got) != len(want) || len(want) == 0 {
		t.Fatalf("%s: got %d numbers, want %d", what, len(got), len(want))
	}
	for i := range want {
		if !(math.Abs(got[i]-want[i]) <= tolerance) {
			t.Fatalf("%s: number %d is %v, want %v to within %g", what, i, got[i], want[i], tolerance)
		}
	}
}
