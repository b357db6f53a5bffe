package replica

import "context"

// remake writes the granules from lo to hi of a range into its slot of version to,
// from the fetcher's version, which has the same bytes there. If some are lost it
// adds them to f.lost, writes nothing and reports false.
func (f *fetcher) remake(to *Version, id uint64, slot []byte, lo, hi uint64) (bool, error) {
	losses, bytes := len(f.lost.Ranges), hi-lo
	// read returns a range's granules, with the checksums that they have in to.
	read := func(id uint64) (shard, error) {
		s, has, offset := f.makings.shard(to, bytes), to.bytesWithin(id, lo, hi), id*to.rangeBytes+lo
		s.pad(has)
		err := f.salvage(s.data[:has], offset)
		if to.Checksums {
			appendSums(s.sums[:0], nil, s.data[:has], offset, to.ID)
		}
		return s, err
	}
	f.makings.reset(uint64(max(to.Parity.K, 1)) * (bytes + sumsBytes(bytes)))
	if !to.isParity(id) {
		s, err := read(id)
		if err != nil || len(f.lost.Ranges) > losses {
			return false, err
		}
		if copy(slot[lo:], s.data); to.Checksums {
			copy(slot[to.sumsAt(lo):], s.sums)
		}
		return true, nil
	}
	number, own := to.layout.Stripe(id)
	stripe := make([]shard, to.layout.Width())
	for place := range to.Parity.K {
		data, _ := to.layout.InStripe(number, place)
		var err error
		if stripe[place], err = read(data); err != nil || len(f.lost.Ranges) > losses {
			return false, err
		}
	}
	stripe[own] = to.shardOf(id, slot).part(lo, hi)
	err := to.solve(stripe, 1<<own)
	to.seal(id, slot, lo, hi)
	return err == nil, err
}

// remakeAll is remake for a whole range. It returns a [*LostError] if it falls short.
func (r Reader) remakeAll(ctx context.Context, to *Version, id uint64, slot []byte) error {
	f := r.fetcher(ctx)
	defer r.Site.Traffic.rewind(r.Site.Traffic) // what it reads is no load
	for lo := uint64(0); lo < to.bytesOf(id); lo += pieceBytes {
		if _, err := f.remake(to, id, slot, lo, min(lo+pieceBytes, to.bytesOf(id))); err != nil {
			return err
		}
	}
	return f.lost.orNil()
}

// mend replaces the bad granules of a slot of to, and reports whether all are good
// now. One that is good nowhere keeps failing its checksum.
func (r Reader) mend(ctx context.Context, to *Version, id uint64, slot []byte) (whole bool, err error) {
	f := r.fetcher(ctx)
	defer r.Site.Traffic.rewind(r.Site.Traffic)
	for lo := uint64(0); lo < to.bytesOf(id); lo += granuleBytes {
		if hi := min(lo+granuleBytes, to.bytesOf(id)); !to.sound(id, slot, lo, hi) {
			if _, err := f.remake(to, id, slot, lo, hi); err != nil {
				return false, err
			}
		}
	}
	return len(f.lost.Ranges) == 0, nil
}

// Refill fills this rank's slots of to, which is the reader's version placed
// anew, by reading them like any load.
func (r Reader) Refill(ctx context.Context, to *Version) error {
	// What it reads counts as repaired, and not as loaded.
	traffic := r.Site.Traffic
	defer func() { r.Site.Traffic.rewind(traffic) }()
	for id, held := range to.copies.Held(to.seat) {
		slot := to.slot(r.Site.Arena, to.address(held))
		data := slot[:to.bytesOf(id)]
		var err error
		if to.isParity(id) {
			err = r.remakeAll(ctx, to, id, slot)
		} else if err = r.fetch(ctx, data, []Range{to.layout.Span(id)}); to.Checksums {
			appendSums(slot[to.rangeBytes:][:0], nil, data, id*to.rangeBytes, to.ID)
		}
		if err != nil {
			return err
		}
		traffic.Repaired += uint64(len(data))
	}
	return r.Site.Publish()
}
