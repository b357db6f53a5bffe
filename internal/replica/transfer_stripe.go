package replica

import (
	"cmp"
	"slices"

	"github.com/rmastore/rmastore/internal/fabric"
)

// The submitting rank's half of a transfer with parity.
//
// A stripe that lies within one row of one rank is sole: that rank computes its
// parity, and sends it like a parcel. For the others see transfer_join.go. Whatever
// needs a buffer goes in rounds, so that a submit takes little memory of its own.

// roundBytes is about the buffers of one round: a huge page, on real machines.
func (s *Site) roundBytes() uint64 { return s.Arena.pageBytes }

// outgoingStripes is outgoing for a version with parity.
func (t *Transfer) outgoingStripes(mine Contribution) (failure error) {
	v, plan := t.version, t.plan
	t.supplies = make([]supply, len(plan.segments))
	for i := range plan.segments {
		t.supplies[i] = newSupply(&plan.segments[i], mine)
	}
	for first := 0; first < len(plan.sends); {
		data, all := 1, 1
		if plan.sends[first].sole {
			data, all = v.Parity.K, v.layout.Width()
		}
		parcels, from := plan.sends[first:][:data], &t.supplies[plan.sends[first].segment]
		// Parity must match what the holders have, so a stripe goes whole or not at all.
		vouched := t.base != nil && !slices.ContainsFunc(parcels, func(p parcel) bool { return !from.vouched(v, &p) })
		changed := false
		for i := range parcels {
			changed = t.differs(from, &parcels[i], vouched) || changed
		}
		for i := first; i < first+all; i++ {
			var err error
			switch {
			case !changed:
				t.loads[i].route = unchanged
			case i < first+data:
				err = t.offer(from, i)
			case i == first+data:
				err = t.offerParity(i)
			}
			manifest := &t.manifests[plan.sends[i].link]
			*manifest = append(append(*manifest, byte(t.loads[i].route)), t.loads[i].sums...)
			failure = cmp.Or(failure, err)
		}
		first += all
	}
	return failure
}

// differs reports whether a parcel has changed.
func (t *Transfer) differs(from *supply, p *parcel, vouched bool) bool {
	switch {
	case vouched:
		t.keepDigest(p)
		return false
	case !t.detect:
		return true
	}
	return t.noteDigest(p, t.briefly(from, p))
}

// briefly returns a parcel's bytes, which last until the next call.
func (t *Transfer) briefly(from *supply, p *parcel) []byte {
	if data := from.inPlace(t.version, p); data != nil {
		return data
	}
	return from.gather(t.version, p, t.plan.staging(p, false))
}

// offer takes the checksums of send i, and delivers it if that is a plain copy.
func (t *Transfer) offer(from *supply, i int) (err error) {
	p, l := &t.plan.sends[i], &t.loads[i]
	if p.rows == 1 {
		lo, hi := t.version.whole(p)
		l.data = t.briefly(from, p)
		l.sums, err = t.deliver(from, t.plan.sends[i:i+1], t.loads[i:i+1], make([]byte, 0, sumsBytes(hi-lo)))
	}
	if l.route == byMessage && from.inPlace(t.version, p) == nil {
		l.route, l.data = byRound, nil
	}
	return err
}

// offerParity delivers a stripe's parity, which starts at send first, while the data
// is in the cache, if each range is a plain copy away.
func (t *Transfer) offerParity(first int) error {
	v, window := t.version, t.site.Window
	parcels, loads := t.plan.sends[first:][:v.Parity.M], t.loads[first:][:v.Parity.M]
	route := byPut
	for _, p := range parcels {
		if t.mode != Unbounded || int(p.peer) != v.seat && !window.Immediate(window.RankOf[v.Members[p.peer]]) {
			route = byRound
		}
	}
	for i := range loads {
		loads[i].route = route
	}
	if route == byRound {
		return nil
	}
	t.plan.parity.reset(uint64(len(parcels)) * v.slotBytes)
	t.puts = t.puts[:0]
	for i, p := range parcels {
		if int(p.peer) == v.seat {
			loads[i].data = t.slot(v, p.slot)
			continue
		}
		loads[i].data = t.plan.parity.take(v.slotBytes)
		t.puts = append(t.puts, fabric.Access{Data: loads[i].data, Rank: window.RankOf[v.Members[p.peer]], Offset: v.slotAddress(p.slot)})
		t.site.Traffic.Sent += v.slotBytes
	}
	if err := t.encode(first); err != nil || len(t.puts) == 0 {
		return err
	}
	return window.Put(t.puts)
}

