package engine

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/layout"
)

func TestARangeThatChangesHandsAndComesBack(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		const whole = 32 << 10
		r.open(Config{BlockSize: 1, RangeBytes: whole, DetectChanges: true})
		for _, kept := range []uint64{whole, whole / 4, whole} {
			mine := r.blocks(1, all(kept))
			if kept < whole {
				mine = mine.Changed()
			}
			if r.id == 1 {
				mine = r.blocks(2, Range{First: kept, Count: whole - kept})
			}
			must(r.Submit(background, mine))(r)
		}
		r.expect(r.Store, 1, all(whole))
	})
}

// A sheet is one version in the model: its blocks, and who submits them. It is
// never changed once submitted.
type sheet struct {
	blocks [][]byte
	cuts   []int // run i is from cuts[i] to cuts[i+1]
	owners []int // by run
}

// A history makes the same random choices on every rank.
type history struct {
	*rand.Rand
	ranks  int
	config Config
	past   []sheet // the version numbered n is past[n-1]
}

func oneOf[T any](h *history, choices ...T) T { return choices[h.IntN(len(choices))] }

func newHistory(seed uint64, ranks int) *history {
	h := &history{Rand: rand.New(rand.NewPCG(seed, 10)), ranks: ranks}
	h.config = Config{
		BlockSize: oneOf(h, 24, 512, 1000, VariableSize), RangeBytes: oneOf(h, 4096, 10_000, 16384), Replicas: 1 + h.IntN(ranks),
		Keep: 1 + h.IntN(3), DetectChanges: h.IntN(4) > 0, NoChecksums: h.IntN(6) == 0, Placement: layout.Placement(h.IntN(2)),
	}
	return h
}

func (h *history) block(size int) []byte {
	block := make([]byte, size)
	for i := range block {
		block[i] = byte(h.Uint32())
	}
	return block
}

func (h *history) resize(s *sheet) {
	count := oneOf(h, 0, 1, 1+h.IntN(400), 40_000/max(h.config.BlockSize, 100), 40_000/max(h.config.BlockSize, 100))
	for s.blocks = s.blocks[:min(count, len(s.blocks))]; len(s.blocks) < count; {
		size := h.config.BlockSize
		if size == VariableSize {
			size = oneOf(h, 0, 8, h.IntN(300))
		}
		s.blocks = append(s.blocks, h.block(size))
	}
	s.cuts, s.owners = []int{0, count}, []int{h.IntN(h.ranks)}
}

// rewrite gives some blocks new bytes of the same length.
func (h *history) rewrite(blocks [][]byte) {
	for i, block := range blocks {
		blocks[i] = h.block(len(block))
	}
}

// next derives a version from the last by a few small steps, or goes back to an
// earlier one. Small steps matter: stale state shows only where most stays the same.
func (h *history) next() (s sheet) {
	if len(h.past) == 0 {
		h.resize(&s)
		return s
	}
	if h.IntN(3) == 0 {
		return h.past[max(0, len(h.past)-2-h.IntN(2))]
	}
	last := h.past[len(h.past)-1]
	s = sheet{slices.Clone(last.blocks), slices.Clone(last.cuts), slices.Clone(last.owners)}
	for range h.IntN(4) {
		run := h.IntN(len(s.owners))
		lo, hi := s.cuts[run], s.cuts[run+1]
		at := lo + h.IntN(hi-lo+1)
		switch step := h.IntN(20); {
		case step == 0:
			h.resize(&s)
		case step < 7: // the end of a run changes hands, and often content
			s.cuts, s.owners = slices.Insert(s.cuts, run+1, at), slices.Insert(s.owners, run+1, h.IntN(h.ranks))
			h.rewrite(s.blocks[at:oneOf(h, at, hi, hi)])
		case step < 10 && run > 0:
			s.cuts[run] = at
		case step < 12 && run > 0:
			s.cuts, s.owners = slices.Delete(s.cuts, run, run+1), slices.Delete(s.owners, run, run+1)
		case step < 14:
			s.owners[run] = h.IntN(h.ranks)
		case step < 16 && at < hi: // with varying lengths, this moves all that lies between
			s.blocks[lo], s.blocks[at] = s.blocks[at], s.blocks[lo]
		default:
			h.rewrite(s.blocks[at:min(hi, at+1+h.IntN(3))])
		}
	}
	return s
}

