package layout

import (
	"math"
	"math/big"
	"math/bits"
)

// For copies, both functions here evaluate one inclusion-exclusion series. For
// parity, see scan.go.
//
// With s seats, r replicas and g = gcd(s, r), seats that are s/g apart hold the
// same ranges. Call those g seats a cell. The copies of a home fill k = r/g of
// the n = s/g cells, and since k and n are coprime the cells can be renumbered
// round a circle so that those k are adjacent. Data is lost when k cells in a
// row are dead: a circular consecutive-k-out-of-n system. Call k dead cells
// after one that is not dead a break. Then
//
//	P(loss) = P(all dead) + Σ (-1)^(j+1) · n/(n-jk) · C(n-jk, j) · P(j given breaks)
//
// for j from 1 to n/(k+1). Where r divides s, k is 1 and this equals the formula
// in the ReStore paper. The terms dwarf their sum, hence the big floats.

const (
	// certainBreaks is the expected number of breaks past which the chance of
	// having none, about e^-45, is too small for a float64 to tell from 1.
	certainBreaks = 45
	// maxTerms is enough for 45^j/j! to become negligible.
	maxTerms = 200
	// negligibleBits is how far below the result a term may be dropped. By
	// Bonferroni's inequalities the first term dropped bounds the error.
	negligibleBits = 80
)

type lossSeries struct {
	cells, run, cellSeats int // n, k and g
	prec                  uint
	weights               []*big.Float // of the terms from j = 1, as far as needed yet
}

func (l *Layout) lossSeries(prec uint) *lossSeries {
	g := int(gcd(uint64(l.Homes()), uint64(l.Replicas())))
	return &lossSeries{cells: l.Homes() / g, run: l.Replicas() / g, cellSeats: g, prec: prec}
}

func (s *lossSeries) number(x float64) *big.Float {
	return new(big.Float).SetPrec(s.prec).SetFloat64(x)
}

// weight returns the number of ways to place j breaks.
func (s *lossSeries) weight(j int) *big.Float {
	if j > len(s.weights) {
		free := int64(s.cells - j*s.run)
		ways := new(big.Int).Binomial(free, int64(j))
		ways.Mul(ways, big.NewInt(int64(s.cells))).Quo(ways, big.NewInt(free))
		s.weights = append(s.weights, s.number(0).SetInt(ways))
	}
	return s.weights[j-1]
}

// sum returns the probability of loss. It calls breaks with j = 1, 2, ... for
// the probability that j given breaks all occur.
func (s *lossSeries) sum(allDead *big.Float, breaks func(j int) *big.Float) *big.Float {
	total, term := s.number(0).Set(allDead), s.number(0)
	scale := 0
	for j := 1; j <= min(maxTerms, s.cells/(s.run+1)); j++ {
		term.Mul(s.weight(j), breaks(j))
		if j == 1 {
			if term.Cmp(big.NewFloat(certainBreaks)) > 0 {
				return s.number(1)
			}
			scale = min(0, term.MantExp(nil))
		}
		if term.Sign() == 0 || term.MantExp(nil) < scale-negligibleBits {
			break
		}
		if j%2 == 0 {
			term.Neg(term)
		}
		total.Add(total, term)
	}
	return total
}

// LossProbability returns the probability that some range has no copy left
// after so many ranks, chosen at random, have died with no repair. With parity,
// it is that some stripe has lost more than M ranges.
//
// It is exact to rounding for any numbers of ranks and replicas, and does not
// depend on the placement. It takes every home to hold data, so with fewer
// ranges than homes it is an upper bound. For parity, see [Layout.LossIsExact].
func (l *Layout) LossProbability(failures int) float64 {
	if l.scan != nil {
		return l.scan.lossProbability(failures)
	}
	if failures < l.Replicas() {
		return 0
	}
	// A live rank serves Replicas homes at most.
	if failures >= l.ranks || int64(l.ranks-failures)*int64(l.Replicas()) < int64(l.Homes()) {
		return 1
	}
	// Term j cancels down from at most (2n)^j.
	s := l.lossSeries(uint(2*negligibleBits + maxTerms*(bits.Len(uint(l.Homes()))+1)))

	// dead(t) is the probability that t given cells are all dead.
	known := []*big.Float{s.number(1)}
	dead := func(t int) *big.Float {
		for len(known) <= t {
			next, done := s.number(0).Set(known[len(known)-1]), (len(known)-1)*s.cellSeats
			for i := done; i < done+s.cellSeats; i++ {
				next.Mul(next, big.NewFloat(float64(max(0, failures-i))))
				next.Quo(next, big.NewFloat(float64(l.ranks-i)))
			}
			known = append(known, next)
		}
		return known[t]
	}
	// The series can cancel to a small fraction of its terms, but this one
	// is only added, so a float64 holds enough of it.
	allDead := 1.0
	for i := 0; i < l.Homes() && allDead > 0; i++ {
		allDead *= float64(max(0, failures-i)) / float64(l.ranks-i)
		if allDead < 0x1p-1022 {
			allDead = 0
		}
	}

	loss, _ := s.sum(s.number(allDead), func(j int) *big.Float {
		// Inclusion-exclusion again, over the j cells that must not be dead.
		total, ways, term := s.number(0), s.number(1), s.number(0)
		for i := 0; i <= j; i++ {
			total.Add(total, term.Mul(ways, dead(j*s.run+i)))
			ways.Mul(ways, big.NewFloat(float64(i-j))).Quo(ways, big.NewFloat(float64(i+1)))
		}
		return total
	}).Float64()
	return min(1, max(0, loss))
}

