package replica

import (
	"cmp"
	"encoding/binary"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/fabric"
)

// The submitting rank's half of a transfer.

// A supply is one segment's bytes in this submit.
type supply struct {
	*segment
	blocks []Blocks // by row
	pieces []Blocks // if its one row is joined
	made   []byte   // unless they are the caller's

	changed    []Range // of one row, merged
	changedRow int
}

func newSupply(s *segment, mine Contribution) supply {
	from := supply{segment: s, blocks: mine.blocks[s.blocks:], changedRow: -1}
	switch s.source {
	case fromData:
		from.pieces = mine.pieces[s.blocks]
	case zeros:
		from.made = make([]byte, s.bytes)
	case fromSizes:
		from.made = make([]byte, 0, s.bytes)
		end := s.payload
		for _, size := range from.blocks[0].Sizes {
			end += uint64(size)
			from.made = binary.LittleEndian.AppendUint64(from.made, end)
		}
	}
	return from
}

// inPlace returns a parcel's bytes, or nil if they must be gathered: it is a bundle,
// or lies in several pieces.
func (s *supply) inPlace(v *Version, p *parcel) []byte {
	switch {
	case s.pieces != nil:
		if c := seek(s.pieces, p.skip, v.unit); uint64(len(c.piece)) >= p.bytes() {
			return c.piece[:p.bytes()]
		}
	case s.source != fromData:
		return s.made[p.skip:][:p.bytes()]
	case p.rows == 1:
		return s.blocks[p.row].Data[p.skip:][:p.bytes()]
	}
	return nil
}

// gather fills dst with a parcel that is not in place, and returns it.
func (s *supply) gather(v *Version, p *parcel, dst []byte) []byte {
	if s.pieces != nil {
		c := seek(s.pieces, p.skip, v.unit)
		c.read(dst)
		return dst
	}
	for i := range p.rows {
		copy(dst[i*(p.hi-p.lo):], s.blocks[p.row+i].Data)
	}
	return dst
}

// vouched reports whether the caller has marked all of a parcel as unchanged.
func (s *supply) vouched(v *Version, p *parcel) bool {
	if s.source != fromData || v.BlockSize == VariableSize {
		return false
	}
	for i := range p.rows {
		row := int(p.row + i)
		if !s.blocks[row].Partial {
			return false
		}
		if s.changedRow != row {
			s.changed, s.changedRow = ranges.Merge(append(s.changed[:0], s.blocks[row].Changed...)), row
		}
		start := p.id*v.rangeBytes + i*p.stride
		if ranges.Overlap(s.changed, ranges.Covering(start+p.lo, start+p.hi, v.unit)) {
			return false
		}
	}
	return true
}

// outgoing makes this rank's puts, and writes its manifests.
func (t *Transfer) outgoing(mine Contribution) error {
	if t.detect {
		t.version.digests = map[uint64]digest{}
	}
	send := t.outgoingCopies
	if t.version.striped() {
		send = t.outgoingStripes
	}
	return cmp.Or(send(mine), t.site.Publish()) // the manifests announce the puts
}

func (t *Transfer) outgoingCopies(mine Contribution) (failure error) {
	v, plan := t.version, t.plan
	var (
		from supply
		sums []byte
	)
	for i := 0; i < len(plan.sends); i += v.Replicas {
		copies, loads := plan.sends[i:][:v.Replicas], t.loads[i:][:v.Replicas]
		p := &copies[0]
		if s := &plan.segments[p.segment]; from.segment != s {
			from = newSupply(s, mine)
		}
		data, changed := t.changed(&from, p)
		for c := range loads {
			loads[c] = load{data: data}
			if !changed {
				loads[c].route = unchanged
			}
		}
		sums = sums[:0]
		if changed {
			var err error
			sums, err = t.deliver(&from, copies, loads, sums)
			failure = cmp.Or(failure, err)
		}
		for c := range copies {
			manifest := &t.manifests[copies[c].link]
			*manifest = append(append(*manifest, byte(loads[c].route)), sums...)
		}
	}
	return failure
}

// deliver writes those copies of a parcel that are a plain copy away, marks
// them byPut, and appends the parcel's checksums to sums.
func (t *Transfer) deliver(from *supply, copies []parcel, loads []load, sums []byte) (_ []byte, err error) {
	v, window, p, data := t.version, t.site.Window, &copies[0], loads[0].data
	var own []byte // the parcel's place in this rank's slot
	t.puts = t.puts[:0]
	// With a base, the holder of a part of a range may yet copy the rest over it.
	direct := t.mode != Background && p.rows == 1 && (t.base == nil || p.hi-p.lo == v.bytesOf(p.id))
	for i := 0; i < len(copies) && direct; i++ {
		to := &copies[i]
		switch rank := window.RankOf[v.Members[to.peer]]; {
		case int(to.peer) == v.seat:
			loads[i].route, own = byPut, t.slot(v, to.slot)[p.lo:p.hi]
		case t.mode == Unbounded && window.Immediate(rank):
			loads[i].route = byPut
			t.puts = append(t.puts, fabric.Access{Data: data, Rank: rank, Offset: v.slotAddress(to.slot) + p.lo})
			t.site.Traffic.Sent += p.hi - p.lo
		}
	}
	lo, hi := v.whole(p)
	offset, head, tail := p.id*v.rangeBytes+lo, lo-p.lo, hi-p.lo
	summed := own != nil || data == nil
	if data == nil {
		if data = own; own == nil {
			data = t.plan.staging(p, len(t.puts) < len(copies))
		}
		c := seek(from.pieces, p.skip, v.unit)
		c.read(data[:head])
		sums = c.readSums(sums, data[head:tail], offset, v.ID)
		c.read(data[tail:])
		for i := range loads {
			loads[i].data = data
		}
		for i := range t.puts {
			t.puts[i].Data = data
		}
	} else if own != nil {
		copy(own, data[:head])
		sums = appendSums(sums, own[head:], data[head:tail], offset, v.ID)
		copy(own[tail:], data[tail:])
	}
	if len(t.puts) > 0 {
		err = window.Put(t.puts)
	}
	if !summed {
		sums = appendSums(sums, nil, data[head:tail], offset, v.ID)
	}
	return sums, err
}

// changed reports whether a parcel must be sent, and if so returns its bytes,
// or nil if they are yet to be gathered.
func (t *Transfer) changed(from *supply, p *parcel) ([]byte, bool) {
	v := t.version
	if t.base != nil && from.vouched(v, p) {
		t.keepDigest(p)
		return nil, false
	}
	data := from.inPlace(v, p)
	if p.rows > 1 {
		data = from.gather(v, p, make([]byte, p.bytes()))
	} else if data == nil && t.detect {
		data = from.gather(v, p, t.plan.staging(p, true))
	}
	return data, !t.detect || t.noteDigest(p, data)
}

func (p *parcel) shape() shape { return shape{p.hi - p.lo, p.rows, p.stride} }

// keepDigest carries an unchanged parcel's digest forward. One of another shape
// covers bytes that another parcel may now be changing.
func (t *Transfer) keepDigest(p *parcel) {
	at := p.id*t.version.rangeBytes + p.lo
	if before := t.base.digests[at]; t.detect && before.shape == p.shape() {
		t.version.digests[at] = before
	}
}

// noteDigest hashes a parcel, and reports whether it differs from the base.
func (t *Transfer) noteDigest(p *parcel, data []byte) bool {
	at, now := p.id*t.version.rangeBytes+p.lo, digest{p.shape(), xxh3.Hash128(data)}
	t.version.digests[at] = now
	return t.base == nil || now != t.base.digests[at]
}
