package recovery_test

import (
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rmastore/rmastore/internal/testkit/layouttest"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/recovery"
)

// model is the brute-force twin of Copies: it knows what is in every slot.
type model struct {
	*layout.Layout
	copies *recovery.Copies
	slots  map[recovery.Copy]uint64
	dead   map[int]bool
	// calls replays the history on another Copies.
	calls []func(*recovery.Copies)
}

func newModel(l *layout.Layout) *model {
	m := &model{Layout: l, copies: recovery.NewCopies(l), slots: map[recovery.Copy]uint64{}, dead: map[int]bool{}}
	for id := range l.Ranges() {
		for k := range l.Replicas() {
			rank, slot := l.Locate(id, k)
			m.slots[recovery.Copy{Rank: rank, Slot: slot}] = id
		}
	}
	return m
}

func (m *model) call(f func(*recovery.Copies)) {
	f(m.copies)
	m.calls = append(m.calls, f)
}

func (m *model) kill(rank int) {
	m.call(func(c *recovery.Copies) { c.Kill(rank) })
	m.dead[rank] = true
	for at := range m.slots {
		if at.Rank == rank {
			delete(m.slots, at)
		}
	}
}

func (m *model) replace(rank int) {
	m.kill(rank)
	m.call(func(c *recovery.Copies) { c.Replace(rank) })
	delete(m.dead, rank)
}

// byRange returns the ranks that hold each range.
func (m *model) byRange() [][]int {
	ranks := make([][]int, m.Ranges())
	for at, id := range m.slots {
		ranks[id] = append(ranks[id], at.Rank)
	}
	return ranks
}

func (m *model) holds(at recovery.Copy, id uint64) bool {
	got, ok := m.slots[at]
	return ok && got == id
}

func countDistinct(ranks []int, label func(int) int) int {
	labels := make([]int, len(ranks))
	for i, rank := range ranks {
		labels[i] = label(rank)
	}
	slices.Sort(labels)
	return len(slices.Compact(labels))
}

// repair carries out a repair slot by slot, and checks what it promises.
func (m *model) repair(t *rapid.T) {
	r, before := m.copies.PlanRepair(), m.byRange()
	var live []int
	added, annexSlots := map[recovery.Copy]uint64{}, uint64(0)
	for rank := range m.Ranks() {
		if !m.dead[rank] {
			live = append(live, rank)
		}
		for _, pull := range r.Pulls(rank) {
			_, old := m.slots[pull.To]
			_, twice := added[pull.To]
			if m.dead[rank] || pull.To.Rank != rank || old || twice || !m.holds(pull.From, pull.Range) {
				t.Fatalf("rank %d cannot make %+v", rank, pull)
			}
			near := func(holder int) bool { return m.Node(holder) == m.Node(rank) }
			if slices.ContainsFunc(before[pull.Range], near) && !near(pull.From.Rank) {
				t.Fatalf("%+v passes over a nearer copy among %v", pull, before[pull.Range])
			}
			if pull.To.Annex == r.Annex {
				annexSlots = max(annexSlots, pull.To.Slot+1)
			} else if id, _, ok := m.At(rank, pull.To.Slot); pull.To.Annex != 0 || !ok || id != pull.Range {
				t.Fatalf("%+v goes neither to annex %d nor to its slot in the layout", pull, r.Annex)
			}
			added[pull.To] = pull.Range
		}
	}
	if r.AnnexSlots != annexSlots || r.Copies != uint64(len(added)) {
		t.Fatalf("the repair says %d copies and %d slots, but has %d and %d", r.Copies, r.AnnexSlots, len(added), annexSlots)
	}
	m.copies.Apply(r)
	m.calls = append(m.calls, func(c *recovery.Copies) { c.Apply(c.PlanRepair()) })
	for at, id := range added {
		m.slots[at] = id
	}

	liveDomains := countDistinct(live, m.Domain)
	for id, now := range m.byRange() {
		was := before[id]
		if len(was) == 0 {
			continue
		}
		if want := min(m.Replicas(), len(live)); len(now) != want || countDistinct(now, func(rank int) int { return rank }) != want {
			t.Fatalf("range %d is on ranks %v, want %d different ones", id, now, want)
		}
		if want := min(countDistinct(was, m.Domain)+len(now)-len(was), liveDomains); countDistinct(now, m.Domain) != want {
			t.Fatalf("range %d went from ranks %v to %v, want %d domains", id, was, now, want)
		}
	}
}

// runsOf turns a set of blocks into sorted, merged runs.
func runsOf(set []bool) []layout.Range {
	var runs []layout.Range
	for b, in := range set {
		if in && b > 0 && set[b-1] {
			runs[len(runs)-1].Count++
		} else if in {
			runs = append(runs, layout.Range{First: uint64(b), Count: 1})
		}
	}
	return runs
}

