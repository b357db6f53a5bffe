package replica

import (
	"cmp"
	"iter"
	"math/bits"
	"slices"
	"sort"

	"github.com/rmastore/rmastore/layout"
)

// A schedule is one rank's part of a transfer, without the data: it follows from
// the decomposition and the layout alone, and lasts as long as both do.
type schedule struct {
	layout   *layout.Layout
	segments []segment // this rank's
	// sends has each of this rank's parcels once for every copy, in its order. The
	// parity of a sole stripe follows its data.
	sends []parcel
	// receives is by sender, and then in the sender's order. bySlot indexes it.
	receives []parcel
	bySlot   []int
	// order indexes sends and then receives, in the order common to all ranks.
	order []int
	// links is the manifests in their common order. This rank's to itself is both
	// a send and a receive, and comes first.
	links []link
	joins []join
	// bundled says that some rank has rows that travel in bundles.
	bundled bool
	// parity and gathered are for encoding one stripe.
	parity, gathered bench
	// See staging.
	scratch []byte
	staged  map[*parcel][]byte
}

// A parcel is bytes of one segment that fall in one range: a part of a row, or a
// bundle of short rows that travel packed together.
type parcel struct {
	id, lo, hi   uint64 // the range, and the first row's bytes within it
	rows, stride uint64
	// at is how many bytes its sender sends before it: see rotate.
	at uint64
	// row and skip are where it starts in its segment, on the sender.
	row, skip uint64
	slot      uint64 // on the holder
	segment   int32
	peer      int32
	link      int32
	sole      bool // its row has all of its stripe
}

func (p *parcel) bytes() uint64 { return p.rows * (p.hi - p.lo) }

// A link is a peer that a manifest goes to or comes from.
type link struct {
	peer  int
	send  bool
	bytes uint64 // at most
}

// parcelsIn yields the parcels of s in one range. before is how many bytes the
// sender sends before s.
func (v *Version) parcelsIn(s *segment, id, before uint64, yield func(parcel)) {
	start := id * v.rangeBytes
	end := start + v.bytesOf(id)
	for row := s.firstRowAfter(start); row < s.rows && s.start(row) < end; {
		first := s.start(row)
		lo, hi := max(first, start), min(first+s.bytes, end)
		p := parcel{id: id, lo: lo - start, hi: hi - start, rows: 1, row: row, skip: lo - first, at: before + row*s.bytes + lo - first}
		if s.bundled() && hi-lo == s.bytes {
			p.rows, p.stride = min(s.rows-row, (end-hi)/s.stride+1), s.stride
		}
		if stripe := uint64(v.Parity.K) * v.rangeBytes; stripe > 0 {
			p.sole = first <= start/stripe*stripe && first+s.bytes >= (start/stripe+1)*stripe
		}
		yield(p)
		row += p.rows
	}
}

// bundled reports whether its rows are too short for a checksum of their own, and so
// for a message.
func (s *segment) bundled() bool { return s.rows > 1 && s.bytes < granuleBytes }

func (s *segment) start(row uint64) uint64 { return s.offset + row*s.stride }

// firstRowAfter returns the first row that ends after a stream offset, or s.rows.
func (s *segment) firstRowAfter(offset uint64) uint64 {
	switch {
	case offset < s.offset+s.bytes:
		return 0
	case s.rows == 1:
		return 1
	}
	return min((offset-s.offset-s.bytes)/s.stride+1, s.rows)
}

// nextRange returns the first range from id on that s has bytes in.
func (v *Version) nextRange(s *segment, id uint64) (uint64, bool) {
	row := s.firstRowAfter(id * v.rangeBytes)
	return max(id, s.start(row)/v.rangeBytes), row < s.rows
}

// scheduleFor returns the schedule of this rank's part in filling v.
func (d *Decomposition) scheduleFor(v *Version, roundBytes uint64) *schedule {
	if d.schedule != nil && d.schedule.layout == v.layout {
		return d.schedule
	}
	// A range of parity comes with the last range of its stripe's data.
	type holding struct{ id, own, slot uint64 }
	var held []holding
	for id, c := range v.copies.Held(v.seat) {
		h := holding{id, id, c.Slot}
		if stripe, _ := v.layout.Stripe(id); v.isParity(id) {
			h.id, _ = v.layout.InStripe(stripe, v.Parity.K-1)
		}
		held = append(held, h)
	}
	slices.SortFunc(held, func(a, b holding) int { return cmp.Compare(a.id, b.id) })

	plan := &schedule{layout: v.layout}
	sender, before, first := 0, uint64(0), 0
	finishSender := func() {
		if rotate(plan.receives[first:], sender, before); sender == v.seat {
			rotate(plan.sends, sender, before)
		}
		before, first = 0, len(plan.receives)
	}
	d.eachSegment(func(rank int, s segment) {
		if rank != sender {
			finishSender()
			sender = rank
		}
		plan.bundled = plan.bundled || s.bundled()
		if rank == v.seat {
			plan.addSends(v, s, before)
		}
		// Leap to the next range that s touches, and to the next that is held, in turn.
		id, more := v.nextRange(&s, 0)
		for rest := held; more; id, more = v.nextRange(&s, id) {
			rest = rest[sort.Search(len(rest), func(i int) bool { return rest[i].id >= id }):]
			if len(rest) == 0 {
				break
			}
			v.parcelsIn(&s, rest[0].id, before, func(p parcel) {
				if h := rest[0]; h.own == h.id || p.sole {
					p.id, p.peer, p.slot = h.own, int32(rank), h.slot
					plan.receives = append(plan.receives, p)
				}
			})
			id = rest[0].id + 1
		}
		before += s.rows * s.bytes
	})
	finishSender()
	if plan.arrange(v); v.striped() {
		plan.planJoins(v, roundBytes)
	}
	d.schedule = plan
	return plan
}

