package layout

import (
	"math"
	"sync"
)

// With parity, the seats form n cells of g = gcd(seats, K+M) as they do in loss.go,
// and a stripe fills k = (K+M)/g adjacent cells of a circle. Data is lost when some
// window of k cells has more than M dead seats: a circular scan statistic.
//
// On a short circle, scan_short.go counts the fatal sets of every size. On a long
// one, scan_long.go needs only the largest eigenvalue of a transfer matrix.

const (
	// The most work for which the risk is exact, a few seconds' worth: see exact.
	maxLongWork  = 7e5
	maxShortWork = 1.2e10
)

// A scan works out the risk of loss with parity.
type scan struct {
	ranks, seats             int
	cells, window, cellSeats int // n, k and g
	spare                    int // M

	once  sync.Once
	fatal []float64 // of a short circle, by dead seats: the chance of loss
}

func newScan(ranks, seats int, code Parity) *scan {
	g := int(gcd(uint64(seats), uint64(code.K+code.M)))
	return &scan{ranks: ranks, seats: seats, cells: seats / g, window: (code.K + code.M) / g, cellSeats: g, spare: code.M}
}

func (s *scan) width() int { return s.window * s.cellSeats }

// longWindows is how many windows long a circle must be for the other eigenvalues
// to vanish. Each window shrinks their part tenfold or so, and least for M = 1.
func (s *scan) longWindows() int {
	if s.spare == 1 {
		return 24
	}
	return 16
}

func (s *scan) long() bool { return s.cells >= s.longWindows()*s.window }

// mostSpared is the most seats that can be dead with nothing lost, or more.
func (s *scan) mostSpared() int { return int(int64(s.cells) * int64(s.spare) / int64(s.window)) }

// exact reports whether the matrix is small enough, where one is needed.
func (s *scan) exact() bool {
	steps := s.histories(s.window)
	if s.long() {
		return steps*float64(s.window) <= maxLongWork
	}
	starts := s.histories(s.window-1) - s.histories(s.window-2)
	return s.cellSeats == 1 || starts*steps*float64(s.cells*s.mostSpared()) <= maxShortWork
}

// histories returns in how many ways so many cells can share at most M deaths.
func (s *scan) histories(cells int) (total float64) {
	ways := make([]float64, s.spare+1)
	ways[0] = 1
	for range cells {
		for sum := s.spare; sum > 0; sum-- {
			for dead := 1; dead <= min(sum, s.cellSeats); dead++ {
				ways[sum] += ways[sum-dead]
			}
		}
	}
	for _, n := range ways {
		total += n
	}
	return total
}

func (s *scan) lossProbability(failures int) float64 {
	loss := 0.0
	switch {
	case failures <= s.spare:
	case failures-(s.ranks-s.seats) > s.mostSpared():
		loss = 1
	case !s.exact(): // Boole's inequality
		for _, chance := range s.deadAmong(s.width(), failures)[s.spare+1:] {
			loss += float64(s.cells) * chance
		}
	case s.long():
		loss = s.longLoss(failures)
	default:
		fatal := s.shortLoss()
		for dead, chance := range s.deadAmong(s.seats, failures) {
			loss += chance * fatal[dead]
		}
	}
	return min(1, max(0, loss))
}

// deadAmong returns the chances that 0, 1, ... of so many given ranks are dead.
func (s *scan) deadAmong(given, failures int) []float64 {
	chances := make([]float64, given+1)
	chances[0] = 1
	for seen := range given {
		left := float64(s.ranks - seen)
		for dead := seen; dead >= 0; dead-- {
			doomed := float64(max(0, failures-dead))
			chances[dead+1] += chances[dead] * doomed / left
			chances[dead] *= max(0, left-doomed) / left
		}
	}
	return chances
}

func (s *scan) expectedFailures() float64 {
	// As for copies, it is p+1 times the mean time of the loss.
	time := 0.0
	switch {
	case !s.exact():
		time = s.meanTime(s.wholeAtLeast)
	case s.long():
		time = s.meanTime(s.newChain().whole)
	default:
		for _, fatal := range s.shortLoss() {
			time += (1 - fatal) / float64(s.seats+1)
		}
	}
	return max(float64(s.ranks+1)*time, float64(s.spare+1))
}

// wholeAtLeast bounds the chance that nothing is lost when each rank is dead with
// chance x. By Harris's inequality, windows that overlap are safer than others.
func (s *scan) wholeAtLeast(x float64) float64 {
	fatal, ways := 0.0, binomials(s.width())
	for dead := s.spare + 1; dead < len(ways); dead++ {
		fatal += ways[dead] * math.Pow(x, float64(dead)) * math.Pow(1-x, float64(s.width()-dead))
	}
	return math.Exp(float64(s.cells) * math.Log1p(-min(1, fatal)))
}

// meanTime integrates the chance to be whole over the times from 0 to 1. That falls
// no sooner than wholeAtLeast, and no more steeply than exp(-x^(M+1)).
func (s *scan) meanTime(whole func(x float64) float64) float64 {
	step := 0.4 * crossing(s.wholeAtLeast, 1/math.E) / float64(s.spare+1)
	from := crossing(s.wholeAtLeast, 1-1e-14)
	total := from
	for area := step; from < 1 && area > 1e-14*step; from += step {
		area = integrate(whole, from, min(1, from+step), 1)
		total += area
	}
	return total
}

// binomials returns C(n, 0) to C(n, n).
func binomials(n int) []float64 {
	row := make([]float64, n+1)
	row[0] = 1
	for i := range n {
		for j := i + 1; j > 0; j-- {
			row[j] += row[j-1]
		}
	}
	return row
}

// A history is the deaths in each of the last k-1 cells, oldest first, and a state
// of the transfer matrix.
type history struct {
	cells []byte
	dead  int     // in all of them
	next  []int32 // by the deaths in one more cell, as far as they lose nothing
}

// states returns every history that has lost nothing. The first has no deaths.
func (s *scan) states() []history {
	all := []history{{cells: make([]byte, s.window-1)}}
	index := map[string]int32{string(all[0].cells): 0}
	for i := 0; i < len(all); i++ {
		from := all[i]
		for dead := range min(s.cellSeats, s.spare-from.dead) + 1 {
			cells := append(append(make([]byte, 0, s.window), from.cells...), byte(dead))
			to, known := index[string(cells[1:])]
			if !known {
				to = int32(len(all))
				index[string(cells[1:])] = to
				all = append(all, history{cells: cells[1:], dead: from.dead + dead - int(cells[0])})
			}
			all[i].next = append(all[i].next, to)
		}
	}
	return all
}
