package replica

import (
	"cmp"
	"context"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/fabric"
)

// The tags of a transfer's messages. Others are free from FreeTag on.
const (
	tagManifest = iota
	tagData
	tagChanged
	tagNeeded
	tagRound // the first of roundTags
	FreeTag  = tagRound + roundTags

	roundTags = 8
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
	site    *Site
	version *Version
	plan    *schedule
	detect  bool
	mode    Mode

	base  *Version // what unchanged parcels are taken from; nil if all are sent
	stale *Version // what the new version's memory holds now, if that is of use

	loads []load // of the schedule's sends, and then its receives
	// manifests has, for each link, one entry for each parcel in order: its route,
	// and then its checksums unless it is unchanged.
	manifests [][]byte
	stamps    []uint64
	seams     []seam
	puts      []fabric.Access // scratch
	supplies  []supply        // by segment, with parity
	failure   error           // of the holder's half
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
func NewTransfer(site *Site, v *Version, d *Decomposition, detect bool) *Transfer {
	site.prepare(v)
	return &Transfer{site: site, version: v, plan: d.scheduleFor(v, site.roundBytes()), detect: detect}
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

// A load is a parcel in one transfer.
type load struct {
	data  []byte // the submitted bytes, or where they land
	sums  []byte // on the holder; with parity, on the sender too
	route route
}

// A route is how a parcel gets to its holder.
type route byte

const (
	byMessage route = iota // also what a dead peer's manifest reads as
	byPut                  // it is there already
	unchanged              // the holder takes it from the base
	byRound                // a message that has to wait for a buffer
)

// A seam is a granule that several parcels share, so that only its holder
// can compute the checksum.
type seam struct{ id, slot, offset uint64 }

// A digest identifies the content of a parcel. 128 bits make a change that goes
// unnoticed far less likely than a fault in the hardware.
type digest struct {
	shape
	hash xxh3.Uint128
}

type shape struct{ bytes, rows, stride uint64 }

// whole returns the part of p that is made of whole granules.
func (v *Version) whole(p *parcel) (lo, hi uint64) {
	if !v.Checksums || p.rows > 1 || v.isParity(p.id) {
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
func (t *Transfer) Begin(ctx context.Context, comm fabric.Comm, mine Contribution, mode Mode) (fabric.Exchange, error) {
	plan := t.plan
	t.mode, t.loads = mode, make([]load, len(plan.order))
	t.makeManifests()
	failure := t.outgoing(mine)
	messages := make([]fabric.Message, 0, max(len(plan.order), len(plan.links)))
	for i, l := range plan.links {
		if l.peer != t.version.seat {
			messages = append(messages, fabric.Message{Data: t.manifests[i], Peer: l.peer, Send: l.send})
		} else if !l.send {
			t.manifests[i] = t.manifests[i-1]
		}
	}
	t.countSent(messages)
	failure = cmp.Or(fabric.Swap(ctx, comm, tagManifest, messages), failure)
	if ctx.Err() != nil {
		return nil, failure
	}
	t.fill(ctx)
	joins, err := t.neededJoins(ctx, comm)
	if failure = cmp.Or(failure, err, t.failure); ctx.Err() != nil {
		return nil, cmp.Or(failure, ctx.Err())
	}

	messages = messages[:0]
	for _, i := range plan.order {
		if p, send := plan.parcel(i); t.loads[i].route == byMessage {
			messages = append(messages, fabric.Message{Data: t.loads[i].data, Peer: int(p.peer), Send: send})
		}
	}
	t.countSent(messages)
	e, err := comm.StartExchange(tagData, messages)
	if err == nil && t.version.striped() {
		e = newRelay(t.site, comm, e, append(t.stagedRounds(), t.joinRounds(joins)...), failure)
	}
	if failure != nil && err == nil {
		_ = e.Wait(ctx) // failure came first
		return nil, failure
	}
	return e, err
}

// makeManifests gets room for those that come, and empty ones to send.
func (t *Transfer) makeManifests() {
	var bytes uint64
	for _, l := range t.plan.links {
		bytes += l.bytes
	}
	room := make([]byte, bytes)
	t.manifests = make([][]byte, len(t.plan.links))
	for i, l := range t.plan.links {
		t.manifests[i], room = room[:l.bytes:l.bytes], room[l.bytes:]
		if l.send {
			t.manifests[i] = t.manifests[i][:0]
		}
	}
}

func (t *Transfer) countSent(messages []fabric.Message) {
	for _, m := range messages {
		if m.Send && m.Peer != t.version.seat {
			t.site.Traffic.Sent += uint64(len(m.Data))
		}
	}
}

func (t *Transfer) slot(v *Version, slot uint64) []byte {
	return v.slot(t.site.Arena, v.slotAddress(slot))
}
