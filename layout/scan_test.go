package layout_test

import (
	"fmt"
	"math"
	"math/big"
	"math/rand/v2"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/layouttest"
	"github.com/rmastore/rmastore/layout"
)

// stripesOn returns a layout with one stripe in each home.
func stripesOn(t testing.TB, ranks, k, m int, topology layout.Topology) *layout.Layout {
	return layouttest.New(t, layout.Config{
		Blocks: uint64(ranks * k), BlockSize: 1, RangeBytes: 1, Ranks: ranks, Parity: layout.Parity{K: k, M: m}, Topology: topology,
	})
}

func TestParityLossAgainstBruteForce(t *testing.T) {
	for ranks := 2; ranks <= 14; ranks++ {
		for width := 2; width <= ranks; width++ {
			for m := 1; m < width; m++ {
				checkAgainstEverySubset(t, stripesOn(t, ranks, width-m, m, layout.Topology{}))
			}
		}
	}
	for _, code := range [][2]int{{2, 1}, {2, 2}, {4, 2}, {3, 3}} {
		for _, perNode := range []int{3, 4, 6} { // a short last node leaves ranks out
			checkAgainstEverySubset(t, stripesOn(t, 13, code[0], code[1], layouttest.ByBlock(13, perNode)))
		}
	}
}

// With K = 1 a stripe is M+1 copies, whose risk comes from another derivation.
func TestOneRangeAndItsParityAreAsSafeAsCopies(t *testing.T) {
	for _, ranks := range []int{61, 1000, 4098, 1<<25 - 1, 1 << 25} {
		for _, m := range []int{1, 3, 5} {
			parity, copies := stripesOn(t, ranks, 1, m, layout.Topology{}), ringOf(t, ranks, m+1)
			mean := copies.ExpectedFailures()
			if got := parity.ExpectedFailures(); !near(got, mean, 1e-10) {
				t.Errorf("1+%d on %d ranks: expect %v failures, want %v", m, ranks, got, mean)
			}
			for _, f := range []int{-1, m, m + 1, m + 2, int(mean / 9), int(mean), int(1.6 * mean), ranks / 2, ranks, ranks + 1} {
				if got, want := parity.LossProbability(f), copies.LossProbability(f); !near(got, want, 1e-10) {
					t.Errorf("1+%d on %d ranks, %d dead: got %v, want %v", m, ranks, f, got, want)
				}
			}
		}
	}
}

// meanFailures kills random ranks until a stripe of the real layout is lost.
func meanFailures(l *layout.Layout, trials int) (mean, standardError float64, counts []int) {
	random, squares := rand.New(rand.NewPCG(1, 0)), 0.0
	for range trials {
		dead, lacks := map[int]bool{}, map[int]int{}
		for lost := false; !lost; {
			rank := random.IntN(l.Ranks())
			for place := 0; place < l.Width() && !dead[rank]; place++ {
				if id, _, ok := l.At(rank, uint64(place)*l.Rows()); ok {
					home, _ := l.Home(id)
					lacks[home]++
					lost = lost || lacks[home] > l.Parity().M
				}
			}
			dead[rank] = true
		}
		mean += float64(len(dead)) / float64(trials)
		squares += float64(len(dead)*len(dead)) / float64(trials)
		counts = append(counts, len(dead))
	}
	return mean, math.Sqrt((squares - mean*mean) / float64(trials-1)), counts
}

