package layout_test

import (
	"cmp"
	"math"
	"math/big"
	"math/bits"
	"slices"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/layouttest"
	"github.com/rmastore/rmastore/layout"
)

func ringOf(t *testing.T, ranks, replicas int) *layout.Layout {
	return layouttest.New(t, layout.Config{Blocks: uint64(ranks), BlockSize: 1, Ranks: ranks, Replicas: replicas})
}

func near(got, want, relative float64) bool { return math.Abs(got-want) <= relative*want }

// The ranks form groups of four with the same data. Counting, group by group, the
// sets of f dead ranks that leave each group a member gives exact fractions.
func TestExpectedFailuresByExactCounting(t *testing.T) {
	harmless := []*big.Int{big.NewInt(1)} // by f
	for ranks := 4; ranks <= 1024; ranks += 4 {
		next := make([]*big.Int, len(harmless)+3)
		for f := range next {
			next[f] = new(big.Int)
			for dead, ways := range []int64{1, 4, 6, 4} {
				if before := f - dead; before >= 0 && before < len(harmless) {
					next[f].Add(next[f], new(big.Int).Mul(harmless[before], big.NewInt(ways)))
				}
			}
		}
		if harmless = next; bits.OnesCount(uint(ranks)) != 1 {
			continue
		}
		want := 0.0
		for f, sets := range harmless {
			chance, _ := new(big.Rat).SetFrac(sets, new(big.Int).Binomial(int64(ranks), int64(f))).Float64()
			want += chance
		}
		if got := ringOf(t, ranks, 4).ExpectedFailures(); !near(got, want, 1e-12) {
			t.Errorf("%d ranks: got %v, want %v", ranks, got, want)
		}
	}
}

// checkAgainstEverySubset counts the sets of dead ranks that lose a range.
func checkAgainstEverySubset(t *testing.T, l *layout.Layout) {
	t.Helper()
	var masks []uint
	spare := cmp.Or(l.Parity().M, l.Replicas()-1)
	for id := range l.Ranges() {
		stripe, _ := l.Stripe(id)
		mask := uint(0)
		for place := range max(1, l.Parity().K+l.Parity().M) {
			member, _ := l.InStripe(stripe, place)
			for _, rank := range holders(l, member) {
				mask |= 1 << rank
			}
		}
		masks = append(masks, mask)
	}
	slices.Sort(masks)
	masks = slices.Compact(masks)
	all, fatal := make([]float64, l.Ranks()+1), make([]float64, l.Ranks()+1)
	for dead := range uint(1) << l.Ranks() {
		all[bits.OnesCount(dead)]++
		if slices.ContainsFunc(masks, func(mask uint) bool { return bits.OnesCount(dead&mask) > spare }) {
			fatal[bits.OnesCount(dead)]++
		}
	}
	expected := 0.0
	for f := range all {
		want := fatal[f] / all[f]
		expected += 1 - want
		if got := l.LossProbability(f); !near(got, want, 1e-13) {
			t.Errorf("%d ranks, %d holders, %d to spare, %d dead: got %v, want %v", l.Ranks(), l.Width(), spare, f, got, want)
		}
	}
	if got := l.ExpectedFailures(); !near(got, expected, 1e-11) {
		t.Errorf("%d ranks, %d holders, %d to spare: expect %v failures, want %v", l.Ranks(), l.Width(), spare, got, expected)
	}
}

func TestLossAgainstBruteForce(t *testing.T) {
	for ranks := 1; ranks <= 15; ranks++ {
		for replicas := 1; replicas <= ranks; replicas++ {
			checkAgainstEverySubset(t, ringOf(t, ranks, replicas))
		}
	}
	for replicas := 2; replicas <= 5; replicas++ {
		for _, perNode := range []int{4, 5, 8, 11} { // a short last node leaves ranks out
			checkAgainstEverySubset(t, layouttest.New(t, layout.Config{
				Blocks: 13, BlockSize: 1, Ranks: 13, Replicas: replicas, Topology: layouttest.ByBlock(13, perNode),
			}))
		}
	}
}

// The paper's sum, in exact fractions, at a size where floats cannot do it.
func TestLossProbabilityMatchesThePapersFormula(t *testing.T) {
	const p, r = 1024, 4
	l := ringOf(t, p, r)
	for _, f := range []int64{4, 10, 100, 232, 400, 600, 700, 760, 800} {
		sum := new(big.Int)
		for j := int64(1); j*r <= f; j++ {
			term := new(big.Int).Binomial(p/r, j)
			if term.Mul(term, new(big.Int).Binomial(p-j*r, f-j*r)); j%2 == 0 {
				term.Neg(term)
			}
			sum.Add(sum, term)
		}
		want, _ := new(big.Rat).SetFrac(sum, new(big.Int).Binomial(p, f)).Float64()
		if got := l.LossProbability(int(f)); !near(got, want, 1e-14) {
			t.Errorf("%d dead: got %v, want %v", f, got, want)
		}
	}
}

// Where r divides p the integral has the closed form (p+1) Π jr/(jr+1).
func TestExpectedFailuresOnHugeMachines(t *testing.T) {
	for _, c := range [][2]int{{1 << 25, 4}, {1 << 25, 64}, {1 << 22, 1}, {1 << 22, 2}, {3 << 20, 3}, {1 << 20, 1 << 19}} {
		ranks, replicas := c[0], c[1]
		logarithm, carry := 0.0, 0.0 // Kahan's summation
		for j := ranks; j > 0; j -= replicas {
			term := -math.Log1p(1/float64(j)) - carry
			sum := logarithm + term
			logarithm, carry = sum, sum-logarithm-term
		}
		want := float64(ranks+1) * math.Exp(logarithm)
		if got := ringOf(t, ranks, replicas).ExpectedFailures(); !near(got, want, 1e-11) {
			t.Errorf("%d ranks, %d replicas: got %v, want %v", ranks, replicas, got, want)
		}
	}
}

// The two functions share only their weights, so each checks the other where r
// does not divide p and brute force cannot reach.
func TestExpectedFailuresIsTheSumOfTheChancesToBeWhole(t *testing.T) {
	for _, c := range [][2]int{{211, 4}, {302, 4}, {401, 2}, {150, 20}, {97, 45}} {
		l, sum := ringOf(t, c[0], c[1]), 0.0
		for f := range l.Ranks() {
			sum += 1 - l.LossProbability(f)
		}
		if got := l.ExpectedFailures(); !near(got, sum, 1e-11) {
			t.Errorf("%v: got %v, want %v", c, got, sum)
		}
	}
}

func TestLossProbabilityRisesOnAHugeMachine(t *testing.T) {
	const ranks = 1<<25 - 1
	l := ringOf(t, ranks, 4)
	// Four deaths lose data only if they are the holders of one of the homes.
	if got, want := l.LossProbability(4), 24/(float64(ranks-1)*(ranks-2)*(ranks-3)); !near(got, want, 1e-14) {
		t.Errorf("4 dead: got %v, want %v", got, want)
	}
	previous := 0.0
	for f := 4; f < ranks; f += f / 4 {
		got := l.LossProbability(f)
		if got < previous || got == previous && got < 1 {
			t.Errorf("%d dead: %v, after %v", f, got, previous)
		}
		previous = got
	}
	if previous != 1 {
		t.Errorf("ends at %v", previous)
	}
}
