package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/spill"
	"github.com/rmastore/rmastore/recovery"
)

// keptSpills is how many stay on disk: the newest, and one in case that is damaged.
const keptSpills = 2

// A spillTask is this rank's part of a spill, being written by a goroutine.
type spillTask struct {
	version *version
	spill   spill.Version
	done    chan struct{}
	err     error
}

// Spill starts writing the newest version, or that of [Store.At], to
// Config.SpillDir, and returns while that goes on in the background. It is
// collective, and first does a [Store.Flush] of the spill before.
//
// Once the spill is complete, loads of that version fall back to it, and a new
// job can [Store.Restore] it. A submit that needs the version's memory waits
// for the writing to end. The newest two spills are kept.
func (s *Store) Spill(ctx context.Context) error {
	g := s.g
	return g.collective(ctx, func(c call) error {
		if err := s.flush(c); err != nil {
			return err
		}
		v, err := s.current()
		if s.config.SpillDir == "" {
			err = invalidf("Spill needs Config.SpillDir")
		}
		var number uint64
		if err == nil {
			number = v.Number
		}
		all, err := g.meet(c, forSpill, s.state, err, number)
		if err == nil && slices.ContainsFunc(all, func(w []uint64) bool { return w[0] != number }) {
			err = invalidf("the ranks asked to spill different versions")
		}
		if err := g.vote(c, err); err != nil || v.layout == nil {
			return err
		}
		return s.startSpill(c, v)
	})
}

func (s *Store) startSpill(c call, v *version) error {
	g, dir := s.g, s.config.SpillDir
	task := &spillTask{version: v, done: make(chan struct{}), spill: spill.Version{
		Number: v.Number, ID: v.ID, Blocks: v.Blocks, BlockSize: max(v.BlockSize, 0),
		Bytes: v.StreamBytes, Length: v.Bytes, Parts: len(g.workers),
	}}
	// One rank looks for an earlier spill of this version, and clears away an unfinished one.
	var sealed uint64
	if g.control.Rank() == 0 {
		if r, err := spill.Open(dir, task.spill); err == nil {
			sealed, _ = 1, r.Close()
		} else {
			_ = spill.Abandon(dir, task.spill) // if it is in the way, writing will say so
		}
	}
	all, err := g.meet(c, forSpill, s.state, nil, sealed)
	if err := g.vote(c, err); err != nil || all[0][0] != 0 {
		return err
	}
	if lost := v.copies.Lost(); len(lost) > 0 {
		if v.BlockSize == VariableSize {
			return errors.New("cannot spill a version that has lost data")
		}
		return fmt.Errorf("cannot spill: %w", &LostError{Ranges: lost})
	}
	ids, slots := v.firstCopies(g.arena)
	part := g.control.Rank()
	go func() {
		defer close(task.done)
		task.err = diskError(task.spill.Number, task.write(dir, part, ids, slots))
	}()
	s.spill = task
	return nil
}

// firstCopies returns the ranges of which this rank is the first holder, in
// order, and their slots.
func (v *version) firstCopies(a *arena) (ids []uint64, slots map[uint64][]byte) {
	slots = map[uint64][]byte{}
	if v.rank < 0 {
		return nil, slots
	}
	var holders []recovery.Copy
	for id, held := range v.copies.Held(v.rank) {
		if holders = v.copies.Holders(holders[:0], id); holders[0] == held {
			ids, slots[id] = append(ids, id), v.slot(a, v.address(held))
		}
	}
	slices.Sort(ids)
	return ids, slots
}

// write reads only what never changes in the version, so it needs no lock.
func (t *spillTask) write(dir string, part int, ids []uint64, slots map[uint64][]byte) error {
	v := t.version
	extents := make([]spill.Extent, len(ids))
	for i, id := range ids {
		if !v.intact(id, slots[id]) {
			return fmt.Errorf("this rank's copy of the bytes from %d is corrupt: Scrub, then spill again", id*v.rangeBytes)
		}
		extents[i] = spill.Extent{Offset: id * v.rangeBytes, Data: slots[id][:v.bytesOf(id)]}
	}
	if err := spill.WritePart(context.Background(), dir, t.spill, part, extents); err != nil {
		return err
	}
	_, err := t.seal(dir)
	return err
}

func (t *spillTask) seal(dir string) (sealed bool, err error) {
	if sealed, err = spill.Seal(dir, t.spill); !sealed {
		return false, err
	}
	return true, spill.Prune(dir, keptSpills)
}

// Flush waits until the spill that [Store.Spill] started is complete on disk,
// or says why it is not. It is collective. A failed spill harms no earlier one.
func (s *Store) Flush(ctx context.Context) error { return s.g.collective(ctx, s.flush) }

func (s *Store) flush(c call) error {
	g, task, dir := s.g, s.spill, s.config.SpillDir
	var writing uint64
	if task != nil {
		writing = 1
	}
	all, err := g.meet(c, forFlush, s.state, nil, writing)
	if err := g.vote(c, err); err != nil {
		return err
	}
	// A spare promoted since the spill began knows nothing of it.
	first := slices.IndexFunc(all, func(w []uint64) bool { return w[0] != 0 })
	if first < 0 {
		return nil
	}
	sealer := first == g.control.Rank()
	if err = g.vote(c, s.finishSpill(c)); err == nil {
		if sealer {
			err = task.confirm(dir)
		}
		err = g.vote(c, err)
	}
	if sealer && errors.Is(err, ErrDisk) {
		_ = spill.Abandon(dir, task.spill) // only to give the space back
	}
	if err == nil || errors.Is(err, ErrDisk) {
		s.spill = nil
	}
	return err
}

// confirm seals the spill once all its writers are done: on a network file
// system the last of them may not have seen every part.
func (t *spillTask) confirm(dir string) error {
	sealed, err := t.seal(dir)
	if err == nil && !sealed {
		err = errors.New("a part is missing: its rank died, or the ranks do not share the directory")
	}
	return diskError(t.spill.Number, err)
}

func diskError(version uint64, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: spill of version %d: %w", ErrDisk, version, err)
}

// finishSpill waits for this rank's part of the spill and returns its error.
func (s *state) finishSpill(c call) error {
	if s.spill == nil {
		return nil
	}
	select {
	case <-s.spill.done:
		return s.spill.err
	case <-c.ctx.Done():
		return c.ctx.Err()
	}
}

// awaitSpillOf waits until no spill is reading v. Its outcome is left for Flush.
func (s *state) awaitSpillOf(c call, v *version) error {
	if s.spill != nil && s.spill.version == v {
		_ = s.finishSpill(c)
	}
	return c.ctx.Err()
}

// lastSpill returns the highest version number in dir, sealed or not.
func lastSpill(dir string) uint64 {
	if dir == "" {
		return 0
	}
	entries, _ := spill.List(dir) // an unusable directory is for Spill to report
	if len(entries) == 0 {
		return 0
	}
	return entries[0].Number
}
