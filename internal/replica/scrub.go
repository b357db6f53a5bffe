package replica

import "context"

// A ScrubReport counts copies of ranges. See engine.ScrubReport.
type ScrubReport struct{ Checked, Mended, Corrupt uint64 }

// Scrub verifies and mends this rank's copies, and adds them to the report.
// retired, if not nil, is the version whose memory the next submit takes.
func (r Reader) Scrub(ctx context.Context, retired *Version, report *ScrubReport) error {
	v := r.Version
	if !v.Checksums {
		return nil
	}
	for id, held := range v.held(r.Site.Me) {
		slot := v.slot(r.Site.Arena, v.address(held))
		report.Checked++
		if v.intact(id, slot) {
			continue
		}
		whole, err := r.mend(ctx, id, slot)
		if err != nil {
			return err
		}
		if whole {
			report.Mended++
		} else {
			report.Corrupt++
		}
		// The next submit must not bring the rot back from its own memory.
		if retired != nil && held.Annex == 0 && held.Slot < uint64(len(retired.stamps)) {
			retired.stamps[held.Slot] = 0
		}
	}
	return nil
}

// mend replaces the bad granules of a slot, and reports whether all are good
// now. One that is good nowhere keeps failing its checksum.
func (r Reader) mend(ctx context.Context, id uint64, slot []byte) (whole bool, err error) {
	f, v := r.fetcher(ctx), r.Version
	// What a mend reads is no load.
	defer r.Site.Traffic.rewind(r.Site.Traffic)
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

// Rot flips a bit in this rank's copies of one byte of the stream, as bad
// memory would. It is for tests.
func (r Reader) Rot(streamOffset uint64) {
	v := r.Version
	for _, c := range v.copies.Holders(nil, streamOffset/v.rangeBytes) {
		if v.Members[c.Rank] == r.Site.Me {
			r.Site.Arena.memory[v.address(c)+streamOffset%v.rangeBytes] ^= 0x10
		}
	}
}
