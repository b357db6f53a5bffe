package recovery_test

import (
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/layouttest"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/recovery"
)

func heldBy(c *recovery.Copies, rank int) (ranges int) {
	for range c.Held(rank) {
		ranges++
	}
	return ranges
}

func TestKillingOneByOneLosesNothingAndStaysBalanced(t *testing.T) {
	for seed := range uint64(20) {
		l := paperLayout(t, 16, 2, layouttest.ByBlock(16, 16))
		c, slots := recovery.NewCopies(l), l.Slots()
		for live := rand.New(rand.NewPCG(seed, 0)).Perm(16); len(live) > 1; {
			c.Kill(live[0])
			live = live[1:]
			r := c.PlanRepair()
			c.Apply(r)
			slots += r.AnnexSlots
			if lost := c.Lost(); len(lost) > 0 {
				t.Fatalf("seed %d, %d alive: lost %v", seed, len(live), lost)
			}
			even := float64(min(2, len(live))) * float64(l.Ranges()) / float64(len(live))
			for _, rank := range live {
				if held := float64(heldBy(c, rank)); held > 1.15*even || float64(slots) > 1.3*even {
					t.Fatalf("seed %d, %d alive: rank %d holds %v ranges in %d slots, against an even %v", seed, len(live), rank, held, slots, even)
				}
			}
		}
	}
}

func TestLosingANodeLosesNothing(t *testing.T) {
	for name, topology := range map[string]layout.Topology{
		"by block": layouttest.ByBlock(12, 4), "round robin": layouttest.RoundRobin(12, 3), "unequal": layouttest.ByBlock(12, 7),
	} {
		l := paperLayout(t, 12, 2, topology)
		c := recovery.NewCopies(l)
		for node := range slices.Max(topology.Node) { // all but the last
			for rank, on := range topology.Node {
				if on == node {
					c.Kill(rank)
				}
			}
			if lost := c.Lost(); len(lost) > 0 {
				t.Errorf("%s: node %d takes %v with it", name, node, lost)
			}
			c.Apply(c.PlanRepair())
		}
	}
}

func TestASpareRefillsItsOwnSlotsFromAllHolders(t *testing.T) {
	l := paperLayout(t, 8, 4, layout.Topology{})
	c := recovery.NewCopies(l)
	c.Kill(3)
	c.Replace(3)
	r := c.PlanRepair()
	if r.AnnexSlots != 0 || r.Copies != l.Slots() {
		t.Errorf("rebuilds %d copies with %d new slots, want %d with none", r.Copies, r.AnnexSlots, l.Slots())
	}
	from := make([]int, 8)
	for _, pull := range r.Pulls(3) {
		from[pull.From.Rank]++
	}
	if min(from[1], from[5], from[7]) != 85 {
		t.Errorf("pulls by source: %v", from)
	}
	c.Apply(r)
	if again := c.PlanRepair(); again.Copies != 0 || again.Annex != 2 {
		t.Errorf("the next repair has %d copies and annex %d", again.Copies, again.Annex)
	}
}

func TestApplySkipsRanksKilledSinceThePlan(t *testing.T) {
	c := recovery.NewCopies(paperLayout(t, 8, 4, layout.Topology{}))
	c.Kill(0)
	r := c.PlanRepair()
	if len(r.Pulls(1)) == 0 {
		t.Fatal("rank 1 has no part in the repair")
	}
	c.Replace(1)
	c.Apply(r)
	if held := heldBy(c, 1); held != 0 {
		t.Errorf("the spare is said to hold %d ranges", held)
	}
	if next := c.PlanRepair(); next.Copies != uint64(256+len(r.Pulls(1))) {
		t.Errorf("the next repair rebuilds %d copies", next.Copies)
	}
}

func TestApplyTwicePanics(t *testing.T) {
	c := recovery.NewCopies(paperLayout(t, 8, 4, layout.Topology{}))
	r := c.PlanRepair()
	c.Apply(r)
	defer func() {
		if recover() == nil {
			t.Error("no panic")
		}
	}()
	c.Apply(r)
}

// With 2^50 ranges, this ends only if nothing walks or tabulates them.
func TestCostDoesNotFollowTheData(t *testing.T) {
	l := layouttest.New(t, layout.Config{Blocks: 1 << 50, BlockSize: 1, RangeBytes: 1, Ranks: 16, Replicas: 2, Placement: layout.Plain})
	c := recovery.NewCopies(l)
	c.Kill(1)
	r := c.PlanRepair()
	c.Apply(r)
	if holders := c.Holders(nil, 1<<46+99); r.Copies != 1<<47 || len(holders) != 2 {
		t.Errorf("rebuilt %d copies; a range is at %v", r.Copies, holders)
	}
	c.Kill(0)
	c.Kill(8)
	if got, want := c.Lost(), []layout.Range{{First: 0, Count: 1 << 46}, {First: 8 << 46, Count: 1 << 46}}; !slices.Equal(got, want) {
		t.Errorf("lost %v, want %v", got, want)
	}
}

