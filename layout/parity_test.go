package layout_test

import (
	"maps"
	"math"
	"math/bits"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rmastore/rmastore/internal/testkit/layouttest"
	"github.com/rmastore/rmastore/layout"
)

func TestStripesAreLocatedEvenlyAndAtInvertsThat(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := layouttest.ParityConfig(t)
		l, k := layouttest.New(t, c), uint64(c.Parity.K)
		if l.Replicas() != 1 || l.Width() != c.Parity.K+c.Parity.M || l.Parity() != c.Parity {
			t.Fatalf("%d replicas, width %d, parity %v", l.Replicas(), l.Width(), l.Parity())
		}
		at, ids := map[[2]uint64]uint64{}, map[uint64]bool{}
		rows := make([]uint64, l.Homes())
		for stripe := uint64(0); stripe*k < l.Ranges(); stripe++ {
			home, row := l.Home(stripe * k)
			if row != rows[home] {
				t.Fatalf("stripe %d is in row %d of a home that had %d", stripe, row, rows[home])
			}
			rows[home]++
			var ranks []int
			for place := range l.Width() {
				id, stored := l.InStripe(stripe, place)
				data := place < c.Parity.K
				if stored != (!data || id < l.Ranges()) || data && id != stripe*k+uint64(place) || !data && id < l.Ranges() || ids[id] {
					t.Fatalf("InStripe(%d, %d) = %d, %t", stripe, place, id, stored)
				}
				if ids[id] = true; !stored {
					continue
				}
				if s, p := l.Stripe(id); s != stripe || p != place {
					t.Fatalf("Stripe(%d) = %d, %d, want %d, %d", id, s, p, stripe, place)
				}
				rank, slot := l.Locate(id, 0)
				_, taken := at[[2]uint64{uint64(rank), slot}]
				if taken || slices.Contains(ranks, rank) || rank != l.Holder(home, place) || slot != uint64(place)*l.Rows()+row {
					t.Fatalf("range %d is in slot %d of rank %d; its stripe is on %v", id, slot, rank, ranks)
				}
				at[[2]uint64{uint64(rank), slot}], ranks = id, append(ranks, rank)
			}
		}
		if slices.Max(rows)-slices.Min(rows) > 1 || slices.Max(rows)*uint64(l.Width()) != l.Slots() {
			t.Fatalf("the homes have %v stripes, in %d slots", rows, l.Slots())
		}
		for rank := -1; rank <= l.Ranks(); rank++ {
			for slot := range l.Slots() + 1 {
				want, wantOK := at[[2]uint64{uint64(rank), slot}]
				if id, copy, ok := l.At(rank, slot); id != want || copy != 0 || ok != wantOK {
					t.Fatalf("At(%d, %d) = %d, %d, %t, want %d, %t", rank, slot, id, copy, ok, want, wantOK)
				}
			}
		}
	})
}

func TestHugeStripedLayoutsInvert(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		code := layout.Parity{K: rapid.IntRange(1, 24).Draw(t, "K"), M: rapid.IntRange(1, 8).Draw(t, "M")}
		l := layouttest.New(t, layout.Config{
			Blocks: rapid.Uint64Range(1, 1<<60).Draw(t, "blocks"), BlockSize: 1, RangeBytes: 1, Parity: code,
			Ranks: rapid.IntRange(32, math.MaxInt32).Draw(t, "ranks"), Placement: layout.Placement(rapid.IntRange(0, 1).Draw(t, "placement")),
		})
		stripe, _ := l.Stripe(rapid.Uint64Range(0, l.Ranges()-1).Draw(t, "range"))
		for place := range l.Width() {
			if id, stored := l.InStripe(stripe, place); stored {
				if got, _, ok := l.At(l.Locate(id, 0)); got != id || !ok {
					t.Fatalf("range %d comes back as %d, %t", id, got, ok)
				}
			}
		}
	})
}

