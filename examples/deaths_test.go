package examples

import (
	"bufio"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// testDeaths runs r, which has 4 ranks, lasts past step 7 and writes the file
// out, through every kind of death. verify checks the answer.
func testDeaths(t *testing.T, r run, out string, verify func(*testing.T, outcome)) {
	t.Run("no deaths", func(t *testing.T) { verify(t, r.succeed(t)) })
	t.Run("one rank", func(t *testing.T) {
		alone := r
		alone.ranks = 1
		verify(t, alone.succeed(t))
	})
	t.Run("two at one step", func(t *testing.T) { verify(t, r.succeed(t, "0@7", "2@7")) })
	t.Run("with parity", func(t *testing.T) { verify(t, r.with("--parity", "2+2").succeed(t, "0@3", "2@3", "1@6")) })
	t.Run("one by one", func(t *testing.T) { // only repairs let two copies outlast three deaths
		verify(t, r.with("--replicas", "2").succeed(t, "0@0", "2@3", "1@6"))
	})
	t.Run("over TCP", func(t *testing.T) {
		tcp := r
		tcp.transport = mpitest.TCP
		verify(t, tcp.succeed(t, "3@6"))
	})
	testRestarts(t, r, verify)
	t.Run("data loss", func(t *testing.T) {
		mpitest.NeedSurvival(t)
		if err := os.WriteFile(out, []byte("older"), 0o666); err != nil {
			t.Fatal(err)
		}
		r.with("--replicas", "1", "--kill", "0@2").fail(t, 1, "data lost")
		if got := take(t, out); got != "older" {
			t.Errorf("the failed run changed its output file to %q", got)
		}
	})
	t.Run("killed from outside", func(t *testing.T) {
		mpitest.NeedULFM(t)
		lines := strings.Split(strings.TrimSpace(r.succeed(t).stderr), "\n")
		take(t, out)
		seconds := numberAfter(t, lines[len(lines)-1], r.program)
		testUnplanned(t, r, time.Duration(seconds*float64(time.Second))+time.Millisecond, verify)
	})
}

// testUnplanned kills rank 0 and one more, at random moments from the first
// submit to the end, until four runs have recovered, or EXAMPLES_KILL_RUNS.
func testUnplanned(t *testing.T, r run, span time.Duration, verify func(*testing.T, outcome)) {
	runs, _ := strconv.Atoi(os.Getenv("EXAMPLES_KILL_RUNS"))
	runs = max(runs, 4)
	for i, recoveries := 0, 0; recoveries < runs; i++ {
		if i == 10*runs {
			t.Fatalf("only %d of %d kills came in time to test a recovery", recoveries, i)
		}
		first, second, other := rand.N(span), rand.N(span/2), 1+rand.IntN(r.ranks-1)
		if i%4 == 0 {
			first = 0
		}
		r.opened = func(ranks []*os.Process) {
			time.Sleep(first)
			_ = ranks[0].Kill() // it may have finished
			time.Sleep(second)
			_ = ranks[other].Kill()
		}
		t.Logf("killing rank 0 after %v, and rank %d %v later", first, other, second)
		o := r.do(t)
		if !o.Success() || slices.ContainsFunc(o.Killed(), func(rank int) bool { return rank != 0 && rank != other }) {
			t.Fatalf("%v\n%s", o.Result, o.stderr)
		}
		verify(t, o)
		if strings.Contains(o.stderr, "; lost [") {
			recoveries++
		} else {
			span = span*3/4 + time.Millisecond
		}
	}
}

// A full pipe holds the writer in the middle of its output, where it is killed.
func TestTheNextRankWritesIfTheWriterDies(t *testing.T) {
	mpitest.NeedULFM(t)
	const vertices = 20000
	var ring []byte
	for v := range vertices {
		ring = fmt.Appendln(ring, v, (v+1)%vertices)
	}
	out := filepath.Join(t.TempDir(), "pipe")
	if err := syscall.Mkfifo(out, 0o600); err != nil {
		t.Fatal(err)
	}
	pipe := must(os.OpenFile(out, os.O_RDWR, 0))
	defer func() { _ = pipe.Close() }()
	if err := pipe.SetReadDeadline(time.Now().Add(mpitest.Scale(30 * time.Second))); err != nil {
		t.Fatal(err)
	}
	complete := false
	r := run{program: "pagerank", ranks: 3, args: []string{file(t, "edges", string(ring)), "--out", out}}
	r.opened = func(ranks []*os.Process) {
		lines := bufio.NewScanner(pipe)
		lines.Scan()
		_ = ranks[0].Kill() // the outcome shows whether it died
		for !complete && lines.Scan() {
			complete = strings.HasPrefix(lines.Text(), fmt.Sprint(vertices-1, " "))
		}
	}
	if o := r.do(t); !o.Success() || !slices.Equal(o.Killed(), []int{0}) || !complete {
		t.Errorf("%v; output complete: %v\n%s", o.Result, complete, o.stderr)
	}
}
