package engine

import (
	"context"

	"github.com/rmastore/rmastore/internal/base/phase"
)

// Spill starts writing the newest version, or that of [Store.At], to
// Config.SpillDir, and returns while that goes on in the background. It is
// collective, and first does a [Store.Flush] of the spill before. If that
// failed, Spill returns its error and writes nothing, unless a death was the cause.
//
// Once the spill is complete, loads of that version fall back to it, and a new
// job can [Store.Restore] it. A submit that needs the version's memory waits
// for the writing to end. The newest two spills are kept.
func (s *Store) Spill(ctx context.Context) error {
	return public(s.core.Spill(ctx))
}

// Flush waits until the spill that [Store.Spill] started is complete on disk,
// or says why it is not. It is collective. A failed spill harms no earlier one.
func (s *Store) Flush(ctx context.Context) error {
	return s.core.Flush(ctx)
}

// Restored is the outcome of [Store.Restore].
type Restored struct {
	Version
	// Skipped says why each newer version was passed over. Show it to the user.
	Skipped []string
}

// Restore makes the newest whole version that an earlier job has left the
// version of an empty store, whatever number of ranks wrote it. It is collective.
// It looks at resident copies (see [Config.Resident]) and in Config.SpillDir.
//
// The error is [ErrNoVersion] only if no version was ever completed in either. A
// damaged one is passed over for an older one. If none is whole, the error is a
// [*LostError] for resident copies and [ErrDisk] for spills, as it is if the
// spill to take cannot be read. A store that has neither gives an error that is
// both ErrNoVersion and [ErrInvalid].
//
// No data moves. Loads read resident copies where they lie, with gets, and a
// spill from disk, where Restore has checked every byte. Submit again, or for
// resident copies [Store.Repair], to have as many copies in memory as before.
//
// [Store.Owned] is what this rank owned before, if the copies are resident and
// the job has as many ranks. Otherwise it is an even share of the blocks.
func (s *Store) Restore(ctx context.Context) (Restored, error) {
	phase.Begin(phase.Restore)
	defer phase.End(phase.Restore)
	r, err := s.core.Restore(ctx)
	return Restored{Version: Version(r.Summary), Skipped: r.Skipped}, public(err)
}
