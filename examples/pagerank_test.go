package examples

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"testing"

	"gonum.org/v1/gonum/mat"
)

// solvePagerank finds the scores as the solution of a linear system, not by iteration.
func solvePagerank(t *testing.T, out []map[int]bool) []float64 {
	n := len(out)
	system, teleport := mat.NewDense(n, n, nil), mat.NewVecDense(n, nil)
	for from, targets := range out {
		teleport.SetVec(from, 0.15/float64(n))
		for to := range n {
			if len(targets) == 0 {
				system.Set(to, from, -0.85/float64(n))
			} else if targets[to] {
				system.Set(to, from, -0.85/float64(len(targets)))
			}
		}
		system.Set(from, from, system.At(from, from)+1)
	}
	var scores mat.VecDense
	if err := scores.SolveVec(system, teleport); err != nil {
		t.Fatal(err)
	}
	return scores.RawVector().Data
}

func TestPagerank(t *testing.T) {
	const n = 401
	var (
		random = rand.New(rand.NewPCG(2, 2))
		id     = func(v int) int { return (v - 100) * 1_000_000_007 }
		lists  = make([]map[int]bool, n)
		edges  = []byte("# FromNodeId\tToNodeId\n")
	)
	add := func(from, to int) {
		if lists[from] == nil {
			lists[from] = map[int]bool{}
		}
		lists[from][to], edges = true, fmt.Appendf(edges, "%d\t%d\n", id(from), id(to))
	}
	for v := range n { // every fifth vertex dangles; near targets make convergence slow
		if v%5 == 4 {
			add(v-1, v)
			continue
		}
		for range 1 + random.IntN(9) {
			add(v, (v+n-5+random.IntN(11))%n)
		}
	}
	var want []float64
	for v, score := range solvePagerank(t, lists) {
		want = append(want, float64(id(v)), score)
	}

	out := filepath.Join(t.TempDir(), "scores")
	r := run{program: "pagerank", ranks: 4, args: []string{file(t, "edges.txt", string(edges)), "--out", out}}
	verify := func(t *testing.T, o outcome) {
		wantClose(t, "ids and scores", numbers(take(t, out)), want, 1e-11)
		if strings.Count(o.stderr, "repeat an edge") != 1 {
			t.Errorf("want one note on the repeated edges, got\n%s", o.stderr)
		}
	}
	testDeaths(t, r, out, verify)

	t.Run("resumes from the checkpoint", func(t *testing.T) {
		r := r.with("--checkpoint-every", "3")
		undisturbed := r.succeed(t)
		o := r.succeed(t, "1@11")
		verify(t, o)
		iterations := func(o outcome) float64 { return numberAfter(t, o.stderr, "converged after") }
		if back := numberAfter(t, o.stderr, "going back to step"); back != 9 || iterations(o) != iterations(undisturbed) {
			t.Errorf("want step 9 again and %v iterations, got\n%s", iterations(undisturbed), o.stderr)
		}
	})
}

func TestPagerankWithFewerVerticesThanRanks(t *testing.T) {
	o := run{program: "pagerank", ranks: 4, args: []string{file(t, "edges", "7 -3\n")}}.succeed(t, "3@6")
	wantClose(t, "ids and scores", numbers(o.stdout), []float64{-3, 37. / 57, 7, 20. / 57}, 1e-11)
}
