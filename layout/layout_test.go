package layout_test

import (
	"fmt"
	"maps"
	"math"
	"math/big"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"

	"github.com/rmastore/rmastore/internal/testkit/layouttest"
	"github.com/rmastore/rmastore/layout"
)

func holders(l *layout.Layout, id uint64) []int {
	ranks := make([]int, l.Replicas())
	for k := range ranks {
		ranks[k], _ = l.Locate(id, k)
	}
	return ranks
}

func distinct(ranks []int, label func(int) int) int {
	seen := map[int]bool{}
	for _, rank := range ranks {
		seen[label(rank)] = true
	}
	return len(seen)
}

func TestSpansTileTheBlocks(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := layouttest.Config(t)
		l := layouttest.New(t, c)
		next := uint64(0)
		for id := range l.Ranges() {
			span := l.Span(id)
			if span.First != next || span.Count == 0 || span.Count != l.RangeBlocks() && id != l.Ranges()-1 {
				t.Fatalf("range %d is %v after block %d", id, span, next)
			}
			next = span.End()
		}
		if next != c.Blocks {
			t.Fatalf("the ranges end at block %d of %d", next, c.Blocks)
		}
	})
}

func TestAtInvertsLocateAndSharesAreEven(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		l := layouttest.New(t, layouttest.Config(t))
		type place struct {
			rank int
			slot uint64
		}
		type held struct {
			id   uint64
			copy int
		}
		at := map[place]held{}
		for k := range l.Replicas() {
			share := map[int]int{}
			for id := range l.Ranges() {
				rank, slot := l.Locate(id, k)
				if _, taken := at[place{rank, slot}]; taken || slot >= l.Slots() || rank < 0 || rank >= l.Ranks() {
					t.Fatalf("copy %d of range %d is in slot %d of rank %d", k, id, slot, rank)
				}
				at[place{rank, slot}] = held{id, k}
				share[rank]++
			}
			counts := slices.Sorted(maps.Values(share))
			if uint64(len(counts)) != min(l.Ranges(), uint64(l.Homes())) {
				t.Fatalf("copy %d is on %d ranks", k, len(counts))
			}
			if n := len(counts); n > 0 && (counts[n-1]-counts[0] > 1 || uint64(counts[n-1]*l.Replicas()) != l.Slots()) {
				t.Fatalf("shares of copy %d are %v, in %d slots", k, counts, l.Slots())
			}
		}
		for rank := -1; rank <= l.Ranks(); rank++ {
			for slot := range l.Slots() + 1 {
				want, wantOK := at[place{rank, slot}]
				if id, k, ok := l.At(rank, slot); ok != wantOK || (held{id, k}) != want {
					t.Fatalf("At(%d, %d) = %d, %d, %t, want %v, %t", rank, slot, id, k, ok, want, wantOK)
				}
			}
		}
	})
}

func TestCopiesAreAsFarApartAsTheDomainsAllow(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := layouttest.Config(t)
		l := layouttest.New(t, c)
		domainOf := func(int) int { return 0 }
		if c.Topology.Domain != nil {
			domainOf = func(rank int) int { return c.Topology.Domain[rank] }
		}
		sizes := map[int]int{}
		for rank := range c.Ranks {
			sizes[domainOf(rank)]++
		}
		want := min(l.Replicas(), len(sizes))
		if l.DomainSpread() != want {
			t.Fatalf("DomainSpread = %d, want %d", l.DomainSpread(), want)
		}
		for id := range l.Ranges() {
			ranks := holders(l, id)
			if distinct(ranks, func(rank int) int { return rank }) != l.Replicas() || distinct(ranks, domainOf) != want {
				t.Fatalf("range %d is on ranks %v", id, ranks)
			}
		}
		// A rank may be left out only if even shares would break the rule.
		counts := slices.Sorted(maps.Values(sizes))
		evenWorks := counts[len(counts)-1]*l.Replicas() <= c.Ranks
		if len(sizes) < l.Replicas() {
			evenWorks = counts[0]*l.Replicas() >= c.Ranks
		}
		if evenWorks != (l.Homes() == c.Ranks) {
			t.Fatalf("%d of %d ranks hold copies, in domains of %v", l.Homes(), c.Ranks, counts)
		}
	})
}