// ExpectedFailures returns the mean number of ranks that die, one at a time in
// random order and with no repair, up to and including the one whose death
// first loses data. Its relative error is below 1e-11; otherwise what is said
// of [Layout.LossProbability] holds here too.
func (l *Layout) ExpectedFailures() float64 {
	if l.scan != nil {
		return l.scan.expectedFailures()
	}
	// Give each rank a time of death, uniform in [0, 1]. The f-th death is
	// on average at f/(p+1), so the answer is p+1 times the mean time of the
	// loss, which is the integral of the chance to be whole at time x.
	s := l.lossSeries(256)
	whole := func(x float64) float64 {
		cellDead := s.power(s.number(x), s.cellSeats)
		oneBreak := s.number(1)
		oneBreak.Sub(oneBreak, cellDead).Mul(oneBreak, s.power(cellDead, s.run))
		all := s.number(1)
		loss := s.sum(s.power(cellDead, s.cells), func(int) *big.Float { return all.Mul(all, oneBreak) })
		chance, _ := loss.Sub(s.number(1), loss).Float64()
		return chance
	}
	// On a large machine the whole fall from 1 to 0 is in a narrow interval.
	start, end := crossing(whole, 1-1e-15), crossing(whole, 1e-18)
	mean := float64(l.ranks+1) * (start + integrate(whole, start, end, 96))
	return min(max(mean, float64(l.Replicas())), float64(l.ranks))
}

// LossIsExact reports false for a code whose risk would take more than seconds to
// work out on this many ranks. [Layout.LossProbability] is then an upper bound,
// and [Layout.ExpectedFailures] a lower one. It is true for copies, for every code
// with M ≤ 3, or M = 4 and K ≤ 21, or K+M ≤ 13, and wherever K+M divides
// [Layout.Homes]. With parity, exact means a relative error below 1e-10.
func (l *Layout) LossIsExact() bool { return l.scan == nil || l.scan.exact() }

func (s *lossSeries) power(x *big.Float, n int) *big.Float {
	result, square := s.number(1), s.number(0).Set(x)
	for ; n > 0; n >>= 1 {
		// Adding numbers of very different size costs memory in proportion.
		if square.MantExp(nil) < -4096 {
			return s.number(0)
		}
		if n&1 == 1 {
			result.Mul(result, square)
		}
		square.Mul(square, square)
	}
	return result
}

// crossing returns where in [0, 1] a falling function reaches level.
func crossing(f func(float64) float64, level float64) float64 {
	low, high := 0.0, 1.0
	for range 64 {
		if mid := (low + high) / 2; f(mid) > level {
			low = mid
		} else {
			high = mid
		}
	}
	return high
}

// integrate applies the five-point Gauss-Legendre rule on equal panels.
func integrate(f func(float64) float64, from, to float64, panels int) float64 {
	var (
		near, nearWeight = math.Sqrt(5-2*math.Sqrt(10.0/7)) / 3, (322 + 13*math.Sqrt(70)) / 900
		far, farWeight   = math.Sqrt(5+2*math.Sqrt(10.0/7)) / 3, (322 - 13*math.Sqrt(70)) / 900
	)
	half, total := (to-from)/float64(2*panels), 0.0
	for i := range panels {
		mid := from + float64(2*i+1)*half
		total += 128.0/225*f(mid) +
			nearWeight*(f(mid-near*half)+f(mid+near*half)) +
			farWeight*(f(mid-far*half)+f(mid+far*half))
	}
	return total * half
}

func gcd(a, b uint64) uint64 {
	for b != 0 {
		a, b = b, a%b
	}
	return a
}
