package recovery_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/layouttest"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/recovery"
)

// rankBlocks is the paper's 16 MiB a rank, in blocks of 64 bytes.
const rankBlocks = 1 << 18

func paperLayout(t testing.TB, ranks, replicas int, topology layout.Topology) *layout.Layout {
	return layouttest.New(t, layout.Config{
		Blocks: uint64(ranks) * rankBlocks, BlockSize: 64, Ranks: ranks, Replicas: replicas, Topology: topology,
	})
}

// killRun kills consecutive ranks, and shares their blocks among the survivors.
func killRun(l *layout.Layout, first, count int) (c *recovery.Copies, survivors []int, shares [][]layout.Range) {
	c = recovery.NewCopies(l)
	var dead []int
	owned := make([][]layout.Range, l.Ranks())
	for rank := range owned {
		owned[rank] = []layout.Range{{First: uint64(rank) * rankBlocks, Count: rankBlocks}}
		if first <= rank && rank < first+count {
			c.Kill(rank)
			dead = append(dead, rank)
		} else {
			survivors = append(survivors, rank)
		}
	}
	return c, survivors, recovery.NewOwners(owned).Share(dead, survivors)
}

// served returns the blocks that each node sends to others after killRun.
func served(l *layout.Layout, first, count int) (byNode map[int]float64, total float64) {
	c, survivors, shares := killRun(l, first, count)
	byNode = map[int]float64{}
	for _, rank := range survivors {
		byNode[l.Node(rank)] = 0
	}
	var plan recovery.Plan
	for i, reader := range survivors {
		c.Plan(&plan, reader, shares[i])
		for _, get := range plan.Gets {
			if node := l.Node(get.Rank); node != l.Node(reader) {
				byNode[node] += float64(get.Blocks.Count)
				total += float64(get.Blocks.Count)
			}
		}
	}
	return byNode, total
}

func busiestLinkRatio(l *layout.Layout, first, count int) float64 {
	byNode, total := served(l, first, count)
	most := 0.0
	for _, blocks := range byNode {
		most = max(most, blocks)
	}
	return most * float64(len(byNode)) / total
}

func TestLinksAreEvenWhereverTheDeadAre(t *testing.T) {
	l := paperLayout(t, 24576, 4, layouttest.ByBlock(24576, 48))
	for first := 0; first < 24000; first += 1501 {
		if ratio := busiestLinkRatio(l, first, 246); ratio > 1.35 {
			t.Errorf("246 ranks from %d: the busiest link has %.3f of an even share", first, ratio)
		}
		if ratio := busiestLinkRatio(l, first/48*48, 48); ratio > 1.35 {
			t.Errorf("node %d: the busiest link has %.3f of an even share", first/48, ratio)
		}
	}
}

// One rank's 64 ranges have 256 holders, and hundreds of readers each.
func TestReadersOfOneRangeUseAllItsHolders(t *testing.T) {
	l := paperLayout(t, 24576, 4, layouttest.ByBlock(24576, 48))
	if ratio := busiestLinkRatio(l, 5000, 1); ratio > 2.7 {
		t.Errorf("the busiest link has %.2f of an even share, where 8/3 is possible", ratio)
	}
}

func TestFasterLinksServeMore(t *testing.T) {
	topology := layouttest.ByBlock(64*8, 8)
	topology.Links = slices.Concat(slices.Repeat([][]float64{{100}}, 32), slices.Repeat([][]float64{{100, 200}}, 32))
	l := paperLayout(t, 64*8, 4, topology)
	var plan recovery.Plan
	recovery.NewCopies(l).Plan(&plan, -1, []layout.Range{{First: 12345, Count: 100 * rankBlocks}})
	blocks := make([]float64, 64)
	for _, get := range plan.Gets {
		blocks[l.Node(get.Rank)] += float64(get.Blocks.Count)
	}
	for node, n := range blocks {
		if share := n / (100 * rankBlocks * l.Rate(node*8) / (32 * 400)); share < 0.9 || share > 1.1 {
			t.Errorf("node %d serves %.2f of what its rate calls for", node, share)
		}
	}
}

func TestHoldersOnOneNodeShareTheWork(t *testing.T) {
	l := paperLayout(t, 16, 4, layouttest.ByBlock(16, 16))
	c, _, _ := killRun(l, 3, 1)
	var plan recovery.Plan
	c.Plan(&plan, 0, []layout.Range{{Count: l.Blocks()}})
	gets := make([]int, 16)
	for _, get := range plan.Gets {
		gets[get.Rank]++
	}
	// Ranks 7, 11 and 15 hold the dead rank's 256 ranges.
	if most := slices.Max(gets[1:]); most > 86 {
		t.Errorf("gets by holder: %v", gets)
	}
}

func TestPlainLoadsARanksDataInOneGetFromEachHolderInTurn(t *testing.T) {
	l := layouttest.New(t, layout.Config{Blocks: 16 * rankBlocks, BlockSize: 64, Ranks: 16, Placement: layout.Plain})
	c := recovery.NewCopies(l)
	var plan recovery.Plan
	var sources []int
	for reader := 1; reader <= 3; reader++ {
		c.Plan(&plan, reader, []layout.Range{{Count: rankBlocks}})
		if len(plan.Gets) != 1 || slices.Contains(sources, plan.Gets[0].Rank) {
			t.Fatalf("reader %d gets %+v; others read from %v", reader, plan.Gets, sources)
		}
		sources = append(sources, plan.Gets[0].Rank)
	}
}

func TestSteadyStateDoesNotAllocate(t *testing.T) {
	l := paperLayout(t, 8, 2, layout.Topology{})
	c := recovery.NewCopies(l)
	c.Kill(1)
	c.Apply(c.PlanRepair())
	c.Kill(0)
	c.Kill(4)
	var plan recovery.Plan
	want := []layout.Range{{First: rankBlocks, Count: rankBlocks}, {First: 7, Count: 3 * rankBlocks}}
	holders := make([]recovery.Copy, 0, 2)
	allocations := testing.AllocsPerRun(5, func() {
		c.Plan(&plan, 2, want)
		holders = c.Holders(holders[:0], 1)
	})
	if allocations != 0 || len(plan.Lost) < 2 || len(holders) == 0 {
		t.Errorf("%v allocations, with %d runs lost and %d holders", allocations, len(plan.Lost), len(holders))
	}
}

// BenchmarkPlan plans one rank's load after 1% of 24,576 ranks have died.
func BenchmarkPlan(b *testing.B) {
	c, survivors, shares := killRun(paperLayout(b, 24576, 4, layouttest.ByBlock(24576, 48)), 1000, 246)
	var plan recovery.Plan
	b.Run("share", func(b *testing.B) {
		b.ReportAllocs()
		for i := 0; b.Loop(); i = (i + 7919) % len(survivors) {
			c.Plan(&plan, survivors[i], shares[i])
		}
	})
	for _, blocks := range []uint64{64, rankBlocks} {
		b.Run(fmt.Sprintf("%dKiB", blocks/16), func(b *testing.B) {
			b.ReportAllocs()
			for rank := uint64(0); b.Loop(); rank = (rank + 1) % 246 {
				c.Plan(&plan, 5, []layout.Range{{First: (1000 + rank) * rankBlocks, Count: blocks}})
			}
		})
	}
}