func TestParityLossAgainstMonteCarlo(t *testing.T) {
	const trials = 1000
	check := func(l *layout.Layout) {
		mean, doubt, counts := meanFailures(l, trials)
		early := 0.0
		for _, n := range counts {
			if n <= int(mean) {
				early += 1.0 / trials
			}
		}
		expected, chance := l.ExpectedFailures(), l.LossProbability(int(mean))
		if !l.LossIsExact() || math.Abs(expected-mean) > 4*doubt || math.Abs(chance-early) > 2/math.Sqrt(trials) {
			t.Errorf("%v on %d ranks: expect %v failures, and saw %v ± %v; chance %v, and saw %v", l.Parity(), l.Ranks(), expected, mean, doubt, chance, early)
		}
	}
	for _, c := range [][3]int{
		{2, 1, 10_000}, {3, 1, 4098}, {4, 1, 100_000}, {4, 2, 1024}, {4, 2, 6144}, {6, 2, 999}, {6, 3, 768}, {8, 2, 2048},
		{8, 3, 512}, {10, 4, 128}, {12, 4, 1000}, {14, 2, 1025}, {16, 4, 317}, {16, 4, 1024}, {16, 16, 96},
	} {
		check(stripesOn(t, c[2], c[0], c[1], layout.Topology{}))
	}
	check(stripesOn(t, 1030, 4, 2, layouttest.ByBlock(1030, 200))) // 180 seats
}

// M+1 deaths lose data only within one stripe. Each such set is counted once, in
// the window whose first cell has a death.
func TestParityLossOnHugeMachines(t *testing.T) {
	choose := func(n, k int) *big.Int { return new(big.Int).Binomial(int64(n), int64(k)) }
	for _, c := range [][4]int{{4, 2, 1<<25 - 1, 1}, {4, 2, 1 << 25, 2}, {4, 2, 3 << 23, 6}, {10, 4, 1 << 25, 2}, {16, 4, 1 << 25, 4}, {16, 16, 1 << 25, 32}} {
		k, m, ranks, g := c[0], c[1], c[2], c[3]
		l := stripesOn(t, ranks, k, m, layout.Topology{})
		sets := choose(k+m, m+1)
		sets.Sub(sets, choose(k+m-g, m+1)).Mul(sets, big.NewInt(int64(ranks/g)))
		if want, _ := new(big.Rat).SetFrac(sets, choose(ranks, m+1)).Float64(); !near(l.LossProbability(m+1), want, 1e-11) {
			t.Errorf("%v: got %v, want %v", c, l.LossProbability(m+1), want)
		}
		previous := 0.0
		for f := m + 1; f < ranks; f += f {
			got := l.LossProbability(f)
			if !(got > previous || got > 1-1e-10) {
				t.Errorf("%v, %d dead: %v, after %v", c, f, got, previous)
			}
			previous = got
		}
		if previous != 1 {
			t.Errorf("%v: ends at %v", c, previous)
		}
	}
}

func TestExtremeCodesGetBounds(t *testing.T) {
	l := stripesOn(t, 601, 20, 10, layout.Topology{})
	mean, doubt, counts := meanFailures(l, 500)
	if least := l.ExpectedFailures(); l.LossIsExact() || least > mean+4*doubt || least < 0.7*mean {
		t.Errorf("at least %v failures, and saw %v", least, mean)
	}
	f, early := int(0.65*mean), 0.0
	for _, n := range counts {
		if n <= f {
			early += 1.0 / 500
		}
	}
	if most := l.LossProbability(f); most < early || most > 10*early {
		t.Errorf("a chance of at most %v, and saw %v", most, early)
	}
}

// BenchmarkParityRisk has the largest machine, and the slowest sizes for 16+4.
func BenchmarkParityRisk(b *testing.B) {
	for _, c := range [][3]int{{4, 2, 1<<25 - 1}, {10, 4, 1<<25 - 1}, {16, 4, 1<<25 - 1}, {16, 4, 318}, {16, 4, 321}, {21, 4, 401}, {20, 4, 382}} {
		b.Run(fmt.Sprintf("%d+%d/%d", c[0], c[1], c[2]), func(b *testing.B) {
			for b.Loop() {
				l := stripesOn(b, c[2], c[0], c[1], layout.Topology{})
				l.LossProbability(int(l.ExpectedFailures()))
			}
		})
	}
}