func TestPermutingAddsNoSetOfHolders(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		c := layouttest.Config(t)
		c.Blocks, c.RangeBytes = c.Blocks+uint64(c.Ranks), 1
		sets := func(p layout.Placement) map[string]bool {
			c.Placement = p
			l, found := layouttest.New(t, c), map[string]bool{}
			for id := range l.Ranges() {
				found[fmt.Sprint(holders(l, id))] = true
			}
			return found
		}
		if plain, permuted := sets(layout.Plain), sets(layout.Permuted); !maps.Equal(plain, permuted) {
			t.Fatalf("plain has %v, permuted %v", plain, permuted)
		}
	})
}

func TestHugeLayoutsFollowThePapersFormula(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := rapid.IntRange(1, math.MaxInt32).Draw(t, "ranks")
		r := rapid.IntRange(1, min(p, 9)).Draw(t, "replicas")
		n := math.MaxUint64>>rapid.IntRange(0, 62).Draw(t, "shift") - rapid.Uint64Range(0, 2).Draw(t, "less")
		n = min(n, math.MaxUint64-uint64(10*p)) // the arena must fit too
		x, k := rapid.Uint64Range(0, n-1).Draw(t, "range"), rapid.IntRange(0, r-1).Draw(t, "copy")
		if p < 2*r {
			n, x = n/16+1, x/16
		}
		for _, placement := range []layout.Placement{layout.Plain, layout.Permuted} {
			l := layouttest.New(t, layout.Config{Blocks: n, BlockSize: 1, RangeBytes: 1, Ranks: p, Replicas: r, Placement: placement})
			rank, slot := l.Locate(x, k)
			if id, copy, ok := l.At(rank, slot); id != x || copy != k || !ok {
				t.Fatalf("%v: At gives copy %d of range %d, %t", placement, copy, id, ok)
			}
			home := new(big.Int).SetUint64(x)
			home.Mul(home, big.NewInt(int64(p))).Quo(home, new(big.Int).SetUint64(n))
			if want := (int(home.Int64()) + k*p/r) % p; placement == layout.Plain && rank != want {
				t.Fatalf("rank %d, want %d", rank, want)
			}
		}
	})
}

func TestAnyRunOfRangesIsEvenOverEqualNodes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		nodes, perNode := rapid.IntRange(1, 12).Draw(t, "nodes"), rapid.IntRange(1, 6).Draw(t, "per node")
		topology := layouttest.ByBlock(nodes*perNode, perNode)
		if rapid.Bool().Draw(t, "round robin") {
			topology = layouttest.RoundRobin(nodes*perNode, nodes)
		}
		if rapid.Bool().Draw(t, "one domain") {
			topology.Domain = nil
		}
		l := layouttest.New(t, layout.Config{Blocks: 1000, BlockSize: 1, RangeBytes: 1, Ranks: nodes * perNode, Topology: topology})
		load := make([]int, nodes)
		for id := rapid.Uint64Range(0, 700).Draw(t, "first"); id < 1000; id++ {
			rank, _ := l.Locate(id, 0)
			if load[topology.Node[rank]]++; slices.Max(load)-slices.Min(load) > 1 {
				t.Fatalf("up to range %d the nodes have %v", id, load)
			}
		}
	})
}

func TestRacksKeepCopiesOffOneNode(t *testing.T) {
	topology := layouttest.RoundRobin(16, 4)
	topology.Domain = layouttest.RoundRobin(16, 2).Domain
	l := layouttest.New(t, layout.Config{Blocks: 64, BlockSize: 1, Ranks: 16, Topology: topology})
	for id := range l.Ranges() {
		if ranks := holders(l, id); distinct(ranks, l.Node) != 4 {
			t.Fatalf("range %d is on ranks %v", id, ranks)
		}
	}
}