func (m *model) checkState(t *rapid.T) {
	listed := map[recovery.Copy]uint64{}
	count := 0
	for rank := range m.Ranks() {
		for id, at := range m.copies.Held(rank) {
			if at.Rank != rank || !m.holds(at, id) {
				t.Fatalf("Held(%d) yields range %d at %+v", rank, id, at)
			}
			listed[at] = id
			count++
		}
	}
	if count != len(m.slots) || len(listed) != count {
		t.Fatalf("Held yields %d copies, %d of them distinct, want %d", count, len(listed), len(m.slots))
	}

	lost := make([]bool, m.Blocks())
	for id := range m.Ranges() {
		holders := m.copies.Holders(nil, id)
		for _, at := range holders {
			if got, ok := listed[at]; !ok || got != id {
				t.Fatalf("Holders(%d) = %+v", id, holders)
			}
			delete(listed, at)
		}
		for b := m.Span(id).First; b < m.Span(id).End(); b++ {
			lost[b] = len(holders) == 0
		}
	}
	if len(listed) > 0 {
		t.Fatalf("Holders misses %v", listed)
	}
	if got, want := m.copies.Lost(), runsOf(lost); !slices.Equal(got, want) {
		t.Fatalf("Lost = %v, want %v", got, want)
	}
}

// load plans a random request, and follows the gets block by block.
func (m *model) load(t *rapid.T, plan *recovery.Plan) {
	reader := rapid.IntRange(-1, m.Ranks()-1).Draw(t, "reader")
	var want []layout.Range
	var blocks []uint64
	next := uint64(0)
	for range rapid.IntRange(0, 4).Draw(t, "runs") {
		run := layout.Range{First: next}
		if rapid.Bool().Draw(t, "jump") {
			run.First = rapid.Uint64Range(0, m.Blocks()).Draw(t, "first")
		}
		run.Count = rapid.Uint64Range(0, m.Blocks()-run.First).Draw(t, "count")
		for b := run.First; b < run.End(); b++ {
			blocks = append(blocks, b)
		}
		want, next = append(want, run), run.End()
	}
	m.copies.Plan(plan, reader, want)

	holders, filled := m.byRange(), make([]bool, len(blocks))
	var last recovery.Get
	for n, get := range plan.Gets {
		if get.Blocks.Count == 0 || get.Blocks.First/m.RangeBlocks() != get.Range || get.Dest < last.Dest+last.Blocks.Count {
			t.Fatalf("%+v follows %+v", get, last)
		}
		joined := last.Copy
		joined.Slot += get.Range - last.Range
		if n > 0 && joined == get.Copy && last.Blocks.End() == get.Blocks.First && last.Dest+last.Blocks.Count == get.Dest {
			t.Fatalf("%+v should be part of %+v", get, last)
		}
		for i := range get.Blocks.Count {
			block, at := get.Blocks.First+i, get.Copy
			id := block / m.RangeBlocks()
			at.Slot += id - get.Range
			if blocks[get.Dest+i] != block || !m.holds(at, id) {
				t.Fatalf("%+v fetches wrong bytes for block %d", get, block)
			}
			onNode := func(rank int) bool { return reader >= 0 && m.Node(rank) == m.Node(reader) }
			if slices.Contains(holders[id], reader) && at.Rank != reader || slices.ContainsFunc(holders[id], onNode) && !onNode(at.Rank) {
				t.Fatalf("%+v passes over a nearer copy among %v", get, holders[id])
			}
			filled[get.Dest+i] = true
		}
		last = get
	}
	lost := make([]bool, m.Blocks())
	for i, block := range blocks {
		if lost[block] = len(holders[block/m.RangeBlocks()]) == 0; lost[block] == filled[i] {
			t.Fatalf("block %d: lost %t, fetched %t", block, lost[block], filled[i])
		}
	}
	if want := runsOf(lost); !slices.Equal(plan.Lost, want) {
		t.Fatalf("the plan loses %v, want %v", plan.Lost, want)
	}
}

// checkReplay does what a promoted spare does, and expects the same state.
func (m *model) checkReplay(t *rapid.T) {
	twin := recovery.NewCopies(m.Layout)
	for _, call := range m.calls {
		call(twin)
	}
	if !reflect.DeepEqual(twin, m.copies) {
		t.Fatal("the same calls gave another state")
	}
}

func TestHistoriesAgainstBruteForce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := newModel(layouttest.New(t, layouttest.Config(t)))
		anyRank := rapid.IntRange(0, m.Ranks()-1)
		var plan recovery.Plan
		for range rapid.IntRange(4, 16).Draw(t, "steps") {
			switch rapid.SampledFrom([]string{"kill", "replace", "abandon repair"}).Draw(t, "step") {
			case "kill":
				m.kill(anyRank.Draw(t, "rank"))
			case "replace":
				m.replace(anyRank.Draw(t, "rank"))
			case "abandon repair":
				m.copies.PlanRepair()
			}
			if rapid.Bool().Draw(t, "repair") {
				m.repair(t)
			}
			m.checkState(t)
			m.load(t, &plan)
		}
		m.checkReplay(t)
	})
}