// rotate makes a sender start somewhere within its bytes, and wrap round. Equal
// shares of the stream often start on one node, and senders that went through
// them in step would all call on the same few links.
func rotate(parcels []parcel, sender int, bytes uint64) {
	const golden = 0x9e3779b97f4a7c15 // whose multiples are the most evenly spread
	shift, _ := bits.Mul64(uint64(sender)*golden, bytes)
	for i := range parcels {
		parcels[i].at = (parcels[i].at + shift) % bytes
	}
}

func (plan *schedule) addSends(v *Version, s segment, before uint64) {
	for id, more := v.nextRange(&s, 0); more; id, more = v.nextRange(&s, id+1) {
		v.parcelsIn(&s, id, before, func(p parcel) {
			p.segment = int32(len(plan.segments))
			send := func(id uint64, copy int) {
				peer, slot := v.layout.Locate(id, copy)
				p.id, p.peer, p.slot = id, int32(peer), slot
				plan.sends = append(plan.sends, p)
			}
			for c := range v.Replicas {
				send(id, c)
			}
			if stripe, place := v.layout.Stripe(id); p.sole && place == v.Parity.K-1 {
				for place := v.Parity.K; place < v.layout.Width(); place++ {
					parity, _ := v.layout.InStripe(stripe, place)
					send(parity, 0)
				}
			}
		})
	}
	plan.segments = append(plan.segments, s)
}

// parcel returns entry i of sends and then receives.
func (plan *schedule) parcel(i int) (p *parcel, send bool) {
	if i < len(plan.sends) {
		return &plan.sends[i], true
	}
	return &plan.receives[i-len(plan.sends)], false
}

func indexes(count int, compare func(a, b int) int) []int {
	list := make([]int, count)
	for i := range list {
		list[i] = i
	}
	slices.SortFunc(list, func(a, b int) int { return cmp.Or(compare(a, b), a-b) })
	return list
}

// runsBy yields the longest runs of a list whose entries have one key.
func runsBy[T any](list []T, key func(T) uint64) iter.Seq[[]T] {
	return func(yield func([]T) bool) {
		for rest := list; len(rest) > 0; {
			n := 1
			for n < len(rest) && key(rest[n]) == key(rest[0]) {
				n++
			}
			if !yield(rest[:n]) {
				return
			}
			rest = rest[n:]
		}
	}
}

// arrange puts the parcels and the manifests in order.
//
// Only so many messages are open at a time. They go by how far their senders
// have got, so that all ranks send at once: in the order of the stream, each
// would wait for the one before.
func (plan *schedule) arrange(v *Version) {
	me := int32(v.seat)
	ends := func(p *parcel, send bool) (from, to int32) {
		if send {
			return me, p.peer
		}
		return p.peer, me
	}
	// Each sender starts with another holder: the next round the ring.
	ring := func(from, to int32) int64 {
		seats := int64(len(v.Members))
		return (int64(to-from)+seats)%seats*seats + int64(from)
	}
	count := len(plan.sends) + len(plan.receives)
	plan.order = indexes(count, func(a, b int) int {
		p, pSend := plan.parcel(a)
		q, qSend := plan.parcel(b)
		if p.at != q.at {
			return cmp.Compare(p.at, q.at)
		}
		return cmp.Compare(ring(ends(p, pSend)), ring(ends(q, qSend)))
	})
	plan.bySlot = indexes(len(plan.receives), func(a, b int) int { return cmp.Compare(plan.receives[a].slot, plan.receives[b].slot) })

	places := make([]int64, count)
	for i := range places {
		places[i] = ring(ends(plan.parcel(i)))
	}
	place := int64(-1)
	for _, i := range indexes(count, func(a, b int) int { return cmp.Compare(places[a], places[b]) }) {
		p, send := plan.parcel(i)
		if places[i] != place || send != plan.links[len(plan.links)-1].send {
			plan.links, place = append(plan.links, link{peer: int(p.peer), send: send}), places[i]
		}
		lo, hi := v.whole(p)
		p.link = int32(len(plan.links) - 1)
		plan.links[p.link].bytes += 1 + sumsBytes(hi-lo)
	}
}