func TestDefaults(t *testing.T) {
	for _, c := range []struct {
		blocks           uint64
		blockSize, ranks int
		rangeBlocks      uint64
		replicas         int
	}{
		{8 << 18, 64, 8, 4096, 4},
		{1 << 40, 24, 8, 10922, 4},
		{1 << 14, 64, 8, 128, 4},
		{3, 64, 3, 1, 3},
		{0, 64, 1, 1, 1},
		{1000, 1 << 20, 2, 1, 2},
	} {
		l := layouttest.New(t, layout.Config{Blocks: c.blocks, BlockSize: c.blockSize, Ranks: c.ranks})
		if l.RangeBlocks() != c.rangeBlocks || l.Replicas() != c.replicas {
			t.Errorf("%+v: got ranges of %d blocks and %d replicas", c, l.RangeBlocks(), l.Replicas())
		}
	}
}

func TestRates(t *testing.T) {
	l := layouttest.New(t, layout.Config{BlockSize: 1, Ranks: 4, Topology: layout.Topology{
		Node: []int{2, 1, 0, 2}, Links: [][]float64{{100, 100}, nil, {56}},
	}})
	for rank, want := range []float64{56, 56, 200, 56} {
		if got := l.Rate(rank); got != want {
			t.Errorf("rank %d has %v Gbit/s, want %v", rank, got, want)
		}
	}
}

func TestNewRefusesBadConfigs(t *testing.T) {
	for want, spoil := range map[string]func(*layout.Config){
		"0 ranks":              func(c *layout.Config) { c.Ranks = 0 },
		"block size 0":         func(c *layout.Config) { c.BlockSize = 0 },
		"-1 replicas":          func(c *layout.Config) { c.Replicas = -1 },
		"3 replicas":           func(c *layout.Config) { c.Replicas = 3 },
		"there are only 2":     func(c *layout.Config) { c.Replicas = 5 },
		"range size -1":        func(c *layout.Config) { c.RangeBytes = -1 },
		"placement 7":          func(c *layout.Config) { c.Placement = 7 },
		"bytes do not fit":     func(c *layout.Config) { c.Blocks = 1 << 61 },
		"one rank's share":     func(c *layout.Config) { c.Blocks = 1<<61 - 1 },
		"domain of 1 ranks":    func(c *layout.Config) { c.Topology.Domain = []int{0} },
		"rank 1 is in node 2":  func(c *layout.Config) { c.Topology.Node = []int{0, 2} },
		"is in domain -1":      func(c *layout.Config) { c.Topology.Domain = []int{0, -1} },
		"links of 1 nodes":     func(c *layout.Config) { c.Topology.Links = [][]float64{{100}} },
		"node 1 has a port of": func(c *layout.Config) { c.Topology.Links = [][]float64{{100}, {math.NaN()}} },
	} {
		c := layout.Config{Blocks: 10, BlockSize: 8, Ranks: 2}
		spoil(&c)
		if _, err := layout.New(c); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestProbeVisitsEveryRankOnce(t *testing.T) {
	for _, ranks := range []int{1, 2, 3, 16, 30, 97, 210, 2310} {
		l := layouttest.New(t, layout.Config{BlockSize: 1, Ranks: ranks})
		starts := map[[2]int]bool{}
		for key := range uint64(50) {
			order := slices.Collect(l.Probe(key))
			starts[[2]int{order[0], order[1%ranks]}] = true
			slices.Sort(order)
			if len(order) != ranks || len(slices.Compact(order)) != ranks || order[ranks-1] != ranks-1 {
				t.Fatalf("%d ranks, key %d: visits %v", ranks, key, order)
			}
		}
		if ranks > 90 && len(starts) < 48 {
			t.Errorf("%d ranks: 50 keys have only %d different sequences", ranks, len(starts))
		}
	}
}

func paperConfig() layout.Config {
	return layout.Config{Blocks: 24576 << 18, BlockSize: 64, Ranks: 24576, Topology: layouttest.ByBlock(24576, 48)}
}

func TestLookupsDoNotAllocate(t *testing.T) {
	l := layouttest.New(t, paperConfig())
	if n := testing.AllocsPerRun(10, func() { l.At(l.Locate(12345, 3)) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkNew(b *testing.B) {
	c := paperConfig()
	for b.Loop() {
		layouttest.New(b, c)
	}
}

func BenchmarkLocate(b *testing.B) {
	l := layouttest.New(b, paperConfig())
	for id := uint64(0); b.Loop(); id++ {
		l.Locate(id&(1<<20-1), 2)
	}
}
