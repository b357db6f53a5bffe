package layout

import (
	"math"
	"math/cmplx"
)

// If each rank is dead with chance x, the chance to be whole is the trace of the
// n-th power of the transfer matrix. On a long circle that is μ(x)^n, where μ is the
// largest eigenvalue. Where a window is one cell, it is so on any circle.

// A chain finds that eigenvalue, also for a complex x.
type chain struct {
	*scan
	states    []history
	ways      []float64 // in which a cell has so many dead
	now, next []complex128
}

func (s *scan) newChain() *chain {
	states := s.states()
	return &chain{s, states, binomials(s.cellSeats), make([]complex128, len(states)), make([]complex128, len(states))}
}

func (c *chain) whole(x float64) float64 { return math.Exp(real(c.logWhole(complex(x, 0), 0))) }

// logWhole returns n·log μ(x), by power iteration. It measures 1-μ, the share that
// each cell loses, since μ itself may be 1 to more digits than a float64 has.
// The caller will scale μ^n by e^weight, so a small weight needs fewer digits.
func (c *chain) logWhole(x complex128, weight float64) complex128 {
	const maxWindows = 40
	chance := make([]complex128, c.cellSeats+1) // that a cell has so many dead
	for dead := range chance {
		chance[dead] = complex(c.ways[dead], 0)
		for seat := range c.cellSeats {
			if seat < dead {
				chance[dead] *= x
			} else {
				chance[dead] *= 1 - x
			}
		}
	}
	fatal := make([]complex128, c.spare+1) // that it loses data, by history.dead
	for earlier := range fatal {
		for _, p := range chance[min(len(chance), c.spare+1-earlier):] {
			fatal[earlier] += p
		}
	}

	clear(c.now)
	c.now[0] = 1
	var estimate, late complex128
	for windows := range maxWindows {
		// The estimates swing with the period of a window, so all of one must agree.
		last, doubt := estimate, 0.0
		for range c.window {
			estimate = c.step(chance, fatal) * complex(float64(c.cells), 0)
			doubt = max(doubt, cmplx.Abs(estimate-last))
			if windows >= maxWindows/2 {
				late += estimate
			}
		}
		if doubt*math.Exp(min(0, weight+real(estimate)+doubt)) <= 1e-12*min(cmplx.Abs(estimate), 10) && windows > 0 {
			return estimate
		}
	}
	// Another eigenvalue is about as large, so both are negligible, and the mean
	// rate will do.
	return late / complex(float64(c.window*maxWindows/2), 0)
}

// step adds a cell, and returns the logarithm of the share that is still whole.
func (c *chain) step(chance, fatal []complex128) complex128 {
	var byDead [maxWidth]complex128
	clear(c.next)
	for i, share := range c.now {
		h := &c.states[i]
		byDead[h.dead] += share
		for dead, to := range h.next {
			c.next[to] += share * chance[dead]
		}
	}
	c.now, c.next = c.next, c.now
	var all, lost, kept complex128
	for earlier, p := range fatal {
		all += byDead[earlier]
		lost += byDead[earlier] * p
		for _, q := range chance[:min(len(chance), c.spare+1-earlier)] {
			kept += byDead[earlier] * q
		}
	}
	if size := cmplx.Abs(kept); size < 1e-50 || size > 1e50 {
		for i := range c.now {
			c.now[i] /= kept
		}
	}
	if cmplx.Abs(lost/all) < 0.5 {
		return log1p(-lost / all)
	}
	return cmplx.Log(kept / all)
}

// longLoss returns the chance of loss after exactly f deaths.
//
// Let each rank be dead with chance x, and mark each death with z. The chance of f
// deaths and a loss is then the coefficient of z^f in a^p·(1 - μ(xz/a)^n), where
// a = 1-x+xz. A mean over points of the unit circle gives it, plus the coefficients
// that are as far away as there are points. Any x will do; this one makes the
// coefficient one of the largest, so that little cancels and those others vanish.
func (s *scan) longLoss(f int) float64 {
	const negligible = -44 // as a logarithm
	x := float64(f-s.spare) / float64(s.ranks-s.spare)
	points := int(10*math.Sqrt(float64(s.ranks)*x*(1-x)))/2*2 + 2*s.spare + 33 // odd, so that a is never 0
	c, total := s.newChain(), 0.0
	for i := 0; i <= points/2; i++ {
		angle := 2 * math.Pi * float64(i) / float64(points)
		moved := complex(x, 0) * expm1(complex(0, angle)) // a-1
		logAll := complex(float64(s.ranks), 0)*log1p(moved) - complex(0, float64(f)*angle)
		logWhole := c.logWhole((complex(x, 0)+moved)/(1+moved), real(logAll))
		if real(logAll) < negligible && real(logAll+logWhole) < negligible {
			break
		}
		if i == 0 && real(logWhole) < negligible {
			return 1 // A loss is certain with fewer deaths.
		}
		term := cmplx.Exp(logAll) - cmplx.Exp(logAll+logWhole)
		if cmplx.Abs(logWhole) < 1 {
			term = -cmplx.Exp(logAll) * expm1(logWhole)
		}
		total += float64(min(i+1, 2)) * real(term) // with its conjugate
	}
	return total / float64(points) / binomialChance(s.ranks, f, x)
}

// binomialChance returns the chance that f of p ranks are dead, if each is with
// chance x. It sums the ratios of the others to it, which loses no digits.
func binomialChance(p, f int, x float64) float64 {
	odds, total := x/(1-x), 1.0
	for dead, ratio := f, 1.0; dead < p && ratio > 1e-18*total; dead++ {
		ratio *= odds * float64(p-dead) / float64(dead+1)
		total += ratio
	}
	for dead, ratio := f, 1.0; dead > 0 && ratio > 1e-18*total; dead-- {
		ratio *= float64(dead) / float64(p-dead+1) / odds
		total += ratio
	}
	return 1 / total
}

// log1p returns log(1+z), with all its digits for a small z.
func log1p(z complex128) complex128 {
	if cmplx.Abs(z) > 0.5 {
		return cmplx.Log(1 + z)
	}
	x, y := real(z), imag(z)
	return complex(math.Log1p(x*(2+x)+y*y)/2, math.Atan2(y, 1+x))
}

// expm1 returns exp(z)-1, likewise.
func expm1(z complex128) complex128 {
	sin, cos := math.Sincos(imag(z))
	half := math.Sin(imag(z) / 2)
	return complex(math.Expm1(real(z))*cos-2*half*half, math.Exp(real(z))*sin)
}
