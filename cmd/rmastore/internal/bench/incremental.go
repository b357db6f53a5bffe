package bench

import (
	"github.com/rmastore/rmastore/engine"
)

// warmUpSubmits brings both of a store's alternating extents to a steady state.
const warmUpSubmits = 2

// measureIncremental times submits in which 1% of the ranges are new.
func (r *run) measureIncremental() error {
	if !r.wants(partIncremental) {
		return nil
	}
	for _, op := range []Op{SubmitNamed, SubmitDetected} {
		config := r.config()
		config.DetectChanges = op == SubmitDetected
		if err := r.withStore(config, func(store *engine.Store) error { return r.measureEdits(store, op) }); err != nil {
			return err
		}
		r.rewrite()
	}
	return nil
}

// edits is the state of data that changes a few ranges at a time.
type edits struct {
	*run
	rangeBlocks, ranges, changed uint64
	editions                     map[uint64]uint64 // of the ranges that have changed
}

func (r *run) measureEdits(store *engine.Store, op Op) error {
	e := edits{run: r, rangeBlocks: uint64(r.report.RangeBytes / r.BlockBytes), editions: map[uint64]uint64{}}
	e.ranges = (uint64(r.Ranks)*r.blocksPerRank() + e.rangeBlocks - 1) / e.rangeBlocks
	e.changed = max((e.ranges+50)/100, 1)
	r.report.Incremental = &Incremental{Ranges: e.ranges, ChangedRanges: e.changed}

	var sentBefore, editedBytes uint64
	for round := range warmUpSubmits + r.Repeats {
		if round == warmUpSubmits {
			sentBefore, editedBytes = store.Stats().SentBytes, 0
		}
		blocks, edited := r.blocks(), e.edit(uint64(round))
		if op == SubmitNamed {
			blocks = blocks.Changed(edited...)
		}
		for _, run := range edited {
			editedBytes += r.bytesOf(run.Count)
		}
		ms, err := timeOn(r.comm, func() error {
			_, err := store.Submit(untimed, blocks)
			return err
		}, nil)
		if err != nil {
			return err
		}
		if round >= warmUpSubmits {
			r.record(theStore, op, ms)
		}
	}
	// A changed range is stored again with all its copies, or all the parity of its stripe.
	moved := traffic{all: uint64(r.replicas()) * editedBytes, remote: store.Stats().SentBytes - sentBefore}
	if err := r.account(r.comm, theStore, op, r.Repeats, moved); err != nil {
		return err
	}
	next := r.dataOf(r.me + 1)
	_, err := timeOn(r.comm, func() error { return store.Load(untimed, r.output, next) }, func() error { return e.consume(next) })
	return err
}

// part returns the blocks of a range that lie within others.
func (e edits) part(id uint64, within engine.Range) engine.Range {
	first, end := max(id*e.rangeBlocks, within.First), min((id+1)*e.rangeBlocks, within.End())
	return engine.Range{First: first, Count: end - min(first, end)}
}

// edit changes evenly spaced ranges, other ones in each round, and returns
// this rank's part of them.
func (e edits) edit(round uint64) (edited []engine.Range) {
	const stride = 7919 // a prime, so that rounds visit different ranks and holders
	mine, edition := e.dataOf(e.me), e.edition+1+round
	for i := range e.changed {
		id := (i*e.ranges/e.changed + round*stride) % e.ranges
		e.editions[id] = edition
		if part := e.part(id, mine); part.Count > 0 {
			fill(e.input[e.bytesOf(part.First-mine.First):][:e.bytesOf(part.Count)], e.bytesOf(part.First), edition)
			edited = append(edited, part)
		}
	}
	return edited
}

// consume checks that the output is the given blocks, with all their edits.
func (e edits) consume(blocks engine.Range) error {
	for id := blocks.First / e.rangeBlocks; id*e.rangeBlocks < blocks.End(); id++ {
		part := e.part(id, blocks)
		data := e.output[e.bytesOf(part.First-blocks.First):][:e.bytesOf(part.Count)]
		if err := consume(data, e.bytesOf(part.First), max(e.editions[id], e.edition)); err != nil {
			return err
		}
	}
	return nil
}