// TestSimulateThousandsOfRanks kills nodes and single ranks, with spares for
// some, until a tenth of the machine is gone. A table of every copy is the check.
func TestSimulateThousandsOfRanks(t *testing.T) {
	const ranks, perNode, replicas, seed = 4099, 16, 3, 7
	random := rand.New(rand.NewPCG(seed, 0))
	l := layouttest.New(t, layout.Config{
		Blocks: ranks * 20, BlockSize: 1, RangeBytes: 1, Ranks: ranks, Replicas: replicas, Topology: layouttest.ByBlock(ranks, perNode),
	})
	c := recovery.NewCopies(l)
	table := make([][]recovery.Copy, l.Ranges())
	for id := range l.Ranges() {
		for k := range replicas {
			rank, slot := l.Locate(id, k)
			table[id] = append(table[id], recovery.Copy{Rank: rank, Slot: slot})
		}
	}
	alive := slices.Repeat([]bool{true}, ranks)
	for round := range 30 {
		// Two domains at most, so that three copies must be enough.
		first, stray := random.IntN(ranks/perNode)*perNode, random.IntN(ranks)
		dies := func(rank int) bool { return rank == stray || first <= rank && rank < first+perNode }
		for rank := range ranks {
			if dies(rank) {
				c.Kill(rank)
				if alive[rank] = round%5 == 0; alive[rank] {
					c.Replace(rank)
				}
			}
		}
		for id := range table {
			table[id] = slices.DeleteFunc(table[id], func(at recovery.Copy) bool { return dies(at.Rank) })
		}

		r := c.PlanRepair()
		for rank := range ranks {
			for _, pull := range r.Pulls(rank) {
				if !alive[rank] || pull.From.Annex == r.Annex || !slices.Contains(table[pull.Range], pull.From) {
					t.Fatalf("seed %d, round %d: %+v", seed, round, pull)
				}
				table[pull.Range] = append(table[pull.Range], pull.To)
			}
		}
		c.Apply(r)
		if lost := c.Lost(); len(lost) > 0 || r.AnnexSlots > 2 {
			t.Fatalf("seed %d, round %d: lost %v, and adds %d slots a rank", seed, round, lost, r.AnnexSlots)
		}
	}

	held := make([]int, ranks)
	var plan recovery.Plan
	c.Plan(&plan, -1, []layout.Range{{Count: l.Blocks()}})
	for _, get := range plan.Gets {
		if !slices.Contains(table[get.Range], get.Copy) {
			t.Fatalf("seed %d: %+v reads no copy", seed, get)
		}
	}
	for id, copies := range table {
		var holders []int
		for _, at := range c.Holders(nil, uint64(id)) {
			if slices.Contains(copies, at) {
				holders = append(holders, at.Rank)
				held[at.Rank]++
			}
		}
		if len(copies) != replicas || countDistinct(holders, l.Domain) != replicas {
			t.Fatalf("seed %d: range %d is at %v, of which the planner knows %v", seed, id, copies, holders)
		}
	}
	if most := slices.Max(held); most > 70 {
		t.Errorf("seed %d: a rank holds %d ranges, where about 67 is even", seed, most)
	}
}

// BenchmarkPlanRepair plans the repair after one node of 512 has died.
func BenchmarkPlanRepair(b *testing.B) {
	c, _, _ := killRun(paperLayout(b, 24576, 4, layouttest.ByBlock(24576, 48)), 48, 48)
	for b.Loop() {
		c.PlanRepair()
	}
}

// BenchmarkRepairOfOnePercent plans and applies the repair of 64 MiB a rank after
// 246 ranks of 24,576 have died, each on another node.
func BenchmarkRepairOfOnePercent(b *testing.B) {
	const ranks = 24576
	l := layouttest.New(b, layout.Config{Blocks: ranks << 20, BlockSize: 64, Ranks: ranks, Topology: layouttest.ByBlock(ranks, 48)})
	for b.Loop() {
		c := recovery.NewCopies(l)
		for i := range 246 {
			c.Kill(97 * i)
		}
		c.Apply(c.PlanRepair())
	}
}
