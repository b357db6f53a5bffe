package history

import (
	"context"
	"encoding/binary"
	"errors"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/protocol"
	"github.com/rmastore/rmastore/internal/replica"
)

// A content is the blocks of a version. No byte of it is 0, except for the
// padding of a short last block.
type content struct {
	data    []byte
	starts  []int // of each block, and then the end
	length  int   // of data without the padding
	changed []replica.Range
	partial bool
}

func (c *content) blocks() uint64 { return uint64(len(c.starts) - 1) }

func (c *content) bytes(r replica.Range) []byte { return c.data[c.starts[r.First]:c.starts[r.End()]] }

func fill(random *rand.Rand, data []byte) {
	const nonzero = 0x0101010101010101
	for ; len(data) >= 8; data = data[8:] {
		binary.LittleEndian.PutUint64(data, random.Uint64()|nonzero)
	}
	for i := range data {
		data[i] = byte(random.Uint64()) | 1
	}
}

func newContent(random *rand.Rand, blockSize, bytes int) content {
	c := content{starts: []int{0}}
	longest := 1 + bytes/(1+random.IntN(20))
	for size := blockSize; c.length < bytes-1; c.starts = append(c.starts, c.length) {
		if blockSize == replica.VariableSize {
			size = random.IntN(longest+1) * min(random.IntN(6), 1)
		}
		c.length += size
	}
	c.data = make([]byte, c.length)
	if blockSize > 1 && c.length > 0 && random.IntN(4) == 0 {
		c.length -= 1 + random.IntN(blockSize-1)
	}
	fill(random, c.data[:c.length])
	return c
}

// edited returns c with a few runs of blocks changed.
func (c content) edited(random *rand.Rand) content {
	c.data, c.changed, c.partial = slices.Clone(c.data), nil, random.IntN(4) > 0
	for range random.IntN(3) {
		run := randomRun(random, c.blocks())
		run.Count = min(run.Count, 1+c.blocks()/8)
		c.changed = append(c.changed, run)
		fill(random, c.bytes(run))
	}
	clear(c.data[c.length:])
	return c
}

func randomRun(random *rand.Rand, blocks uint64) replica.Range {
	a, b := random.Uint64N(blocks+1), random.Uint64N(blocks+1)
	return replica.Range{First: min(a, b), Count: max(a, b) - min(a, b)}
}

// newAttempt makes up the next version of a store, and who submits which blocks.
func (r *rank) newAttempt(op Op) *version {
	model, base := r.stores[op.Store], r.newestVersion(op.Store)
	v := &version{store: model, order: len(model.attempts), author: r.team, given: make([][]replica.Range, len(r.team.workers))}
	v.placement = r.promise(model)
	v.legacies, model.attempts = []placement{v.placement}, append(model.attempts, v)
	if op.Bytes == 0 && base != nil {
		v.content = base.edited(r.random)
		if len(base.given) == len(v.given) && r.random.IntN(4) > 0 {
			v.given = base.given
			return v
		}
	} else {
		v.content = newContent(r.random, model.config.BlockSize, op.Bytes)
	}
	cuts := []uint64{0, v.blocks()}
	for range r.random.IntN(2 * len(v.given)) {
		cuts = append(cuts, r.random.Uint64N(v.blocks()+1))
	}
	slices.Sort(cuts)
	for i, end := range cuts[1:] {
		// Some parts are dealt out in rows, as the tiles of an array are.
		rank, width, turns := r.random.IntN(len(v.given)), end-cuts[i], 1
		if r.random.IntN(4) == 0 {
			width, turns = 1+width/(2+r.random.Uint64N(30)), 1+r.random.IntN(len(v.given))
		}
		for first, row := cuts[i], 0; first < end || row == 0; first, row = first+width, row+1 {
			to := (rank + row%turns) % len(v.given)
			v.given[to] = append(v.given[to], replica.Range{First: first, Count: min(width, end-first)})
		}
	}
	return v
}

// blocksOf returns a copy of what this rank submits.
func (r *rank) blocksOf(v *version, op Op) (blocks []replica.Blocks) {
	for _, run := range v.given[r.comm.Rank()] {
		b := replica.Blocks{First: run.First, Data: slices.Clone(v.bytes(run)), Partial: v.partial, Changed: v.changed}
		if run.End() == v.blocks() && run.Count > 0 && v.length < len(v.data) {
			b.Data, b.ShortLast = b.Data[:len(b.Data)-len(v.data)+v.length], true
		}
		if v.store.config.BlockSize == replica.VariableSize {
			b.Sizes = make([]int, run.Count)
			for i := range b.Sizes {
				b.Sizes[i] = len(v.bytes(replica.Range{First: run.First + uint64(i), Count: 1}))
			}
		}
		blocks = append(blocks, b)
	}
	switch {
	case op.Rank != r.id:
	case op.Twist == Refuses:
		blocks = append(blocks, replica.Blocks{Err: fault.Invalidf("no data")})
	case op.Twist == Omits:
		far := replica.Blocks{First: v.blocks() + 1, Data: make([]byte, max(v.store.config.BlockSize, 0))}
		if len(far.Data) == 0 {
			far.Sizes = []int{0}
		}
		blocks = append(blocks, far)
	}
	return blocks
}

