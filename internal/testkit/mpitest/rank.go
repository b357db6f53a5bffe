package mpitest

import (
	"cmp"
	"os"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"
)

// What a rank writes in its verdict file. Its exit status alone would not tell
// a test that passed from one that never ran.
const (
	verdictPassed  = "passed"
	verdictFailed  = "failed"
	verdictSkipped = "skipped"
)

// InRank reports whether this process is a rank that Run started.
func InRank() bool { return os.Getenv(envTest) != "" }

// Rank returns this process's rank in the job as launched, without calling MPI.
// In the parent it is -1.
func Rank() int {
	rank, err := strconv.Atoi(cmp.Or(os.Getenv("OMPI_COMM_WORLD_RANK"), os.Getenv("PMI_RANK")))
	if err != nil || !InRank() {
		return -1
	}
	return rank
}

// running is the test whose body this rank runs.
var running *testing.T

func runRank(t *testing.T, body func(t *testing.T)) {
	t.Helper()
	if t.Name() != os.Getenv(envTest) {
		// A job of an enclosing test, which this rank passes on its way.
		return
	}
	if running != nil {
		t.Fatal("mpitest.Run was called inside a rank")
	}
	running = t
	finished := false
	t.Cleanup(func() { // runs after the body's own
		switch {
		case t.Failed():
			writeVerdict(verdictFailed)
		case finished:
			writeVerdict(verdictPassed)
		case t.Skipped():
			writeVerdict(verdictSkipped)
		}
	})
	body(t)
	finished = true
	t.SkipNow() // the rest of the test function is the parent's
}

func writeVerdict(verdict string) {
	if err := os.WriteFile(reportPath(os.Getenv(envReports), Rank(), "verdict"), []byte(verdict), 0o600); err != nil {
		panic(err)
	}
}

// Die kills this rank with SIGKILL. It does not return. If the rank's test has
// already failed, the parent's still does.
func Die() {
	if !InRank() {
		panic("mpitest.Die was called outside a rank")
	}
	if running != nil && running.Failed() {
		writeVerdict(verdictFailed)
	}
	_ = syscall.Kill(os.Getpid(), syscall.SIGKILL) // cannot fail
	for {
		time.Sleep(time.Hour)
	}
}

// dirs maps each test to its directory.
var dirs sync.Map

// Dir returns a temporary directory that a test shares with its ranks: the same
// before Run, in the body and after Run. Call it with the t that Run gets.
func Dir(t testing.TB) string {
	t.Helper()
	if InRank() {
		return os.Getenv(envDir)
	}
	dir, ok := dirs.Load(t)
	if !ok {
		if dir, ok = dirs.LoadOrStore(t, t.TempDir()); !ok {
			t.Cleanup(func() { dirs.Delete(t) })
		}
	}
	return dir.(string)
}
