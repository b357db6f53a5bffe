package replica

import (
	"cmp"
	"slices"
	"sort"
)

// The holder's half of a transfer.

// incoming lists the parcels that this rank holds, in stream order.
func (t *Transfer) incoming() []parcel {
	v := t.version
	var parcels []parcel
	for slot := range v.layout.Slots() {
		id, copy, ok := v.layout.At(v.seat, slot)
		if !ok {
			continue
		}
		start, memory := id*v.rangeBytes, t.slot(v, slot)
		end := start + v.bytesOf(id)
		first := sort.Search(len(t.segments), func(i int) bool { return t.segments[i].end() > start })
		for _, s := range t.segments[first:] {
			if s.offset >= end {
				break
			}
			lo, hi := max(s.offset, start)-start, min(s.end(), end)-start
			parcels = append(parcels, parcel{id: id, lo: lo, hi: hi, copy: copy, peer: s.rank, data: memory[lo:hi], slot: slot})
		}
	}
	slices.SortStableFunc(parcels, func(a, b parcel) int { return cmp.Compare(a.id, b.id) })
	return parcels
}

// fill reads the manifests, and puts in the slots all that does not travel as
// a parcel: checksums, and unchanged bytes.
func (t *Transfer) fill(receives []parcel, manifests map[int][]byte) {
	v := t.version
	t.stamps = make([]uint64, v.layout.Slots())
	for len(receives) > 0 {
		n := 1
		for n < len(receives) && receives[n].id == receives[0].id {
			n++
		}
		t.fillSlot(receives[:n], manifests)
		receives = receives[n:]
	}
}

func (t *Transfer) fillSlot(parcels []parcel, manifests map[int][]byte) {
	v, id, slot := t.version, parcels[0].id, parcels[0].slot
	sums := make([][]byte, len(parcels))
	changes := 0
	for i := range parcels {
		p := &parcels[i]
		entry := manifests[p.peer]
		if p.route, entry = route(entry[0]), entry[1:]; p.route != unchanged {
			lo, hi := v.whole(*p)
			sums[i], entry = entry[:sumsBytes(hi-lo)], entry[sumsBytes(hi-lo):]
			changes++
		}
		manifests[p.peer] = entry
	}
	memory, trusted := t.slot(v, slot), true
	if t.stamps[slot] = v.Number; changes < len(parcels) {
		t.carryOver(slot)
		if changes == 0 {
			t.stamps[slot] = t.base.stamps[slot]
			return
		}
		// A fresh checksum over a seam must not bless old bytes that have rotted.
		trusted = v.intact(id, memory)
	}
	for i, p := range parcels {
		lo, _ := v.whole(p)
		if len(sums[i]) > 0 {
			copy(memory[v.sumsAt(lo):], sums[i])
		}
		if offset := p.lo - p.lo%granuleBytes; v.Checksums && trusted && offset != p.lo {
			if s := (seam{id, slot, offset}); len(t.seams) == 0 || t.seams[len(t.seams)-1] != s {
				t.seams = append(t.seams, s)
			}
		}
	}
}

// carryOver makes a slot equal to the base's. In a steady run of submits it
// mostly is already, from the version that had this memory before.
func (t *Transfer) carryOver(slot uint64) {
	v, from := t.version, t.stale
	memory := t.slot(v, slot)
	if from == nil || from.stamps[slot] != t.base.stamps[slot] {
		from = t.base
		copy(memory, t.slot(from, slot))
	}
	if v.Checksums {
		resalt(memory[v.rangeBytes:][:sumsBytes(v.rangeBytes)], from.ID, v.ID)
	}
}

// Finish completes the slots once every parcel has arrived, and publishes them.
func (t *Transfer) Finish() error {
	v := t.version
	for _, s := range t.seams {
		memory := t.slot(v, s.slot)
		granule := memory[s.offset:min(s.offset+granuleBytes, v.bytesOf(s.id))]
		appendSums(memory[v.sumsAt(s.offset):][:0], nil, granule, s.id*v.rangeBytes+s.offset, v.ID)
	}
	return t.site.Publish()
}
