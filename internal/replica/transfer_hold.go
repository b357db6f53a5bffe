package replica

import (
	"cmp"
	"slices"
)

// The holder's half of a transfer.

// fill reads the manifests, and puts in the slots all that does not travel as
// a parcel: checksums, and unchanged bytes.
func (t *Transfer) fill() {
	v, plan := t.version, t.plan
	for i := range plan.receives {
		p, l := &plan.receives[i], t.received(i)
		entry := t.manifests[p.link]
		l.route, entry = route(entry[0]), entry[1:]
		if l.route != unchanged {
			lo, hi := v.whole(p)
			l.sums, entry = entry[:sumsBytes(hi-lo)], entry[sumsBytes(hi-lo):]
			l.data = t.slot(v, p.slot)[p.lo:p.hi]
			if p.rows > 1 {
				l.data = make([]byte, p.bytes())
			}
		}
		t.manifests[p.link] = entry
	}
	t.stamps = make([]uint64, v.layout.Slots())
	for rest := plan.bySlot; len(rest) > 0; {
		n := 1
		for n < len(rest) && plan.receives[rest[n]].slot == plan.receives[rest[0]].slot {
			n++
		}
		t.fillSlot(rest[:n])
		rest = rest[n:]
	}
}

func (t *Transfer) received(i int) *load { return &t.loads[len(t.plan.sends)+i] }

// fillSlot is fill for the receives of one slot.
func (t *Transfer) fillSlot(receives []int) {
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
		t.carryOver(slot)
		if changes == 0 {
			t.stamps[slot] = t.base.stamps[slot]
			return
		}
		// A fresh checksum over a seam must not bless old bytes that have rotted.
		trusted = v.intact(id, memory)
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
	for i := range t.plan.receives {
		p, l := &t.plan.receives[i], t.received(i)
		if p.rows == 1 || l.route == unchanged {
			continue
		}
		memory, width := t.slot(v, p.slot), p.hi-p.lo
		for row := range p.rows {
			copy(memory[p.lo+row*p.stride:], l.data[row*width:][:width])
		}
	}
	for _, s := range t.seams {
		memory := t.slot(v, s.slot)
		granule := memory[s.offset:min(s.offset+granuleBytes, v.bytesOf(s.id))]
		appendSums(memory[v.sumsAt(s.offset):][:0], nil, granule, s.id*v.rangeBytes+s.offset, v.ID)
	}
	return t.site.Publish()
}
