package recovery_test

import (
	"maps"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rmastore/rmastore/internal/testkit/layouttest"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/recovery"
)

// stripeModel is a model with parity.
type stripeModel struct {
	*model
	stripes [][]uint64               // the ids of the stored ranges of each
	where   map[uint64]recovery.Copy // the inverse of slots
}

func newStripeModel(l *layout.Layout) *stripeModel {
	m := &stripeModel{model: newModel(l)}
	for stripe := uint64(0); stripe*uint64(l.Parity().K) < l.Ranges(); stripe++ {
		var ids []uint64
		for place := range l.Width() {
			if id, stored := l.InStripe(stripe, place); stored {
				rank, slot := l.Locate(id, 0)
				m.slots[recovery.Copy{Rank: rank, Slot: slot}], ids = id, append(ids, id)
			}
		}
		m.stripes = append(m.stripes, ids)
	}
	return m
}

func (m *stripeModel) index(t *rapid.T) {
	m.where = make(map[uint64]recovery.Copy, len(m.slots))
	for at, id := range m.slots {
		m.where[id] = at
	}
	if len(m.where) != len(m.slots) {
		t.Fatal("a range is held twice")
	}
}

// ranksOf returns the live holders of a stripe, and whether they give all of it.
func (m *stripeModel) ranksOf(stripe uint64) (ranks []int, whole bool) {
	for _, id := range m.stripes[stripe] {
		if at, ok := m.where[id]; ok {
			ranks = append(ranks, at.Rank)
		}
	}
	return ranks, len(m.stripes[stripe])-len(ranks) <= m.Parity().M
}

// fate says whether a range of data has a holder, and whether it can be had at all.
func (m *stripeModel) fate(id uint64) (held, kept bool) {
	if _, held = m.where[id]; !held {
		_, kept = m.ranksOf(id / uint64(m.Parity().K))
	}
	return held, held || kept
}

func (m *stripeModel) repair(t *rapid.T) {
	r, annexSlots := m.copies.PlanRepair(), uint64(0)
	added, liveIn := map[uint64][]int{}, map[int]int{}
	pulls := uint64(0)
	for rank := range m.Ranks() {
		if !m.dead[rank] {
			liveIn[m.Domain(rank)]++
		}
		for _, pull := range r.Pulls(rank) {
			stripe, _ := m.Stripe(pull.Range)
			_, taken := m.slots[pull.To]
			_, whole := m.ranksOf(stripe)
			if m.dead[rank] || pull.To.Rank != rank || pull.From.Rank != -1 || taken || !whole || !slices.Contains(m.stripes[stripe], pull.Range) {
				t.Fatalf("rank %d cannot make %+v", rank, pull)
			}
			if pull.To.Annex == r.Annex {
				annexSlots = max(annexSlots, pull.To.Slot+1)
			} else if id, _, ok := m.At(rank, pull.To.Slot); pull.To.Annex != 0 || !ok || id != pull.Range {
				t.Fatalf("%+v goes neither to annex %d nor to its slot in the layout", pull, r.Annex)
			}
			m.slots[pull.To], added[stripe] = pull.Range, append(added[stripe], rank)
			pulls++
		}
	}
	if r.AnnexSlots != annexSlots || r.Copies != pulls {
		t.Fatalf("the repair says %d ranges and %d slots, but has %d and %d", r.Copies, r.AnnexSlots, pulls, annexSlots)
	}
	m.copies.Apply(r)
	m.calls = append(m.calls, func(c *recovery.Copies) { c.Apply(c.PlanRepair()) })
	m.index(t)

	for stripe, ids := range m.stripes {
		ranks, whole := m.ranksOf(uint64(stripe))
		want := min(len(ids), m.Ranks()-len(m.dead))
		if whole && (len(ranks) != want || countDistinct(ranks, func(rank int) int { return rank }) != want) {
			t.Fatalf("stripe %d is on ranks %v, want %d different ones", stripe, ranks, want)
		}
		shares := map[int]int{}
		for _, rank := range ranks {
			shares[m.Domain(rank)]++
		}
		for _, rank := range added[uint64(stripe)] {
			for d, live := range liveIn {
				if shares[d] < live && shares[d]+1 < shares[m.Domain(rank)] {
					t.Fatalf("stripe %d is on ranks %v: the range on %d belongs in domain %d", stripe, ranks, rank, d)
				}
			}
		}
	}
}

