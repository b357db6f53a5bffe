package examples

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"

	"gonum.org/v1/gonum/floats"
)

// lloyd runs until no point changes its cluster.
func lloyd(points, centres [][]float64) (labels []float64, inertia float64, iterations int) {
	for ; ; iterations++ {
		before, members := labels, make([][][]float64, len(centres))
		labels, inertia = nil, 0
		for _, point := range points {
			distances := make([]float64, len(centres))
			for c := range centres {
				distances[c] = floats.Distance(point, centres[c], 2)
			}
			c := floats.MinIdx(distances)
			labels, members[c], inertia = append(labels, float64(c)), append(members[c], point), inertia+distances[c]*distances[c]
		}
		if slices.Equal(before, labels) {
			return labels, inertia, iterations
		}
		for c := range centres {
			clear(centres[c])
			for _, point := range members[c] {
				floats.AddScaled(centres[c], 1/float64(len(members[c])), point)
			}
		}
	}
}

func TestKmeans(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 1))
	var (
		points [][]float64
		csv    = []byte("\ufeffx,y,z\r\n")
	)
	for i := range 10007 {
		p := []float64{random.NormFloat64() + float64(i%3), random.NormFloat64() + float64(i%5), random.NormFloat64()}
		points, csv = append(points, p), fmt.Appendf(csv, "%v,%v,%v\r\n", p[0], p[1], p[2])
	}
	r := run{program: "kmeans", ranks: 4, args: []string{file(t, "points.csv", string(csv)), "--k", "7"}}

	centres := slices.Collect(slices.Chunk(numbers(r.with("--iterations", "0").succeed(t).stdout), 3))
	for _, centre := range centres {
		if !slices.ContainsFunc(points, func(p []float64) bool { return slices.Equal(p, centre) }) || len(centres) != 7 {
			t.Fatalf("the first centres are not 7 of the points: %v", centres)
		}
	}
	wantLabels, inertia, iterations := lloyd(points, centres)

	out, labels := filepath.Join(t.TempDir(), "centres"), filepath.Join(t.TempDir(), "labels")
	r = r.with("--out", out, "--labels", labels)
	verify := func(t *testing.T, o outcome) {
		wantClose(t, "centres", numbers(take(t, out)), slices.Concat(centres...), 1e-10)
		wantClose(t, "labels", numbers(take(t, labels)), wantLabels, 0)
		wantClose(t, "iterations and inertia", []float64{numberAfter(t, o.stderr, "converged after"), numberAfter(t, o.stderr, "inertia")},
			[]float64{float64(iterations), inertia}, 1e-4)
	}
	testDeaths(t, r, out, verify)
	t.Run("in the last iteration", func(t *testing.T) { // fewer ranks round the same sums differently
		verify(t, r.succeed(t, "1@"+strconv.Itoa(iterations)))
	})
}

func TestKmeansOnGeneratedPoints(t *testing.T) {
	r := run{program: "kmeans", ranks: 1, args: []string{"--dims", "8", "--k", "5", "--iterations", "12"}}
	want := numbers(r.with("--generate", "3000").succeed(t).stdout)
	r.ranks = 3
	o := r.with("--generate", "1000").succeed(t, "1@12")
	wantClose(t, "centres", numbers(o.stdout), want, 1e-12)
	if len(want) != 5*8 || !strings.Contains(o.stderr, "after 12 iterations") {
		t.Errorf("want 5 centres after 12 iterations, got\n%s%s", o.stdout, o.stderr)
	}
}

func TestKmeansWithFewerPointsThanRanks(t *testing.T) {
	o := run{program: "kmeans", ranks: 4, args: []string{file(t, "p.csv", "name,x,y\na,1,2\nb,3,6\n"), "--k", "1"}}.succeed(t, "3@1")
	wantClose(t, "centre", numbers(o.stdout), []float64{2, 4}, 0)
	if strings.Count(o.stderr, "p.csv: ") == 0 {
		t.Errorf("want a note on the column left out, got\n%s", o.stderr)
	}
}
