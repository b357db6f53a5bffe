package replica

import (
	"cmp"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/recovery"
)

// The submitting rank's half of a transfer.

// outgoing makes this rank's puts, and returns what it has left to send.
func (t *Transfer) outgoing() (sends []parcel, m manifests, failure error) {
	v := t.version
	m = manifests{out: map[int][]byte{}, in: map[int][]byte{}}
	if t.detect {
		v.digests = map[uint64]digest{}
	}
	var (
		copies = make([]parcel, v.Replicas)
		sums   []byte
	)
	for _, s := range t.segments {
		for at := s.offset; s.rank == v.seat && at < s.end(); {
			p := parcel{id: at / v.rangeBytes, lo: at % v.rangeBytes, send: true}
			p.hi = min(v.rangeBytes, p.lo+s.end()-at)
			p.data = s.data[at-s.offset:][:p.hi-p.lo]
			if !t.changed(s, at, p.data) {
				p.route = unchanged
			}
			for p.copy = range copies {
				p.peer, p.slot = v.layout.Locate(p.id, p.copy)
				copies[p.copy] = p
			}
			if sums = sums[:0]; p.route != unchanged {
				var err error
				sums, err = t.deliver(copies, sums)
				failure = cmp.Or(failure, err)
			}
			for _, p := range copies {
				m.out[p.peer] = append(append(m.out[p.peer], byte(p.route)), sums...)
				if p.route == byMessage {
					sends = append(sends, p)
				}
			}
			at += p.hi - p.lo
		}
	}
	return sends, m, cmp.Or(failure, t.site.Publish()) // the manifests announce the puts
}

// deliver writes those copies of a parcel that are a plain copy away, marks
// them byPut, and appends the parcel's checksums to sums.
func (t *Transfer) deliver(copies []parcel, sums []byte) (_ []byte, err error) {
	v, window, p := t.version, t.site.Window, copies[0]
	var own []byte // the parcel's place in this rank's slot
	t.puts = t.puts[:0]
	// With a base, the holder of a part of a range may yet copy the rest over it.
	for i := 0; i < len(copies) && t.mode != Background && (t.base == nil || p.hi-p.lo == v.bytesOf(p.id)); i++ {
		to := &copies[i]
		switch rank := window.RankOf[v.Members[to.peer]]; {
		case to.peer == v.seat:
			to.route, own = byPut, t.slot(v, to.slot)[p.lo:p.hi]
		case window.Immediate(rank) && t.mode == Unbounded:
			to.route = byPut
			t.puts = append(t.puts, fabric.Access{Data: p.data, Rank: rank, Offset: v.address(recovery.Copy{Slot: to.slot}) + p.lo})
			t.site.Traffic.Sent += p.hi - p.lo
		}
	}
	lo, hi := v.whole(p)
	offset, head, tail := p.id*v.rangeBytes+lo, lo-p.lo, hi-p.lo
	if own != nil {
		copy(own, p.data[:head])
		sums = appendSums(sums, own[head:], p.data[head:tail], offset, v.ID)
		copy(own[tail:], p.data[tail:])
	}
	if len(t.puts) > 0 {
		err = window.Put(t.puts)
	}
	if own == nil {
		sums = appendSums(sums, nil, p.data[head:tail], offset, v.ID)
	}
	return sums, err
}

// changed reports whether the parcel of s at the given stream offset must be sent.
func (t *Transfer) changed(s segment, at uint64, data []byte) bool {
	v := t.version
	var before digest
	if t.base != nil {
		before = t.base.digests[at]
		if s.partial && !ranges.Overlap(s.changed, ranges.Covering(at, at+uint64(len(data)), v.unit)) {
			// A digest of other bounds covers bytes that another parcel may now be changing.
			if t.detect && before.bytes == uint64(len(data)) {
				v.digests[at] = before
			}
			return false
		}
	}
	if !t.detect {
		return true
	}
	v.digests[at] = digest{uint64(len(data)), xxh3.Hash128(data)}
	return v.digests[at] != before
}
