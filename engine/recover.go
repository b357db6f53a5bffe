package engine

import (
	"context"

	"github.com/rmastore/rmastore/internal/base/phase"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/protocol"
	"github.com/rmastore/rmastore/rma"
)

// Change is the outcome of a recovery. Apart from the shares, it is the same
// on every rank.
type Change struct {
	// Comm holds the working ranks from now on. Survivors keep their order, and
	// a promoted spare has the place of the rank it replaces.
	Comm *rma.Comm
	// Lost lists the processes that have gone since the last recovery, spares too.
	Lost []rma.WorldRank
	// Promoted lists the spares that have become workers.
	Promoted []rma.WorldRank
	// Shrunk says that there are fewer workers than before, for want of spares.
	Shrunk bool
	// MyShare is the blocks of the newest version that this rank takes over:
	// all of a dead rank's on its spare, otherwise an even part. See also
	// [Store.Owned].
	MyShare []Range

	core protocol.Change
}

// ShareOf is MyShare for a sibling store.
func (c Change) ShareOf(s *Store) []Range {
	return c.core.ShareOf(s.core)
}

func (s *Store) change(c protocol.Change, err error) (Change, error) {
	return Change{
		Comm: rmaComm(c.Comm), Lost: convertRanks[rma.WorldRank](c.Lost), Promoted: convertRanks[rma.WorldRank](c.Promoted),
		Shrunk: c.Shrunk, MyShare: c.ShareOf(s.core), core: c,
	}, err
}

// Recover makes the store and its siblings usable after a death. It is
// collective over the surviving workers: call it when anything returns
// rma.ErrRankFailed. It revokes the old communicator, agrees on who is gone,
// promotes spares, and copes with further deaths while it runs. It moves no data.
//
// Without ULFM, nothing reports deaths: every survivor must list the same ones
// in lost. A listed rank that is alive calls Recover too, and gets [ErrReleased].
// Without ULFM it may also be frozen. ULFM cannot go on without a frozen rank:
// if it neither dies nor calls within Config.Timeout, those that listed it get
// rma.ErrStalled and are interrupted.
func (s *Store) Recover(ctx context.Context, lost ...rma.WorldRank) (Change, error) {
	phase.Begin(phase.Recover)
	defer phase.End(phase.Recover)
	return s.change(s.core.Recover(ctx, convertRanks[fabric.WorldRank](lost)...))
}

// Spare reports whether this rank is a spare that has not been promoted.
func (s *Store) Spare() bool {
	return s.core.Spare()
}

// Await is what a spare calls after Open. It sleeps until a recovery gives it
// a dead rank's place, and then returns what Recover returns to the workers:
// the spare goes on as they do, with Load and Repair. If the workers close the
// store first, the error is [ErrReleased], and the spare closes it too. If they
// all die, it is rma.ErrRankFailed.
func (s *Store) Await(ctx context.Context) (Change, error) {
	return s.change(s.core.Await(ctx))
}

// Repair rebuilds the copies that died, for every kept version of this store
// and its siblings, so that the next death finds as many as the first did. It
// is collective, and follows Recover. New holders fetch only the lost bytes;
// surviving copies stay where they are. Blocks with no copy left stay lost.
//
// A restored version is placed anew on today's workers, and so is one with parity
// that has fewer than K+M ranks left. Meanwhile it takes its memory twice.
//
// If it fails, every version has at least the copies that it had.
func (s *Store) Repair(ctx context.Context) error {
	phase.Begin(phase.Repair)
	defer phase.End(phase.Repair)
	return public(s.core.Repair(ctx))
}

// ScrubReport counts copies of ranges, over all ranks.
type ScrubReport struct {
	// Checked is how many were verified.
	Checked uint64
	// Mended is how many were corrupt, and are good again.
	Mended uint64
	// Corrupt is how many still are, having bytes that are good nowhere. A load
	// of those bytes returns a [*LostError].
	Corrupt uint64
}

// Scrub verifies every copy of every kept version of this store and its
// siblings, and mends bad ones from good copies or the spill. It is
// collective. Stores without checksums are passed over.
func (s *Store) Scrub(ctx context.Context) (ScrubReport, error) {
	report, err := s.core.Scrub(ctx)
	return ScrubReport(report), err
}
