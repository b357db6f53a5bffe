package protocol

import (
	"errors"
	"slices"

	"github.com/rmastore/rmastore/internal/replica"
)

// resettle is Repair for versions whose seats will not do: those of a job that is
// gone, or too few for a stripe. Each is placed anew on today's workers, and
// committed like a submit.
func resettle(c call) error {
	for _, s := range c.stores {
		for i, v := range s.versions {
			if !v.Adopted() && !v.Cramped() {
				continue
			}
			placed, err := refill(c, s, v)
			if placed == nil {
				if v.Adopted() {
					_ = c.estate.depot.Remove(s.index, v.Number) // one that stays describes good copies
				}
				if err != nil {
					return err
				}
				continue
			}
			s.versions[i] = placed
			if v.CloseDisk(); !v.Adopted() {
				c.estate.moved(s, placed)
				c.trim()
				continue
			}
			c.estate.commit(s, placed)
			_ = c.estate.forget(s, v) // which cannot fail for an adopted version
		}
	}
	return nil
}

// refill returns v as all ranks now hold it, or nil if some of it is lost.
func refill(c call, s *catalogue, v *replica.Version) (*replica.Version, error) {
	placed, err := layOut(c, s, replica.Record{
		Summary: v.Summary, ID: v.ID, BlockSize: v.BlockSize, StreamBytes: v.StreamBytes, Checksums: v.Checksums, Members: slices.Clone(c.workers),
	})
	if err != nil {
		return nil, err
	}
	if !v.Adopted() {
		placed.Moves = v.Moves + 1
	}
	extent := c.site.Arena.FirstFit(c.extents(), placed.SlotsBytes())
	placed.Extents = []replica.Extent{extent}
	err = provide(c, awaitSpillOf(c, s, v), need{mine: placed.Extents, end: extent.End()})
	if err != nil {
		return nil, err
	}
	err = s.reader(c.site, v).Refill(c.ctx, placed)
	_, lost := errors.AsType[*replica.LostError](err)
	switch {
	case lost:
		err = nil
	case err != nil:
	case v.Adopted():
		err = c.estate.record(s, placed, s.ownersOf(v), false)
	default:
		err = c.estate.announce(s, v)
	}
	losses, err := confer(c, forRepair, s, err, wordOf(lost))
	if err := c.vote(err); err != nil || losses != 0 {
		return nil, err
	}
	return placed, nil
}
