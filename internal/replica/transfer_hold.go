package replica

import (
	"cmp"
	"context"
	"slices"
)

// The holder's half of a transfer.

// fill reads the manifests, and puts in the slots all that does not travel as
// a parcel: checksums, and unchanged bytes.
func (t *Transfer) fill(ctx context.Context) {
	v, plan := t.version, t.plan
	for i := range plan.receives {
		p, l := &plan.receives[i], t.received(i)
		entry := t.manifests[p.link]
		l.route, entry = route(entry[0]), entry[1:]
		if l.route != unchanged {
			lo, hi := v.whole(p)
			l.sums, entry = entry[:sumsBytes(hi-lo)], entry[sumsBytes(hi-lo):]
			switch l.data = t.slot(v, p.slot); {
			case v.isParity(p.id): // it brings its checksums along
			case p.rows == 1:
				l.data = l.data[p.lo:p.hi]
			case l.route == byMessage:
				l.data = make([]byte, p.bytes())
			}
		}
		t.manifests[p.link] = entry
	}
	t.stamps = make([]uint64, v.layout.Slots())
	for receives := range runsBy(plan.bySlot, func(i int) uint64 { return plan.receives[i].slot }) {
		t.fillSlot(ctx, receives)
	}
}

func (t *Transfer) received(i int) *load { return &t.loads[len(t.plan.sends)+i] }

// fillSlot is fill for the receives of one slot.
func (t *Transfer) fillSlot(ctx context.Context, receives []int) {
	v, first := t.version, &t.plan.receives[receives[0]]
	id, slot := first.id, first.slot
	changes := 0
	for _, i := range receives {
		if t.received(i).route != unchanged {
			changes++
		}
	}
	memory, trusted := t.slot(v, slot), true
	t.stamps[slot] = v.Number
	if changes < len(receives) {
		t.carryOver(id, slot)
		if changes == 0 {
			t.stamps[slot] = t.base.stamps[slot]
			return
		}
		// A fresh checksum over a seam must not bless old bytes that have rotted.
		trusted = t.vetted(ctx, id, slot)
	}
	before := len(t.seams)
	for _, i := range receives {
		p := &t.plan.receives[i]
		if sums := t.received(i).sums; len(sums) > 0 {
			lo, _ := v.whole(p)
			copy(memory[v.sumsAt(lo):], sums)
		}
		if v.Checksums && trusted {
			t.noteSeams(p)
		}
	}
	if seams := t.seams[before:]; len(seams) > 1 {
		slices.SortFunc(seams, func(a, b seam) int { return cmp.Compare(a.offset, b.offset) })
		t.seams = t.seams[:before+len(slices.Compact(seams))]
	}
}

// vetted reports whether a slot that was carried over is good. With parity it is the
// only copy, and new parity will rest on it, so the base's stripe mends it.
func (t *Transfer) vetted(ctx context.Context, id, slot uint64) bool {
	v := t.version
	if good := v.intact(id, t.slot(v, slot)); good || !v.striped() {
		return good
	}
	// What stays bad, for whatever reason, fails the submit when it is combined.
	whole, _ := Reader{Site: t.site, Version: t.base}.mend(ctx, v, id, t.slot(v, slot))
	return whole
}

// noteSeams adds the granule that p starts inside, or all that a bundle touches.
func (t *Transfer) noteSeams(p *parcel) {
	note := func(offset uint64) {
		if s := (seam{p.id, p.slot, offset - offset%granuleBytes}); len(t.seams) == 0 || t.seams[len(t.seams)-1] != s {
			t.seams = append(t.seams, s)
		}
	}
	if p.rows == 1 {
		if p.lo%granuleBytes != 0 {
			note(p.lo)
		}
		return
	}
	for i := range p.rows {
		note(p.lo + i*p.stride)
		note(p.hi + i*p.stride - 1)
	}
}

// carryOver makes a slot equal to the base's. In a steady run of submits it
// mostly is already, from the version that had this memory before.
func (t *Transfer) carryOver(id, slot uint64) {
	v, from := t.version, t.stale
	memory := t.slot(v, slot)
	if from == nil || from.stamps[slot] != t.base.stamps[slot] {
		from = t.base
		copy(memory, t.slot(from, slot))
	}
	if v.Checksums {
		resalt(memory[v.rangeBytes:][:sumsBytes(v.rangeBytes)], from.ID, v.ID)
	}
	if v.Checksums && v.isParity(id) {
		t.failure = cmp.Or(t.failure, v.resaltParity(id, memory, from.ID))
	}
}

// Finish completes the slots once every parcel has arrived, and publishes them.
func (t *Transfer) Finish() error {
	for i := range t.plan.receives {
		if p, l := &t.plan.receives[i], t.received(i); p.rows > 1 && l.route == byMessage {
			t.unpack(p, l.data)
		}
	}
	t.sumSeams()
	return t.site.Publish()
}

// unpack puts the rows of a bundle in their places.
func (t *Transfer) unpack(p *parcel, packed []byte) {
	memory, width := t.slot(t.version, p.slot), p.hi-p.lo
	for row := range p.rows {
		copy(memory[p.lo+row*p.stride:], packed[row*width:][:width])
	}
}

// sumSeams takes the checksums that are yet to be taken.
func (t *Transfer) sumSeams() {
	v := t.version
	for _, s := range t.seams {
		memory := t.slot(v, s.slot)
		granule := memory[s.offset:min(s.offset+granuleBytes, v.bytesOf(s.id))]
		appendSums(memory[v.sumsAt(s.offset):][:0], nil, granule, s.id*v.rangeBytes+s.offset, v.ID)
	}
	t.seams = nil
}
