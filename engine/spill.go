package engine

import (
	"context"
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
	// Skipped says why each newer spill was passed over. Show it to the user.
	Skipped []string
}

// Restore makes the newest good spill in Config.SpillDir the version of an
// empty store, whatever number of ranks wrote it. It is collective, and checks
// every byte, each rank a share. The error is [ErrNoVersion] only if no spill was
// ever completed there. A damaged spill is passed over for an older one. If none
// is good, or if the one to take cannot be read, the error is [ErrDisk].
//
// The version stays on disk, where loads read it, and [Store.Owned] is an even
// share of its blocks. Submit to have the data in memory again.
func (s *Store) Restore(ctx context.Context) (Restored, error) {
	r, err := s.core.Restore(ctx)
	return Restored{Version: Version(r.Summary), Skipped: r.Skipped}, public(err)
}
