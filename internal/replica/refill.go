package replica

import "context"

// Refill fills this rank's slots of to, which is the reader's version placed
// anew, by reading them like any load.
func (r Reader) Refill(ctx context.Context, to *Version) error {
	// What it reads counts as repaired, and not as loaded.
	traffic := r.Site.Traffic
	defer func() { r.Site.Traffic.rewind(traffic) }()
	for id, held := range to.copies.Held(to.seat) {
		slot := to.slot(r.Site.Arena, to.address(held))
		data := slot[:to.bytesOf(id)]
		if err := r.fetch(ctx, data, []Range{to.layout.Span(id)}); err != nil {
			return err
		}
		if to.Checksums {
			appendSums(slot[to.rangeBytes:][:0], nil, data, id*to.rangeBytes, to.ID)
		}
		traffic.Repaired += uint64(len(data))
	}
	return r.Site.Publish()
}