// encode fills the slots that are the data of a stripe's parity sends, from first on.
func (t *Transfer) encode(first int) error {
	v, k := t.version, t.version.Parity.K
	parcels, loads := t.plan.sends[first-k:][:v.layout.Width()], t.loads[first-k:]
	from, stripe := &t.supplies[parcels[0].segment], make([]shard, len(parcels))
	if from.pieces != nil {
		t.plan.gathered.reset(uint64(k) * v.rangeBytes)
	}
	for i := range parcels {
		if p := &parcels[i]; i >= k {
			stripe[i] = v.shardOf(p.id, loads[i].data)
		} else if stripe[i] = (shard{from.inPlace(v, p), loads[i].sums}); stripe[i].data == nil {
			stripe[i].data = from.gather(v, p, t.plan.gathered.take(v.rangeBytes))
		}
	}
	err := v.solve(stripe, 1<<len(parcels)-1<<k)
	for i := k; i < len(parcels); i++ {
		v.seal(parcels[i].id, loads[i].data, 0, v.rangeBytes)
	}
	return err
}

// stagedRounds cuts the parcels that go byRound into rounds, by how far their
// senders have got.
func (t *Transfer) stagedRounds() (rounds []round) {
	code := t.version.Parity
	span := t.site.roundBytes() * uint64(code.K) / uint64(max(code.K, code.M))
	if t.plan.bundled { // they take a buffer at both ends
		span /= 2
	}
	staged := slices.DeleteFunc(slices.Clone(t.plan.order), func(i int) bool { return t.loads[i].route != byRound })
	number := func(i int) uint64 {
		p, _ := t.plan.parcel(i)
		return p.at / span
	}
	for some := range runsBy(staged, number) {
		rounds = append(rounds, round{number: number(some[0]), start: func(b *bench, _ error) ([]fabric.Message, func() error) {
			return t.stage(b, some)
		}})
	}
	return rounds
}

// stage starts one round of parcels.
func (t *Transfer) stage(b *bench, parcels []int) (messages []fabric.Message, finish func() error) {
	v := t.version
	buffer := func(p *parcel, send bool) uint64 {
		switch {
		case !send && p.rows == 1:
			return 0
		case v.isParity(p.id):
			return v.slotBytes
		}
		return p.bytes()
	}
	var bytes uint64
	for _, i := range parcels {
		bytes += buffer(t.plan.parcel(i))
	}
	b.reset(bytes)
	for _, i := range parcels {
		p, send := t.plan.parcel(i)
		if bytes := buffer(p, send); bytes > 0 {
			t.loads[i].data = b.take(bytes)
		}
		messages = append(messages, fabric.Message{Data: t.loads[i].data, Peer: int(p.peer), Send: send})
	}
	var failure error
	for _, i := range parcels {
		p, send := t.plan.parcel(i)
		switch _, place := v.layout.Stripe(p.id); {
		case !send:
		case place < v.Parity.K:
			t.supplies[p.segment].gather(v, p, t.loads[i].data)
		case place == v.Parity.K:
			failure = cmp.Or(failure, t.encode(i))
		}
	}
	t.countSent(messages)
	return messages, func() error {
		for _, i := range parcels {
			if p, send := t.plan.parcel(i); !send && p.rows > 1 {
				t.unpack(p, t.loads[i].data)
			}
		}
		return failure
	}
}
