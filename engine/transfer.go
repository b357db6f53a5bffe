package engine

import (
	"cmp"
	"maps"
	"slices"
	"sort"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/recovery"
	"github.com/rmastore/rmastore/rma"
)

// A transfer carries one version's bytes from the ranks that submit them into
// their holders' slots.
//
// They travel as messages. ULFM covers those, whereas the only way to learn
// that a put has arrived is a flush, which never returns if the target has
// died. Each side works out the same parcels, so none needs a header.
//
// The exception is a put that is a plain copy. The sender makes all of those,
// and the checksums, while a parcel is in its cache.
type transfer struct {
	g        *group
	version  *version
	runs     []run
	segments []segment
	detect   bool
	blocking bool // the caller waits for the transfer, so there is nothing to overlap

	base  *version // what unchanged parcels are taken from; nil if all are sent
	stale *version // what the new version's memory holds now, if that is of use

	stamps []uint64
	seams  []seam
	puts   []rma.Access // scratch
}

// A parcel is the part of one segment that falls in one range.
type parcel struct {
	id, lo, hi uint64 // the range, and bytes within it
	copy, peer int
	send       bool
	data       []byte // the submitted bytes, or their place in the slot
	slot       uint64 // on the holder
	route      route
}

// A route is how a parcel gets to its holder.
type route byte

const (
	byMessage route = iota // also what a dead peer's manifest reads as
	byPut                  // it is there already
	unchanged              // the holder takes it from the base
)

// A seam is a granule that several segments share, so that only its holder
// can compute the checksum.
type seam struct{ id, slot, offset uint64 }

// A digest identifies the content of a parcel. 128 bits make a change that goes
// unnoticed far less likely than a fault in the hardware.
type digest struct {
	bytes uint64
	hash  xxh3.Uint128
}

// whole returns the part of p that is made of whole granules.
func (v *version) whole(p parcel) (lo, hi uint64) {
	if !v.Checksums {
		return p.lo, p.lo
	}
	lo, hi = (p.lo+granuleBytes-1)/granuleBytes*granuleBytes, p.hi
	if hi < v.bytesOf(p.id) {
		hi -= hi % granuleBytes
	}
	if lo >= hi {
		return p.lo, p.lo
	}
	return lo, hi
}

// begin tells each holder which parcels come and their checksums, and starts
// sending them. Whatever fails, it starts what living peers are waiting for.
func (t *transfer) begin(c call) (*rma.Exchange, error) {
	sends, manifests, failure := t.outgoing(c)
	receives := t.incoming()
	failure = cmp.Or(t.swapManifests(c, manifests, receives), failure)
	if c.wait.Err() != nil {
		return nil, failure
	}
	t.fill(receives, manifests.in)

	parcels := slices.DeleteFunc(append(sends, receives...), func(p parcel) bool { return p.route != byMessage })
	slices.SortStableFunc(parcels, func(a, b parcel) int {
		return cmp.Or(cmp.Compare(a.id, b.id), cmp.Compare(a.lo, b.lo), cmp.Compare(a.copy, b.copy))
	})
	messages := make([]rma.Message, len(parcels))
	for i, p := range parcels {
		messages[i] = rma.Message{Data: p.data, Peer: p.peer, Send: p.send}
	}
	t.countSent(messages)
	e, err := t.g.control.StartExchange(tagData, messages)
	if failure != nil && err == nil {
		_ = e.Wait(c.wait) // failure came first
		return nil, failure
	}
	return e, err
}

func (t *transfer) countSent(messages []rma.Message) {
	for _, m := range messages {
		if m.Send && m.Peer != t.version.rank {
			t.g.stats.SentBytes += uint64(len(m.Data))
		}
	}
}

// manifests holds, by peer, one entry for each parcel in order: its route, and
// then its checksums unless it is unchanged.
type manifests struct{ out, in map[int][]byte }