func TestStripesAreAsFarApartAsTheDomainsAllow(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		sizes := rapid.SliceOfN(rapid.IntRange(1, 12), 1, 7).Draw(t, "sizes")
		if rapid.Bool().Draw(t, "equal") {
			sizes = slices.Repeat(sizes[:1], len(sizes))
		}
		var domain []int
		for d, size := range sizes {
			domain = append(domain, slices.Repeat([]int{d}, size)...)
		}
		if len(domain) < 2 {
			return
		}
		width := rapid.IntRange(2, min(len(domain), 14)).Draw(t, "width")
		m := rapid.IntRange(1, width-1).Draw(t, "M")
		l := layouttest.New(t, layout.Config{
			BlockSize: 1, Ranks: len(domain), Parity: layout.Parity{K: width - m, M: m},
			Topology: layout.Topology{Domain: rapid.Permutation(domain).Draw(t, "domains")},
		})

		most, spread, tolerance := 0, width, len(sizes)
		for home := range l.Homes() {
			shares := map[int]int{}
			for place := range width {
				shares[l.Domain(l.Holder(home, place))]++
			}
			most, spread = max(most, slices.Max(slices.Collect(maps.Values(shares)))), min(spread, len(shares))
			for dead := range uint(1) << len(sizes) {
				lost := 0
				for d := range sizes {
					lost += shares[d] * int(dead>>d&1)
				}
				if lost > m {
					tolerance = min(tolerance, bits.OnesCount(dead)-1)
				}
			}
		}
		if l.DomainSpread() != spread || l.DomainTolerance() != tolerance {
			t.Fatalf("spread %d and tolerance %d, want %d and %d", l.DomainSpread(), l.DomainTolerance(), spread, tolerance)
		}

		// No placement at all can do better than to deal a stripe to the domains in turn.
		best := 0
		for dealt := 0; dealt < width; best++ {
			for _, size := range sizes {
				dealt += min(1, max(0, size-best))
			}
		}
		evenWorks := slices.Max(sizes)*width <= best*len(domain)
		if best <= m && most != best || (best > m || evenWorks) != (l.Homes() == l.Ranks()) {
			t.Fatalf("a domain has %d of a stripe where %d is possible, and %d of %d ranks hold any", most, best, l.Homes(), l.Ranks())
		}
	})
}

func TestParityAsText(t *testing.T) {
	for text, want := range map[string]string{"4+2": "4+2", " 16 + 16\n": "16+16", "01+1": "1+1", "": "", " ": ""} {
		p := layout.Parity{K: 9, M: 9}
		err := p.UnmarshalText([]byte(text))
		if got, _ := p.MarshalText(); err != nil || string(got) != want {
			t.Errorf("%q reads as %q, %v", text, got, err)
		}
	}
	for _, text := range []string{"4", "4+", "+2", "0+0", "4+0", "0+2", "-4+2", "4+2+1", "4,2", "31+2", "4294967300+2"} {
		p := layout.Parity{K: 9, M: 9}
		if err := p.UnmarshalText([]byte(text)); err == nil || p.K != 9 {
			t.Errorf("%q reads as %v, %v", text, p, err)
		}
	}
}

func TestNewRefusesBadParity(t *testing.T) {
	for want, c := range map[string]layout.Config{
		"needs 6 ranks, but there are only 5": {Ranks: 5, Parity: layout.Parity{K: 4, M: 2}},
		"want only one of them":               {Ranks: 8, Replicas: 2, Parity: layout.Parity{K: 4, M: 2}},
		"at least 1+1":                        {Ranks: 8, Parity: layout.Parity{M: 2}},
		"at most 32":                          {Ranks: 64, Parity: layout.Parity{K: math.MaxInt, M: math.MaxInt}},
		"cannot be counted":                   {Ranks: 8, Blocks: math.MaxUint64, RangeBytes: 1, Parity: layout.Parity{K: 4, M: 2}},
	} {
		c.BlockSize = 1
		if _, err := layout.New(c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}
