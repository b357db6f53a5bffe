package protocol

import (
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/errwire"
	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/spill"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// keptSpills is how many stay on disk: the newest, and one in case that is damaged.
const keptSpills = 2

var (
	errWriterDied = errors.New("a part is missing: its rank died")
	// errUnreadable marks a spill that may well be good, and so must not be passed over.
	errUnreadable = errors.New("make it readable, or move it away to do without it")
)

func init() { errwire.RegisterValues("protocol", errWriterDied, errUnreadable) }

// A spillTask is this rank's part of a spill, being written in the background.
type spillTask struct {
	fabric.Task
	version *replica.Version
	writers []int
	dir     string
	spill   spill.Version
}

// Spill starts writing this handle's version to disk, having flushed the spill before.
func (s *Store) Spill(ctx context.Context) error {
	return s.g.collective(ctx, func(c call) error {
		// The program has heard of the death already, and now needs a spill most.
		if err := flush(c, s.catalogue); err != nil && !errors.Is(err, errWriterDied) {
			return err
		}
		v, err := s.current()
		if s.config.SpillDir == "" {
			err = fault.Invalidf("Spill needs Config.SpillDir")
		}
		var number uint64
		if err == nil {
			number = v.Number
		}
		if err == nil && v.InMemory() {
			err = hold(c.group, s.catalogue)
		}
		if err == nil && c.control.Rank() == 0 {
			err = checkNumbering(s.catalogue)
		}
		all, err := confer(c, forSpill, s.catalogue, err, spanOf(number))
		if err == nil && !all.agreed() {
			err = fault.Invalidf("the ranks asked to spill different versions")
		}
		if err := c.vote(err); err != nil || !v.InMemory() {
			return err
		}
		return startSpill(c, s.catalogue, v)
	})
}

func startSpill(c call, s *catalogue, v *replica.Version) error {
	task := &spillTask{version: v, writers: slices.Clone(c.workers), dir: s.spillDir(), spill: spill.Version{
		Number: v.Number, ID: v.ID, Blocks: v.Blocks, BlockSize: max(v.BlockSize, 0),
		Bytes: v.StreamBytes, Length: v.Bytes, Parts: len(c.workers),
	}}
	rank := c.control.Rank()
	sealed, err := confer(c, forSpill, s, nil, wordOf(rank == 0 && task.sealedBefore()))
	if err := c.vote(err); err != nil || sealed != 0 {
		return err
	}
	if lost := v.Lost(); len(lost) > 0 {
		if v.BlockSize == replica.VariableSize {
			return errors.New("cannot spill a version that has lost data")
		}
		return fmt.Errorf("cannot spill: %w", &replica.LostError{Ranges: lost})
	}
	part, err := s.reader(c.site, v).Part(c.ctx, rank, len(c.workers))
	if v.Rebuilds() { // its holders must stay in MPI until then
		err = c.vote(err)
	}
	if err != nil {
		return fmt.Errorf("cannot spill: %w", err)
	}
	task.Task = c.host.Go(func() error { return diskError(task.spill.Number, task.write(rank, part)) })
	s.spill = task
	return nil
}

// sealedBefore looks for an earlier spill of this version, and clears away an
// unfinished one.
func (t *spillTask) sealedBefore() bool {
	r, err := spill.Open(t.dir, t.spill)
	if err != nil {
		_ = spill.Abandon(t.dir, t.spill) // if it is in the way, writing will say so
		return false
	}
	_ = r.Close() // it was only read
	return true
}

func (t *spillTask) write(rank int, part replica.Part) error {
	extents, err := part.Extents()
	if err != nil {
		return err
	}
	if err := spill.WritePart(context.Background(), t.dir, t.spill, rank, extents); err != nil {
		return err
	}
	_, err = t.seal()
	return err
}

func (t *spillTask) seal() (bool, error) {
	if sealed, err := spill.Seal(t.dir, t.spill); !sealed {
		return false, err
	}
	return true, spill.Prune(t.dir, keptSpills, t.spill)
}

// confirm seals the spill once all its writers are done: on a network file
// system the last of them may not have seen every part.
func (t *spillTask) confirm(workers []int) error {
	sealed, err := t.seal()
	switch {
	case err != nil || sealed:
	case slices.Equal(t.writers, workers):
		err = errors.New("a part is missing: the ranks do not share the directory")
	default:
		err = errWriterDied
	}
	return diskError(t.spill.Number, err)
}

// Flush waits until the spill is complete on disk, or says why it is not.
func (s *Store) Flush(ctx context.Context) error {
	return s.g.collective(ctx, func(c call) error { return flush(c, s.catalogue) })
}

func flush(c call, s *catalogue) error {
	task := s.spill
	// The first rank that is writing seals. A spare promoted since the spill began
	// knows nothing of it.
	mine := wordOf(task != nil) * word(c.control.Size()-c.control.Rank())
	first, err := confer(c, forFlush, s, nil, mine)
	if err := c.vote(err); err != nil {
		return err
	}
	if first == 0 {
		return nil
	}
	sealer := first == mine
	err = c.vote(finishSpill(c, s))
	if err == nil {
		if sealer {
			err = task.confirm(c.workers)
		}
		// A vote counts the living, so the sealer's silence must not pass for success.
		var silent bool
		if silent, err = c.poll(err, !sealer); silent {
			revoke(c.user, c.control)
			err = errDeath
		}
	}
	if sealer && errors.Is(err, fault.ErrDisk) {
		_ = spill.Abandon(task.dir, task.spill) // only to give the space back
	}
	if err == nil || errors.Is(err, fault.ErrDisk) {
		s.spill = nil
	}
	return err
}

func diskError(version uint64, err error) error {
	if err == nil {
		return nil
	}
	return fmt.Errorf("%w: spill of version %d: %w", fault.ErrDisk, version, err)
}

// finishSpill waits for this rank's part of the spill and returns its error.
func finishSpill(c call, s *catalogue) error {
	if s.spill == nil {
		return nil
	}
	return s.spill.Wait(c.ctx)
}

// awaitSpillOf waits until no spill is reading v. Its outcome is left for Flush.
func awaitSpillOf(c call, s *catalogue, v *replica.Version) error {
	if s.spill != nil && s.spill.version == v {
		_ = finishSpill(c, s)
	}
	return c.ctx.Err()
}