// reuse overwrites a submit's data, as a caller may once it has that back.
func reuse(blocks []replica.Blocks) {
	for _, b := range blocks {
		clear(b.Data)
	}
}

// A pending is a submit that Start has begun on this rank.
type pending struct {
	*protocol.Pending
	version *version
	blocks  []replica.Blocks
}

func (r *rank) submit(ctx context.Context, op Op, allowed []error) (trouble bool) {
	v := once(r.point(), func() *version { return r.newAttempt(op) })
	store, blocks, before := r.handles[op.Store], r.blocksOf(v, op), r.newestVersion(op.Store)
	r.attempt = v
	var err error
	if op.Kind == Submit {
		var summary replica.Summary
		summary, err = store.Submit(ctx, blocks...)
		if r.attempt = nil; err == nil {
			r.submitted(v, summary)
		}
		reuse(blocks)
	} else {
		var p *protocol.Pending
		p, err = store.Start(ctx, blocks...)
		if r.attempt = nil; err == nil {
			r.outcome(nil)
			r.pending = &pending{p, v, blocks}
			var done bool
			if done, err = r.overlap(op); !r.ReportsDeaths && len(r.rendezvous()) > 0 || !done {
				return true
			}
			r.pending = nil
		}
	}
	// Parity cannot be built on bytes that are good nowhere.
	if err != nil && r.rotten && before != nil && before.parity.K > 0 && before.short(unreadable) && strings.Contains(err.Error(), "get no parity") {
		allowed = append(allowed, err)
	}
	trouble = r.outcome(err, allowed...)
	switch {
	case err == nil && (op.Twist == Refuses || op.Twist == Omits):
		r.failf("accepts blocks that rank %d %s", op.Rank, op.Twist)
	case err == nil:
		if owned, want := store.Owned(), ranges.Merge(slices.Clone(v.given[r.comm.Rank()])); !slices.Equal(owned, want) {
			r.failf("owns %v, having submitted %v", owned, want)
		}
		r.audit()
	case r.newestVersion(op.Store) != before:
		r.failf("has a new version after the error %v", err)
	}
	return trouble
}

// overlap is what a rank does while its submit is pending. It returns the outcome,
// unless it leaves the submit pending for a recovery.
func (r *rank) overlap(op Op) (done bool, err error) {
	r.enter(phaseWait)
	way := r.random.IntN(4)
	if way == 0 && r.ReportsDeaths && r.loadSome(Op{Store: op.Store}) {
		return false, nil
	}
	for way == 1 && !r.pending.Done() && len(r.undeclared()) == 0 {
		r.p.Sleep(50 * time.Microsecond)
	}
	if way == 2 && r.ReportsDeaths && len(r.comm.Failed()) > 0 {
		return false, nil
	}
	for patience, start := 20*time.Microsecond, r.cluster.Now(); r.cluster.Now() < start+deadline; patience *= 8 {
		ctx, cancel := r.p.WithTimeout(patience)
		done, err := r.finishPending(ctx)
		cancel()
		if done || !r.ReportsDeaths && len(r.undeclared()) > 0 && patience > time.Millisecond {
			return done, err
		}
	}
	r.failf("the submit does not end")
	return false, nil
}

func (r *rank) finishPending(ctx context.Context) (done bool, err error) {
	p := r.pending
	_, err = p.Wait(ctx)
	if ctx.Err() != nil && errors.Is(err, ctx.Err()) && !p.Done() {
		return false, err
	}
	summary, err := p.Wait(ctx)
	if err == nil {
		r.submitted(p.version, summary)
	}
	reuse(p.blocks)
	return true, err
}

func (r *rank) submitted(v *version, summary replica.Summary) {
	if r.newestVersion(v.store.index) != v || summary != v.summary {
		r.failf("the submit has returned %+v, which is not the newest version", summary)
	}
	if last := v.store.returned; !r.anyClosing() && (last == nil || last.order < v.order) {
		v.store.returned = v
	}
}
