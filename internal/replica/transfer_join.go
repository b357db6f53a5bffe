package replica

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// A stripe that several ranks or rows supply is whole nowhere. So once its ranges
// of data have arrived, their holders pass them on to the holders of its parity,
// which compute that. It costs M times their bytes, however they were scattered.

// A join is one range of data on its way to the holder of one of parity.
type join struct {
	round        uint64
	data, parity uint64 // ranges
	slot         uint64 // this rank's, of the one that it holds
	peer         int
	send         bool
}

// planJoins lists this rank's joins, in an order common to all.
func (plan *schedule) planJoins(v *Version, roundBytes uint64) {
	l, code := v.layout, v.Parity
	sole := make([]bool, l.Slots())
	for _, p := range plan.receives {
		sole[p.slot] = p.sole
	}
	// A rank has one range of parity for each row and place.
	perRound := max(roundBytes/(uint64(code.K)*v.rangeBytes), 1)
	for id, held := range v.copies.Held(v.seat) {
		stripe, own := l.Stripe(id)
		_, row := l.Home(id)
		for place := 0; place < l.Width() && !sole[held.Slot]; place++ {
			other, exists := l.InStripe(stripe, place)
			if send := own < code.K; exists && send != (place < code.K) {
				peer, _ := l.Locate(other, 0)
				round := (row*uint64(code.M) + uint64(max(own, place)-code.K)) / perRound
				plan.joins = append(plan.joins, join{round, min(id, other), max(id, other), held.Slot, peer, send})
			}
		}
	}
	slices.SortFunc(plan.joins, func(a, b join) int {
		return cmp.Or(cmp.Compare(a.round, b.round), cmp.Compare(a.parity, b.parity), cmp.Compare(a.data, b.data))
	})
}

func parityOf(j join) uint64 { return j.parity }

// neededJoins returns the joins of the stripes that have changed, and carries the
// parity of the others over. The holder of the parity decides, so that any two
// living ranks agree on their messages whoever dies.
func (t *Transfer) neededJoins(ctx context.Context, comm fabric.Comm) (needed []join, failure error) {
	v, joins := t.version, t.plan.joins
	idle := make([]byte, len(joins)) // 1 for a join that has nothing new
	if t.base != nil && len(joins) > 0 {
		for i, j := range joins {
			if j.send && t.stamps[j.slot] != v.Number {
				idle[i] = 1
			}
		}
		failure = t.tell(ctx, comm, tagChanged, idle, true)
		rest := idle
		for some := range runsBy(joins, parityOf) {
			if slices.Contains(rest[:len(some)], 0) {
				clear(rest[:len(some)])
			}
			rest = rest[len(some):]
		}
		failure = cmp.Or(failure, t.tell(ctx, comm, tagNeeded, idle, false))
	}
	checked := map[uint64]bool{}
	for i, j := range joins {
		switch {
		case idle[i] == 0 && j.send && t.stamps[j.slot] != v.Number && !checked[j.slot]:
			checked[j.slot] = true
			t.vetted(ctx, j.data, j.slot)
		case idle[i] == 0 && !j.send:
			t.stamps[j.slot] = v.Number
		case !j.send && t.stamps[j.slot] == 0:
			t.carryOver(j.parity, j.slot)
			t.stamps[j.slot] = t.base.stamps[j.slot]
		}
		if idle[i] == 0 {
			needed = append(needed, j)
		}
	}
	return needed, failure
}

