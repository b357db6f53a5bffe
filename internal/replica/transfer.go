package replica

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/recovery"
)

// The tags of a transfer's messages. Others are free from FreeTag on.
const (
	tagManifest = iota
	tagData
	FreeTag
)

// A Transfer carries one version's bytes from the ranks that submit them into
// their holders' slots.
//
// They travel as messages. ULFM covers those, whereas the only way to learn
// that a put has arrived is a flush, which never returns if the target has
// died. Each side works out the same parcels, so none needs a header.
//
// The exception is a put that is a plain copy. The sender makes all of those,
// and the checksums, while a parcel is in its cache.
type Transfer struct {
	site     *Site
	version  *Version
	segments []segment
	detect   bool
	mode     Mode

	base  *Version // what unchanged parcels are taken from; nil if all are sent
	stale *Version // what the new version's memory holds now, if that is of use

	stamps []uint64
	seams  []seam
	puts   []fabric.Access // scratch
}

// A Mode says how the caller waits for a transfer.
type Mode int

const (
	// Background overlaps with the caller's own work, so all goes by message.
	Background Mode = iota
	// Bounded is waited for until a context ends, which could not end a put to
	// a rank that has just died.
	Bounded
	// Unbounded is waited for whatever happens.
	Unbounded
)

// NewTransfer returns the transfer that fills v. With detect, it hashes what
// this rank submits, to find what has changed.
func NewTransfer(site *Site, v *Version, d Decomposition, detect bool) *Transfer {
	return &Transfer{site: site, version: v, segments: d.segments(), detect: detect}
}

// Since lets the transfer leave out what newest has already, if their slots
// match. retired is what had the new version's memory before. Either may be nil.
func (t *Transfer) Since(newest, retired *Version) {
	v := t.version
	if !v.sameSlots(newest) {
		return
	}
	t.base = newest
	if v.sameSlots(retired) && retired.Extents[0] == v.Extents[0] {
		t.stale = retired
	}
}

// Commit records that the version's slots are filled, for the next transfer.
func (t *Transfer) Commit() { t.version.stamps = t.stamps }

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
func (v *Version) whole(p parcel) (lo, hi uint64) {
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

// Begin tells each holder which parcels come and their checksums, and starts
// sending them. Whatever fails, it starts what living peers are waiting for.
func (t *Transfer) Begin(ctx context.Context, comm fabric.Comm, mode Mode) (fabric.Exchange, error) {
	t.mode = mode
	sends, manifests, failure := t.outgoing()
	receives := t.incoming()
	failure = cmp.Or(t.swapManifests(ctx, comm, manifests, receives), failure)
	if ctx.Err() != nil {
		return nil, failure
	}
	t.fill(receives, manifests.in)

	parcels := slices.DeleteFunc(append(sends, receives...), func(p parcel) bool { return p.route != byMessage })
	slices.SortStableFunc(parcels, func(a, b parcel) int {
		return cmp.Or(cmp.Compare(a.id, b.id), cmp.Compare(a.lo, b.lo), cmp.Compare(a.copy, b.copy))
	})
	messages := make([]fabric.Message, len(parcels))
	for i, p := range parcels {
		messages[i] = fabric.Message{Data: p.data, Peer: p.peer, Send: p.send}
	}
	t.countSent(messages)
	e, err := comm.StartExchange(tagData, messages)
	if failure != nil && err == nil {
		_ = e.Wait(ctx) // failure came first
		return nil, failure
	}
	return e, err
}

func (t *Transfer) countSent(messages []fabric.Message) {
	for _, m := range messages {
		if m.Send && m.Peer != t.version.seat {
			t.site.Traffic.Sent += uint64(len(m.Data))
		}
	}
}

// manifests holds, by peer, one entry for each parcel in order: its route, and
// then its checksums unless it is unchanged.
type manifests struct{ out, in map[int][]byte }

func (t *Transfer) slot(v *Version, slot uint64) []byte {
	return v.slot(t.site.Arena, v.address(recovery.Copy{Slot: slot}))
}

func (t *Transfer) swapManifests(ctx context.Context, comm fabric.Comm, m manifests, receives []parcel) error {
	v, me := t.version, t.version.seat
	longest := map[int]uint64{}
	for _, p := range receives {
		lo, hi := v.whole(p)
		longest[p.peer] += 1 + sumsBytes(hi-lo)
	}
	m.in[me] = m.out[me]
	// The common order is by distance round the ring from sender to receiver,
	// and then by sender.
	var messages []fabric.Message
	for _, peer := range slices.Sorted(maps.Keys(longest)) {
		if peer != me {
			m.in[peer] = make([]byte, longest[peer])
			messages = append(messages, fabric.Message{Data: m.in[peer], Peer: peer})
		}
	}
	for peer, manifest := range m.out {
		if peer != me {
			messages = append(messages, fabric.Message{Data: manifest, Peer: peer, Send: true})
		}
	}
	order := func(m fabric.Message) int {
		from, to, ranks := m.Peer, me, len(v.Members)
		if m.Send {
			from, to = to, from
		}
		return (to-from+ranks)%ranks*ranks + from
	}
	slices.SortFunc(messages, func(a, b fabric.Message) int { return cmp.Compare(order(a), order(b)) })
	t.countSent(messages)
	return fabric.Swap(ctx, comm, tagManifest, messages)
}