func (m *stripeModel) checkState(t *rapid.T, reader int) {
	listed, count := map[recovery.Copy]uint64{}, 0
	for rank := range m.Ranks() {
		for id, at := range m.copies.Held(rank) {
			if listed[at], count = id, count+1; at.Rank != rank {
				t.Fatalf("Held(%d) yields %+v", rank, at)
			}
		}
	}
	if count != len(m.slots) || !maps.Equal(listed, m.slots) {
		t.Fatalf("Held yields %v, want %v", listed, m.slots)
	}

	lost := make([]bool, m.Blocks())
	var rebuildable []uint64
	for id := range m.Ranges() {
		held, kept := m.fate(id)
		if !held && kept {
			rebuildable = append(rebuildable, id)
		}
		for b := m.Span(id).First; b < m.Span(id).End(); b++ {
			lost[b] = !kept
		}
	}
	if got, want := m.copies.Lost(), runsOf(lost); !slices.Equal(got, want) {
		t.Fatalf("Lost = %v, want %v", got, want)
	}
	if got := m.copies.Rebuildable(); !slices.Equal(got, rebuildable) {
		t.Fatalf("Rebuildable = %v, want %v", got, rebuildable)
	}
	for _, ids := range m.stripes {
		for _, id := range ids {
			at, held := m.where[id]
			if got := m.copies.Holders(nil, id); len(got) > 1 || held != (len(got) == 1) || held && got[0] != at {
				t.Fatalf("Holders(%d) = %+v, want %+v, %t", id, got, at, held)
			}
		}
		m.checkSources(t, ids, ids[(reader+1)%len(ids)], reader)
	}
}

func (m *stripeModel) checkSources(t *rapid.T, ids []uint64, id uint64, reader int) {
	kept := recovery.Source{Range: 1 << 60}
	sources, need := m.copies.Sources([]recovery.Source{kept}, id, reader)
	if sources[0] != kept || need != len(ids)-m.Parity().M {
		t.Fatalf("Sources(%d) = %+v, %d", id, sources, need)
	}
	sources = sources[1:]
	others := 0
	for _, other := range ids {
		if at, held := m.where[other]; held && other != id {
			if others++; !slices.Contains(sources, recovery.Source{Copy: at, Range: other}) {
				t.Fatalf("Sources(%d) = %+v lacks range %d", id, sources, other)
			}
		}
	}
	distance := func(s recovery.Source) int {
		if s.Rank == reader {
			return 0
		} else if reader >= 0 && m.Node(s.Rank) == m.Node(reader) {
			return 1
		}
		return 2
	}
	if len(sources) != others || !slices.IsSortedFunc(sources, func(a, b recovery.Source) int { return distance(a) - distance(b) }) {
		t.Fatalf("Sources(%d) for rank %d = %+v", id, reader, sources)
	}
}

// load plans a random request, and accounts for it block by block.
func (m *stripeModel) load(t *rapid.T, plan *recovery.Plan, reader int) {
	var want, rebuilds []layout.Range
	var blocks []uint64
	lost, held := make([]bool, m.Blocks()), 0
	for range rapid.IntRange(0, 3).Draw(t, "runs") {
		run := layout.Range{First: rapid.Uint64Range(0, m.Blocks()).Draw(t, "first")}
		run.Count = m.Blocks() - run.First - rapid.Uint64Range(0, m.Blocks()-run.First).Draw(t, "short by")
		for b := run.First; b < run.End(); b++ {
			switch there, kept := m.fate(b / m.RangeBlocks()); {
			case there:
				held++
			case !kept:
				lost[b] = true
			case b == run.First || b%m.RangeBlocks() == 0:
				rebuilds = append(rebuilds, layout.Range{First: b, Count: 1})
			default:
				rebuilds[len(rebuilds)-1].Count++
			}
			blocks = append(blocks, b)
		}
		want = append(want, run)
	}
	m.copies.Plan(plan, reader, want)
	next := uint64(0)
	for _, get := range plan.Gets {
		for i := range get.Blocks.Count {
			block, at := get.Blocks.First+i, get.Copy
			at.Slot += block/m.RangeBlocks() - get.Range
			if held--; get.Dest < next || blocks[get.Dest+i] != block || !m.holds(at, block/m.RangeBlocks()) {
				t.Fatalf("%+v fetches wrong bytes for block %d", get, block)
			}
		}
		next = get.Dest + get.Blocks.Count
	}
	if held != 0 || !slices.Equal(plan.Rebuilds, rebuilds) || !slices.Equal(plan.Lost, runsOf(lost)) {
		t.Fatalf("the plan leaves out %d blocks, rebuilds %v and loses %v; want %v and %v", held, plan.Rebuilds, plan.Lost, rebuilds, runsOf(lost))
	}
}

func TestStripedHistoriesAgainstBruteForce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newStripeModel(layouttest.New(t, layouttest.ParityConfig(t)))
		var plan recovery.Plan
		for range rapid.IntRange(3, 12).Draw(t, "steps") {
			if rank := rapid.IntRange(0, m.Ranks()-1).Draw(t, "rank"); rapid.Bool().Draw(t, "replace") {
				m.replace(rank)
			} else {
				m.kill(rank)
			}
			m.index(t)
			if rapid.Bool().Draw(t, "repair") {
				m.repair(t)
			} else {
				m.copies.PlanRepair() // and drop it
			}
			reader := rapid.IntRange(-1, m.Ranks()-1).Draw(t, "reader")
			m.checkState(t, reader)
			m.load(t, &plan, reader)
		}
		m.checkReplay(t)
	})
}

