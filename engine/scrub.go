package engine

import (
	"context"

	"github.com/rmastore/rmastore/rma"
)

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
	g := s.g
	var report ScrubReport
	err := g.collective(ctx, func(c call) error {
		_, err := g.meet(c, forScrub, nil, nil)
		if err := g.vote(c, err); err != nil {
			return err
		}
		for i := 0; i < len(g.stores) && err == nil; i++ {
			err = g.stores[i].scrub(c.ctx, g, &report)
		}
		if err == nil {
			err = g.publish()
		}
		if err := g.vote(c, err); err != nil {
			return err
		}
		counts := []uint64{report.Checked, report.Mended, report.Corrupt}
		err = rma.Allreduce(c.wait, g.control, rma.Sum, counts)
		report = ScrubReport{counts[0], counts[1], counts[2]}
		return g.vote(c, err)
	})
	if err != nil {
		return ScrubReport{}, err
	}
	return report, nil
}

func (s *state) scrub(ctx context.Context, g *group, report *ScrubReport) error {
	for _, v := range s.versions {
		if !v.Checksums || v.rank < 0 {
			continue
		}
		for id, held := range v.copies.Held(v.rank) {
			slot := v.slot(g.arena, v.address(held))
			if report.Checked++; v.intact(id, slot) {
				continue
			}
			whole, err := s.mend(ctx, g, v, id, slot)
			if err != nil {
				return err
			}
			if whole {
				report.Mended++
			} else {
				report.Corrupt++
			}
			// The next submit must not bring the rot back from its own memory.
			if old := s.retired; old != nil && held.Annex == 0 && held.Slot < uint64(len(old.stamps)) {
				old.stamps[held.Slot] = 0
			}
		}
	}
	return ctx.Err()
}

// mend replaces the bad granules of a slot, and reports whether all are good
// now. One that is good nowhere keeps failing its checksum.
func (s *state) mend(ctx context.Context, g *group, v *version, id uint64, slot []byte) (whole bool, err error) {
	f := s.fetcher(ctx, g, v)
	// What a mend reads is no load.
	defer func(before Stats) { g.stats = before }(g.stats)
	good := make([]byte, granuleBytes)
	for lo := uint64(0); lo < v.bytesOf(id); lo += granuleBytes {
		granule, sum, offset := slot[lo:min(lo+granuleBytes, v.bytesOf(id))], slot[v.sumsAt(lo):], id*v.rangeBytes+lo
		if verify(granule, sum, offset, v.ID) {
			continue
		}
		losses := len(f.lost.Ranges)
		if err := f.salvage(good[:len(granule)], offset); err != nil {
			return false, err
		}
		if len(f.lost.Ranges) == losses {
			copy(granule, good)
			appendSums(sum[:0], nil, good[:len(granule)], offset, v.ID)
		}
	}
	return len(f.lost.Ranges) == 0, nil
}