// runs returns what one rank submits of s. Some runs name their changes, truthfully.
func (h *history) runs(s sheet, me int) (mine []Blocks) {
	var before [][]byte
	if len(h.past) > 0 {
		before = h.past[len(h.past)-1].blocks
	}
	naming := h.IntN(3)
	for run, owner := range s.owners {
		lo, hi := s.cuts[run], s.cuts[run+1]
		b := Blocks{First: uint64(lo), Data: slices.Concat(s.blocks[lo:hi]...)}
		named := h.IntN(2) < naming
		if named {
			b = b.Changed()
		}
		for id := lo; id < hi; id++ {
			if h.config.BlockSize == VariableSize {
				b.Sizes = append(b.Sizes, len(s.blocks[id]))
			}
			if named && (id >= len(before) || !bytes.Equal(before[id], s.blocks[id])) {
				b = b.Changed(Range{First: uint64(id), Count: 1})
			}
		}
		if owner == me {
			mine = append(mine, b)
		}
	}
	return mine
}

// check compares every kept version with the model.
func (h *history) check(r *rank, where string) {
	r.Helper()
	oldest := max(0, len(h.past)-h.config.Keep)
	r.equal(where+": versions kept", len(r.Versions()), len(h.past)-oldest)
	if oldest > 0 {
		r.fails(r.At(uint64(oldest)).Load(background, nil), ErrVersionGone)
	}
	for i := oldest; i < len(h.past); i++ {
		store, want := r.At(uint64(i+1)), h.past[i].blocks
		got := must(LoadAppend(background, store, []byte(nil), all(uint64(len(want)))))(r)
		for id, size := range must(store.Sizes(background, all(uint64(len(want)))))(r) {
			if !bytes.Equal(got[:size], want[id]) {
				r.Fatalf("%s: block %d of version %d is wrong, with %+v", where, id, i+1, h.config)
			}
			got = got[size:]
		}
	}
}

func (h *history) step(r *rank, where string) {
	s := h.next()
	mine := h.runs(s, r.id)
	switch h.IntN(8) {
	case 0: // a submit that fails changes nothing
		_, err := r.Submit(background, append(mine, Blocks{First: uint64(len(s.blocks)) + 1, Data: make([]byte, 1)})...)
		r.fails(err, ErrInvalid)
		h.check(r, where)
		return
	case 1, 2:
		pending := must(r.Start(background, mine...))(r)
		h.check(r, where+", while pending")
		must(pending.Wait(background))(r)
	case 3: // the next collective call finishes it
		must(r.Start(background, mine...))(r)
		r.equal(where+": bad copies", must(r.Scrub(background))(r).Mended, uint64(0))
	default: // a context that can end makes a rank send messages where the others put
		ctx := background
		if h.IntN(2*h.ranks) == r.id {
			ctx = r.Context()
		}
		must(r.Submit(ctx, mine...))(r)
	}
	for _, b := range mine {
		clear(b.Data) // the store has no further use for it
	}
	h.past = append(h.past, s)
	h.check(r, where)
}

func TestStoreAgainstAModel(t *testing.T) {
	const ranks, seeds, steps = 3, 40, 16
	onRanks(t, mpitest.Job{Ranks: ranks, Timeout: 3 * time.Minute}, func(r *rank) {
		for seed := range uint64(seeds) {
			h := newHistory(seed, ranks)
			r.open(h.config)
			for step := range steps {
				h.step(r, fmt.Sprintf("seed %d, step %d", seed, step))
			}
		}
	})
}