func stripedLayout(t testing.TB, ranks, perNode int) *layout.Layout {
	return layouttest.New(t, layout.Config{
		Blocks: uint64(ranks) * rankBlocks, BlockSize: 64, Ranks: ranks, Parity: layout.Parity{K: 4, M: 2}, Topology: layouttest.ByBlock(ranks, perNode),
	})
}

// Three deaths lose the full stripes of the home, but leave the last its one range.
func TestAShortLastStripeIsRepairedWhenItsNeighboursAreLost(t *testing.T) {
	for _, rows := range []uint64{1, 2, 64, 65, 128, 640} {
		l := layouttest.New(t, layout.Config{Blocks: rows*12*4 - 3, BlockSize: 1, RangeBytes: 1, Ranks: 12, Parity: layout.Parity{K: 4, M: 2}})
		c, last := recovery.NewCopies(l), l.Ranges()-1
		home, _ := l.Home(last)
		for place := range 3 {
			c.Kill(l.Holder(home, place))
		}
		c.Apply(c.PlanRepair())
		if left := c.Rebuildable(); len(c.Holders(nil, last)) != 1 || len(left) > 0 {
			t.Errorf("%d rows: ranges %v still have no holder", rows, left)
		}
	}
}

func TestASpareRebuildsItsOwnSlotsFromAllOfTheStripe(t *testing.T) {
	for _, perNode := range []int{1, 3, 12} {
		l := stripedLayout(t, 12, perNode)
		c := recovery.NewCopies(l)
		c.Replace(3)
		r, served := c.PlanRepair(), map[int]int{}
		for _, pull := range r.Pulls(3) {
			sources, need := c.Sources(nil, pull.Range, 3)
			for _, s := range sources[:need] {
				if perNode == 12 || l.Node(s.Rank) != l.Node(3) {
					served[s.Rank]++
				}
			}
		}
		counts := slices.Sorted(maps.Values(served))
		if r.AnnexSlots != 0 || r.Copies != l.Slots() || len(counts) < 4 || counts[len(counts)-1]-counts[0] > 3 {
			t.Errorf("%d a node: rebuilds %d ranges with %d new slots, from %v", perNode, r.Copies, r.AnnexSlots, served)
		}
	}
}

func TestStripesDoNotAllocate(t *testing.T) {
	c := recovery.NewCopies(stripedLayout(t, 12, 2))
	c.Kill(1)
	c.Apply(c.PlanRepair())
	for _, rank := range []int{0, 2, 4, 5} {
		c.Kill(rank)
	}
	var plan recovery.Plan
	want := []layout.Range{{First: rankBlocks, Count: rankBlocks}, {First: 7, Count: 3 * rankBlocks}}
	sources := make([]recovery.Source, 0, 5)
	allocations := testing.AllocsPerRun(5, func() {
		c.Plan(&plan, 3, want)
		sources, _ = c.Sources(sources[:0], 5, 3)
	})
	if allocations != 0 || len(plan.Lost) < 2 || len(plan.Rebuilds) == 0 || len(sources) == 0 {
		t.Errorf("%v allocations, with %d runs lost, %d rebuilt and %d sources", allocations, len(plan.Lost), len(plan.Rebuilds), len(sources))
	}
}

// With 2^50 ranges, this ends only if nothing walks or tabulates them.
func TestCostDoesNotFollowTheStripes(t *testing.T) {
	l := layouttest.New(t, layout.Config{Blocks: 1<<50 - 1, BlockSize: 1, RangeBytes: 1, Ranks: 16, Parity: layout.Parity{K: 4, M: 2}})
	c := recovery.NewCopies(l)
	c.Kill(1)
	c.Kill(15)
	lost, r := c.Lost(), c.PlanRepair()
	c.Apply(r)
	if left := c.Rebuildable(); len(lost) > 0 || len(left) > 0 || r.Copies != 2*l.Slots() {
		t.Errorf("lost %v; rebuilt %d ranges, and left %v", lost, r.Copies, left)
	}
}

// BenchmarkPlanStripes is BenchmarkPlan's share with 4+2, sources included.
func BenchmarkPlanStripes(b *testing.B) {
	l := stripedLayout(b, 24576, 48)
	c, survivors, shares := killRun(l, 1000, 246)
	var plan recovery.Plan
	var sources []recovery.Source
	b.ReportAllocs()
	for i := 0; b.Loop(); i = (i + 7919) % len(survivors) {
		c.Plan(&plan, survivors[i], shares[i])
		for _, blocks := range plan.Rebuilds {
			sources, _ = c.Sources(sources[:0], blocks.First/l.RangeBlocks(), survivors[i])
		}
	}
}
