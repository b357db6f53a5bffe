package engine

import (
	"cmp"
	"maps"
	"slices"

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
