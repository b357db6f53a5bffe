// Package layouttest makes the layouts that the tests of layout and recovery share.
package layouttest

import (
	"errors"
	"flag"
	"slices"
	"strconv"

	"pgregory.net/rapid"

	"github.com/rmastore/rmastore/layout"
)

// Seed makes property tests repeatable, with so many cases each. Call it before
// flag.Parse, so that -rapid.seed and -rapid.checks can still override it.
func Seed(checks int) {
	if err := errors.Join(flag.Set("rapid.seed", "1"), flag.Set("rapid.checks", strconv.Itoa(checks))); err != nil {
		panic(err)
	}
}

// New returns the layout for c, or fails the test.
func New(t interface{ Fatal(...any) }, c layout.Config) *layout.Layout {
	l, err := layout.New(c)
	if err != nil {
		t.Fatal(err)
	}
	return l
}

// ByBlock returns the topology of ranks numbered node by node, with each node a
// failure domain.
func ByBlock(ranks, perNode int) layout.Topology {
	return topology(ranks, func(rank int) int { return rank / perNode })
}

// RoundRobin is like ByBlock for ranks dealt to so many nodes in turn.
func RoundRobin(ranks, nodes int) layout.Topology {
	return topology(ranks, func(rank int) int { return rank % nodes })
}

func topology(ranks int, nodeOf func(rank int) int) layout.Topology {
	node := make([]int, ranks)
	for rank := range node {
		node[rank] = nodeOf(rank)
	}
	return layout.Topology{Domain: node, Node: node}
}

// Config draws a valid configuration that is small enough for brute force.
func Config(t *rapid.T) layout.Config {
	ranks := rapid.IntRange(1, 14).Draw(t, "ranks")
	c := layout.Config{
		Ranks:      ranks,
		Replicas:   rapid.IntRange(0, min(ranks, 6)).Draw(t, "replicas"),
		Blocks:     rapid.OneOf(rapid.Uint64Range(0, 40), rapid.Uint64Range(300, 1200)).Draw(t, "blocks"),
		BlockSize:  rapid.IntRange(1, 8).Draw(t, "block size"),
		RangeBytes: rapid.IntRange(0, 40).Draw(t, "range bytes"),
		Placement:  rapid.SampledFrom([]layout.Placement{layout.Permuted, layout.Plain}).Draw(t, "placement"),
	}
	labels := func(name string) []int {
		n := rapid.IntRange(1, ranks).Draw(t, name+" parameter")
		switch rapid.IntRange(0, 3).Draw(t, name+" kind") {
		case 1:
			return ByBlock(ranks, n).Node
		case 2:
			return RoundRobin(ranks, n).Node
		case 3:
			return rapid.SliceOfN(rapid.IntRange(0, n-1), ranks, ranks).Draw(t, name)
		}
		return nil
	}
	c.Topology.Domain = labels("domain")
	if c.Topology.Node = slices.Clone(c.Topology.Domain); rapid.Bool().Draw(t, "other nodes") {
		c.Topology.Node = labels("node")
	}
	if rapid.Bool().Draw(t, "links") {
		ports := rapid.SliceOfN(rapid.SampledFrom([]float64{56, 100, 200}), 0, 2)
		c.Topology.Links = rapid.SliceOfN(ports, ranks, ranks).Draw(t, "rates")
	}
	return c
}

// ParityConfig is like Config, with a code in place of the replicas. Some have
// enough ranges for a home to have more stripes than repair has bands.
func ParityConfig(t *rapid.T) layout.Config {
	c := rapid.Custom(Config).Filter(func(c layout.Config) bool { return c.Ranks > 1 }).Draw(t, "config")
	width := rapid.IntRange(2, min(c.Ranks, 9)).Draw(t, "width")
	m := rapid.IntRange(1, min(width-1, 4)).Draw(t, "M")
	c.Replicas, c.Parity = 0, layout.Parity{K: width - m, M: m}
	if c.Ranks <= 6 && rapid.IntRange(0, 9).Draw(t, "many rows") == 9 {
		rows := rapid.SampledFrom([]int{64, 65, 128, 131}).Draw(t, "rows")
		c.RangeBytes, c.Blocks = 1, uint64(rows*c.Ranks*c.Parity.K-rapid.IntRange(0, 2*c.Parity.K).Draw(t, "fewer"))
	}
	return c
}
