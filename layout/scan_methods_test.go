package layout

import (
	"flag"
	"math"
	"testing"
)

var everyCode = flag.Bool("every-code", false, "compare the two methods for the risk of parity on every code with a small matrix")

// The methods share nothing but the list of states, and the first circle that
// counts as long is the hardest for the eigenvalue.
func TestLongCirclesAgreeWithCounting(t *testing.T) {
	budget := 1e6
	if *everyCode {
		budget = 5e6
	}
	compared, worst := 0, 0.0
	for width := 2; width <= maxWidth; width++ {
		for m := 1; m < width; m++ {
			for g := 1; g <= width; g++ {
				if width%g != 0 || !*everyCode && width > 8 && (width*m+g)%7 != 0 {
					continue
				}
				k := width / g
				s := &scan{window: k, cellSeats: g, spare: m}
				for s.cells = s.longWindows() * k; gcd(uint64(s.cells), uint64(k)) != 1; s.cells++ {
				}
				s.seats, s.ranks = s.cells*g, s.cells*g
				counting := s.histories(k) * s.histories(k-1) * float64(s.cells*s.mostSpared())
				if s.histories(k)*float64(k)*1000 > budget || g > 1 && counting > 10*budget {
					continue
				}
				fatal, expected := s.shortLoss(), 0.0
				for _, chance := range fatal {
					expected += 1 - chance
				}
				off := math.Abs(s.expectedFailures()/expected - 1)
				for f := m + 1; f <= s.seats; f += 1 + (f-m)/3 {
					off = max(off, math.Abs(s.lossProbability(f)/fatal[f]-1))
				}
				if compared, worst = compared+1, max(worst, off); !(off < 1e-11) {
					t.Errorf("%d+%d on %d ranks: off by %v", width-m, m, s.ranks, off)
				}
			}
		}
	}
	t.Logf("%d cases, off by %v at worst", compared, worst)
}

func TestTheCodesThatAreSaidToBeExactAre(t *testing.T) {
	for width := 2; width <= maxWidth; width++ {
		for m := 1; m < width; m++ {
			promised := m <= 3 || m == 4 && width <= 25 || width <= 13
			for seats := width; seats <= 26*width; seats++ {
				if (promised || seats%width == 0) && !newScan(seats, seats, Parity{width - m, m}).exact() {
					t.Errorf("%d+%d on %d ranks is not exact", width-m, m, seats)
				}
			}
		}
	}
}
