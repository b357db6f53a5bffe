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
		whole, err := r.mend(ctx, v, id, slot)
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

// ParityOffset returns, for [Reader.Rot], the byte of a stripe's nth range of
// parity that covers a byte of the stream.
func (v *Version) ParityOffset(streamOffset uint64, n int) uint64 {
	stripe, _ := v.layout.Stripe(streamOffset / v.rangeBytes)
	id, _ := v.layout.InStripe(stripe, v.Parity.K+n)
	return id*v.rangeBytes + streamOffset%v.rangeBytes
}