// tell passes a byte for each join, along with the data or against it.
func (t *Transfer) tell(ctx context.Context, comm fabric.Comm, tag int, flags []byte, along bool) error {
	type ends struct{ from, to int }
	me, lists := t.version.seat, map[ends][]int{}
	for i, j := range t.plan.joins {
		pair := ends{j.peer, me}
		if j.send == along {
			pair = ends{me, j.peer}
		}
		lists[pair] = append(lists[pair], i)
	}
	pairs := slices.SortedFunc(maps.Keys(lists), func(a, b ends) int { return cmp.Or(a.from-b.from, a.to-b.to) })
	messages := make([]fabric.Message, len(pairs))
	for n, pair := range pairs {
		messages[n] = fabric.Message{Peer: pair.from + pair.to - me, Send: pair.from == me}
		for _, i := range lists[pair] {
			messages[n].Data = append(messages[n].Data, flags[i])
		}
	}
	t.countSent(messages)
	err := fabric.Swap(ctx, comm, tag, messages)
	for n, pair := range pairs {
		for k, i := range lists[pair] {
			flags[i] = messages[n].Data[k]
		}
	}
	return err
}

// joinRounds returns the rounds of the joins. They follow all others.
func (t *Transfer) joinRounds(joins []join) (rounds []round) {
	for some := range runsBy(joins, func(j join) uint64 { return j.round }) {
		first := len(rounds) == 0
		rounds = append(rounds, round{number: some[0].round, alone: first, start: func(b *bench, failure error) ([]fabric.Message, func() error) {
			t.sumSeams()
			return t.join(b, some, failure)
		}})
	}
	return rounds
}

// A holder whose own receives have failed still passes its slots on, since others wait
// for them. It may die before it can vote, so each comes with a word on its state.
const (
	afterADeath byte = iota
	afterAFailure
	complete
)

var errIncomplete = errors.New("a stripe's data did not reach its holder")

func stateAfter(failure error) byte {
	switch {
	case failure == nil:
		return complete
	case errors.Is(failure, fault.ErrRankFailed):
		return afterADeath
	}
	return afterAFailure
}

// join starts one round of joins.
func (t *Transfer) join(b *bench, joins []join, failure error) (messages []fabric.Message, finish func() error) {
	v, ranges := t.version, uint64(0)
	for some := range runsBy(joins, parityOf) {
		if !some[0].send {
			ranges += uint64(v.Parity.K)
		}
	}
	b.reset(ranges * v.slotBytes)
	slots, states := make([][]byte, len(joins)), slices.Repeat([]byte{stateAfter(failure)}, len(joins))
	for i, j := range joins {
		if slots[i] = t.slot(v, j.slot); !j.send {
			slots[i] = b.take(v.slotBytes)
		}
		messages = append(messages, fabric.Message{Data: slots[i], Peer: j.peer, Send: j.send}, fabric.Message{Data: states[i : i+1], Peer: j.peer, Send: j.send})
	}
	t.countSent(messages)
	return messages, func() (err error) {
		switch slices.Min(states) {
		case afterADeath:
			return fmt.Errorf("%w: %w", errIncomplete, fault.ErrRankFailed)
		case afterAFailure:
			return errIncomplete
		}
		for some := range runsBy(joins, parityOf) {
			if !some[0].send && err == nil {
				err = t.combine(b, some, slots[:len(some)])
			}
			slots = slots[len(some):]
		}
		return err
	}
}

// combine computes one range of parity from its joins, which have brought slots.
func (t *Transfer) combine(b *bench, joins []join, slots [][]byte) error {
	v, id := t.version, joins[0].parity
	stripe := make([]shard, v.layout.Width())
	for i, j := range joins {
		if !v.intact(j.data, slots[i]) {
			if t.base != nil {
				t.base.spoilt = true
			}
			return fmt.Errorf("the bytes from %d are corrupt where they are held, so they get no parity: the next submit sends all again", j.data*v.rangeBytes)
		}
		stripe[i] = v.shardOf(j.data, slots[i])
		stripe[i].pad(v.bytesOf(j.data))
	}
	for place := len(joins); place < v.Parity.K; place++ {
		stripe[place] = b.shard(v, v.bytesOf(id))
		stripe[place].pad(0)
	}
	_, own := v.layout.Stripe(id)
	slot := t.slot(v, joins[0].slot)
	stripe[own] = v.shardOf(id, slot)
	err := v.solve(stripe, 1<<own)
	v.seal(id, slot, 0, v.bytesOf(id))
	return err
}
