package layout

import (
	"math/big"
	"slices"
)

// shortLoss returns the chance of loss on a short circle, by the number of dead seats.
func (s *scan) shortLoss() []float64 {
	s.once.Do(func() {
		s.fatal = slices.Repeat([]float64{1}, s.seats+1)
		clear(s.fatal[:s.spare+1])
		if s.cellSeats > 1 {
			sets, fatal := binomials(s.seats), s.countFatal()
			for dead := s.spare + 1; dead < len(fatal); dead++ {
				s.fatal[dead] = min(1, fatal[dead]/sets[dead])
			}
			return
		}
		for dead := s.spare + 1; dead <= s.mostSpared(); dead++ {
			sets := new(big.Int).Binomial(int64(s.seats), int64(dead))
			s.fatal[dead], _ = new(big.Rat).SetFrac(new(big.Int).Sub(sets, s.countHarmless(dead)), sets).Float64()
		}
	})
	return s.fatal
}

// countHarmless returns how many sets of f dead seats lose nothing, where a cell is
// one seat.
//
// Walk round the circle, a step up for a dead seat and a step right for a live one.
// The path closes after v = (f, n-f). No window has M+1 dead exactly if the path
// never meets its own image under a shift by u = (M+1, K-1). So it is a simple cycle
// on the torus Z²/⟨u, v⟩, which has N = (M+1)n - (K+M)f points. With X and Y the two
// steps as matrices,
//
//	det(1 - xX - yY) = exp(-N Σ C(i+j, i)/(i+j) · x^i y^j),
//
// summed over the points (i, j) of ⟨u, v⟩. The determinant counts the sets of
// disjoint cycles, with signs, and since v is primitive only single cycles add up to
// it. Each has n starts, out of N that are alike.
func (s *scan) countHarmless(f int) *big.Int {
	type point struct{ i, j int }
	n, u := s.cells, point{s.spare + 1, s.window - s.spare - 1}
	size := u.i*n - s.window*f

	var points []point
	var walks []*big.Int
	terms := map[point]*big.Int{{}: big.NewInt(1)} // of the determinant
	product := new(big.Int)
	for i := range f + 1 {
		for j := range n - f + 1 {
			if i+j == 0 || (u.i*j-u.j*i)%size != 0 || (i*(n-f)-j*f)%size != 0 {
				continue
			}
			points, walks = append(points, point{i, j}), append(walks, new(big.Int).Binomial(int64(i+j), int64(i)))
			term := new(big.Int)
			for at, p := range points {
				if rest, ok := terms[point{i - p.i, j - p.j}]; ok {
					term.Add(term, product.Mul(walks[at], rest))
				}
			}
			terms[point{i, j}] = term.Mul(term, big.NewInt(int64(-size))).Quo(term, big.NewInt(int64(i+j)))
		}
	}
	count := terms[point{f, n - f}]
	return count.Mul(count, big.NewInt(int64(-n))).Quo(count, big.NewInt(int64(size)))
}

// countFatal returns how many sets of seats lose data, by their size up to
// mostSpared. It fixes the first k-1 cells in every way, and walks round from there.
// It only ever adds, so that the smallest chances keep their digits.
//
// By symmetry one given cell has 1/n of the deaths of all those sets, so only the
// starts whose last cell has deaths are needed.
func (s *scan) countFatal() []float64 {
	w := s.newWalk()
	if s.window == 1 {
		return w.fatalFrom(0)
	}
	total := make([]float64, w.sizes)
	for start, h := range w.states {
		if last := h.cells[len(h.cells)-1]; last > 0 {
			addScaled(total, w.fatalFrom(start), float64(last))
		}
	}
	// The first k-1 cells may be fatal by themselves.
	fixed := len(w.states[0].cells) * s.cellSeats
	others := binomials(s.seats - fixed)
	for dead, ways := range binomials(fixed) {
		if dead > s.spare && dead < w.sizes {
			addScaled(total[dead:], others, ways*float64(dead)/float64(s.window-1))
		}
	}
	for dead := 1; dead < len(total); dead++ {
		total[dead] *= float64(s.cells) / float64(dead)
	}
	return total
}

// A walk counts sets of dead seats, cell by cell. Its counts are by their size.
type walk struct {
	*scan
	states []history
	ways   []float64 // in which a cell has so many dead
	sizes  int

	now, next []float64 // sizes counts for each state: the sets that have lost nothing
}

func (s *scan) newWalk() *walk {
	w := &walk{scan: s, states: s.states(), ways: binomials(s.cellSeats), sizes: s.mostSpared() + 1}
	w.now, w.next = make([]float64, len(w.states)*w.sizes), make([]float64, len(w.states)*w.sizes)
	return w
}

func (w *walk) of(counts []float64, i int) []float64 { return counts[i*w.sizes:][:w.sizes] }

// fatalFrom counts the fatal sets whose first cells are a given history.
func (w *walk) fatalFrom(start int) []float64 {
	first, ways := w.states[start], 1.0
	for _, dead := range first.cells {
		ways *= w.ways[dead]
	}
	clear(w.now)
	w.of(w.now, start)[first.dead] = ways

	fatal := make([]float64, w.sizes)
	byDead := make([]float64, (w.spare+1)*w.sizes) // now, summed by history.dead
	for cells := len(first.cells); cells < w.cells; cells++ {
		reached := min(w.sizes, (cells/w.window+1)*w.spare+1)
		clear(w.next)
		clear(byDead)
		for i, h := range w.states {
			counts := w.of(w.now, i)[:reached]
			addScaled(w.of(byDead, h.dead), counts, 1)
			for dead, to := range h.next {
				addScaled(w.of(w.next, int(to))[dead:], counts, w.ways[dead])
			}
		}
		w.now, w.next = w.next, w.now

		before := slices.Clone(fatal)
		for dead := 1; dead < min(len(w.ways), w.sizes); dead++ {
			addScaled(fatal[dead:], before, w.ways[dead])
			for earlier := max(0, w.spare+1-dead); earlier <= w.spare; earlier++ {
				addScaled(fatal[dead:], w.of(byDead, earlier), w.ways[dead])
			}
		}
	}
	for end := range w.states {
		if !w.joins(end, first) {
			addScaled(fatal, w.of(w.now, end), 1)
		}
	}
	return fatal
}

// joins reports whether the first cells can follow a state with nothing lost.
func (w *walk) joins(state int, first history) bool {
	for _, dead := range first.cells {
		next := w.states[state].next
		if int(dead) >= len(next) {
			return false
		}
		state = int(next[dead])
	}
	return true
}

// addScaled adds factor·from to to, as far as both go.
func addScaled(to, from []float64, factor float64) {
	from = from[:min(len(to), len(from))]
	to = to[:len(from)]
	for i, x := range from {
		to[i] += factor * x
	}
}