// outgoing makes this rank's puts, and returns what it has left to send.
func (t *transfer) outgoing(c call) (sends []parcel, m manifests, failure error) {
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
		for at := s.offset; s.rank == v.rank && at < s.end(); {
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
				sums, err = t.deliver(c, copies, sums)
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
	return sends, m, cmp.Or(failure, t.g.publish()) // the manifests announce the puts
}

// deliver writes those copies of a parcel that are a plain copy away, marks
// them byPut, and appends the parcel's checksums to sums.
func (t *transfer) deliver(c call, copies []parcel, sums []byte) (_ []byte, err error) {
	v, window, p := t.version, t.g.window, copies[0]
	var own []byte // the parcel's place in this rank's slot
	t.puts = t.puts[:0]
	// With a base, the holder of a part of a range may yet copy the rest over it.
	for i := 0; i < len(copies) && t.blocking && (t.base == nil || p.hi-p.lo == v.bytesOf(p.id)); i++ {
		to := &copies[i]
		switch rank := window.rankOf[v.Members[to.peer]]; {
		case to.peer == v.rank:
			to.route, own = byPut, t.slot(v, to.slot)[p.lo:p.hi]
		case window.Immediate(rank) && c.ctx.Done() == nil: // no context could end a put to a rank that has just died
			to.route = byPut
			t.puts = append(t.puts, rma.Access{Data: p.data, Rank: rank, Offset: v.address(recovery.Copy{Slot: to.slot}) + p.lo})
			t.g.stats.SentBytes += p.hi - p.lo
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
		err = window.Put(t.puts...)
	}
	if own == nil {
		sums = appendSums(sums, nil, p.data[head:tail], offset, v.ID)
	}
	return sums, err
}

// changed reports whether the parcel of s at the given stream offset must be sent.
func (t *transfer) changed(s segment, at uint64, data []byte) bool {
	v := t.version
	var before digest
	if t.base != nil {
		before = t.base.digests[at]
		if s.partial && !overlaps(s.changed, covering(at, at+uint64(len(data)), v.unit)) {
			if t.detect {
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

// incoming lists the parcels that this rank holds, in stream order.
func (t *transfer) incoming() []parcel {
	v := t.version
	var parcels []parcel
	for slot := range v.layout.Slots() {
		id, copy, ok := v.layout.At(v.rank, slot)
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

func (t *transfer) slot(v *version, slot uint64) []byte {
	return v.slot(t.g.arena, v.address(recovery.Copy{Slot: slot}))
}

func (t *transfer) swapManifests(c call, m manifests, receives []parcel) error {
	v, me := t.version, t.version.rank
	longest := map[int]uint64{}
	for _, p := range receives {
		lo, hi := v.whole(p)
		longest[p.peer] += 1 + sumsBytes(hi-lo)
	}
	m.in[me] = m.out[me]
	// The common order is by distance round the ring from sender to receiver,
	// and then by sender.
	var messages []rma.Message
	for _, peer := range slices.Sorted(maps.Keys(longest)) {
		if peer != me {
			m.in[peer] = make([]byte, longest[peer])
			messages = append(messages, rma.Message{Data: m.in[peer], Peer: peer})
		}
	}
	for peer, manifest := range m.out {
		if peer != me {
			messages = append(messages, rma.Message{Data: manifest, Peer: peer, Send: true})
		}
	}
	order := func(m rma.Message) int {
		from, to, ranks := m.Peer, me, len(v.Members)
		if m.Send {
			from, to = to, from
		}
		return (to-from+ranks)%ranks*ranks + from
	}
	slices.SortFunc(messages, func(a, b rma.Message) int { return cmp.Compare(order(a), order(b)) })
	t.countSent(messages)
	return exchange(c, t.g.control, tagManifest, messages)
}

// fill reads the manifests, and puts in the slots all that does not travel as
// a parcel: checksums, and unchanged bytes.
func (t *transfer) fill(receives []parcel, manifests map[int][]byte) {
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

func (t *transfer) fillSlot(parcels []parcel, manifests map[int][]byte) {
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
func (t *transfer) carryOver(slot uint64) {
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

// finish completes the slots once every parcel has arrived.
func (t *transfer) finish() {
	v := t.version
	for _, s := range t.seams {
		memory := t.slot(v, s.slot)
		granule := memory[s.offset:min(s.offset+granuleBytes, v.bytesOf(s.id))]
		appendSums(memory[v.sumsAt(s.offset):][:0], nil, granule, s.id*v.rangeBytes+s.offset, v.ID)
	}
}
