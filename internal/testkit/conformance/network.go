package conformance

import (
	"bytes"
	"context"
	"errors"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

func identity(r *Rank, comm fabric.Comm) {
	facts := r.Host.Facts()
	r.equal("members", members(comm), []fabric.WorldRank{0, 1, 2, 3})
	r.equal("rank", comm.Rank(), r.World.Rank())
	r.equal("world size", facts.WorldSize, Ranks)
	r.equal("a page is a power of two", facts.PageBytes > 0 && facts.PageBytes&(facts.PageBytes-1) == 0, true)
	r.equal("known deaths", len(comm.Failed()), 0)
	r.equal("damaged", r.Host.Damaged(), false)
	r.ok(comm.Err())
	r.ok(comm.Free())
	if err := comm.Err(); err == nil || errors.Is(err, fault.ErrRankFailed) {
		r.failf("a freed communicator has error %v", err)
	}
}

func allgather(r *Rank, comm fabric.Comm) {
	for _, unit := range []int{0, 7, 5000} {
		all := must(comm.Allgather(background, bytesOf(comm.Rank(), unit*comm.Rank())))(r)
		r.equal("parts", len(all), Ranks)
		for rank, part := range all {
			r.equal("a part is right", bytes.Equal(part, bytesOf(rank, unit*rank)), true)
			clear(part) // which no other rank may see
		}
	}
	// The top bit is where an MPI that compares signed values goes wrong.
	words := []uint64{uint64(comm.Rank()), ^uint64(comm.Rank()), uint64(comm.Rank()%2)<<63 + 1}
	r.ok(comm.Max(background, words))
	r.equal("largest words", words, []uint64{Ranks - 1, ^uint64(0), 1<<63 + 1})
}

func agreement(r *Rank, comm fabric.Comm) {
	const late, tag = 1, 3
	flags := ^uint16(1 << comm.Rank())
	if comm.Rank() == late {
		for rank := range Ranks {
			if rank != late {
				r.ok(r.exchange(comm, tag, fabric.Message{Data: make([]byte, 1), Peer: rank}))
			}
		}
		r.equal("flags", r.agree(comm, flags), uint16(0xfff0))
		return
	}
	a := must(comm.StartAgree(flags))(r)
	ctx, cancel := r.WithTimeout(moment)
	defer cancel()
	_, err := a.Wait(ctx)
	r.fails("a wait for a late rank", err, context.DeadlineExceeded)
	r.equal("done without the late rank", must(a.Test())(r), false)
	r.ok(comm.Err())
	r.ok(r.exchange(comm, tag, fabric.Message{Data: []byte{1}, Peer: late, Send: true}))
	r.eventually(func() bool { return must(a.Test())(r) })
	for range 2 {
		r.equal("flags", must(a.Wait(background))(r), uint16(0xfff0))
	}
}

func newCommunicators(r *Rank, comm fabric.Comm) {
	me := comm.Rank()
	half := must(comm.Split(me%2, -me))(r)
	r.equal("a half", members(half), []fabric.WorldRank{fabric.WorldRank(me%2 + 2), fabric.WorldRank(me % 2)})
	r.equal("its flags", r.agree(half, uint16(1<<(me%2))), uint16(1<<(me%2)))
	most := must(comm.Split(min(me-1, 0), 0))(r)
	if r.equal("left out", most == nil, me == 0); most != nil {
		r.equal("the rest", members(most), []fabric.WorldRank{1, 2, 3})
	}
	if listed := []int{3, 0, 1}; me != 2 {
		subset := must(comm.Subset(listed))(r)
		r.equal("a subset", members(subset), []fabric.WorldRank{3, 0, 1})
		r.equal("the rank in it", subset.Rank(), slices.Index(listed, me))
		r.barrier(subset)
	} else if _, err := comm.Subset(listed); err == nil {
		r.failf("a rank got a subset that does not list it")
	}
	same, err := comm.Shrink()
	if r.equal("Shrink works", err == nil, r.Host.Facts().ReportsDeaths); err == nil {
		r.equal("shrunk with no death", members(same), members(comm))
	}
}

// orderOfMessages sends more messages than can be open at once, from every rank
// to itself and to the next, short ones into more room than they need.
func orderOfMessages(r *Rank, comm fabric.Comm) {
	const rounds, spare = 400, 3
	var (
		messages []fabric.Message
		want     [][]byte
	)
	for i := range rounds * Ranks {
		from := i % Ranks
		to, data := (from+min(i/Ranks%4, 1))%Ranks, bytesOf(i, max([]int{0, 9, 300}[i%3], 20000*(i%101/100)))
		if from == comm.Rank() {
			messages, want = append(messages, fabric.Message{Data: data, Peer: to, Send: true}), append(want, data)
		}
		if to == comm.Rank() {
			messages = append(messages, fabric.Message{Data: make([]byte, len(data)+spare), Peer: from})
			want = append(want, data)
		}
	}
	e := must(comm.StartExchange(1, messages))(r)
	r.ok(e.Wait(background))
	r.equal("done", must(e.Test())(r), true)
	for i, m := range messages {
		r.equal("a message is right", bytes.HasPrefix(m.Data, want[i]), true)
	}
}

// probe also shows that tags and communicators keep messages apart.
func probe(r *Rank, comm fabric.Comm) {
	other := must(comm.Dup())(r)
	next, previous := (comm.Rank()+1)%Ranks, (comm.Rank()+Ranks-1)%Ranks
	send := must(comm.StartExchange(5, []fabric.Message{{Data: bytesOf(next, 12), Peer: next, Send: true}}))(r)
	look := func(c fabric.Comm, tag int) [2]int {
		peer, length, err := c.Probe(tag)
		r.ok(err)
		return [2]int{peer, length}
	}
	r.eventually(func() bool { return look(comm, 5)[0] >= 0 })
	r.equal("sender and length", look(comm, 5), [2]int{previous, 12})
	r.equal("another tag", look(comm, 6)[0], -1)
	r.equal("another communicator", look(other, 5)[0], -1)
	data := make([]byte, 12)
	r.ok(r.exchange(comm, 5, fabric.Message{Data: data, Peer: previous}))
	r.equal("the message", data, bytesOf(comm.Rank(), 12))
	r.equal("once received", look(comm, 5)[0], -1)
	r.ok(send.Wait(background))
}

func revocation(r *Rank, comm fabric.Comm) {
	derived, reports := must(comm.Dup())(r), r.Host.Facts().ReportsDeaths
	w, _ := r.expose(comm)
	r.barrier(r.World)
	if comm.Rank() == 0 {
		comm.Revoke()
	}
	if comm.Rank() == 0 || reports {
		_, err := comm.Allgather(background, nil)
		r.fails("a collective", err, fault.ErrRankFailed)
		r.fails("Err", comm.Err(), fault.ErrRankFailed)
		r.equal("damaged", r.Host.Damaged(), true)
	}
	r.barrier(derived)
	r.equal("known deaths", len(comm.Failed()), 0)
	r.readAll(w, 0, 1, 2, 3)
	messages := []fabric.Message{{Data: []byte{1}, Peer: comm.Rank() ^ 1, Send: true}, {Data: []byte{0}, Peer: comm.Rank() ^ 1}}
	switch {
	case reports:
		r.equal("agreed flags", r.agree(comm, 6), uint16(6))
		r.fails("an exchange", r.exchange(comm, 1, messages...), fault.ErrRankFailed)
		r.barrier(must(comm.Shrink())(r))
	case comm.Rank() == 0:
		_, err := comm.StartAgree(0)
		r.fails("an agreement", err, fault.ErrRankFailed)
	default:
		r.ok(comm.Err())
	}
	if !reports {
		r.ok(r.exchange(comm, 1, messages...))
		comm.Revoke()
		r.barrier(must(comm.Subset([]int{0, 1, 2, 3}))(r))
	}
	r.barrier(derived)
}

func collectiveGivenUp(r *Rank, comm fabric.Comm) {
	r.barrier(r.World)
	if comm.Rank() == 0 {
		ctx, cancel := r.WithTimeout(moment)
		defer cancel()
		_, err := comm.Allgather(ctx, nil)
		r.fails("a collective that nobody else calls", err, context.DeadlineExceeded)
		r.fails("Err", comm.Err(), fault.ErrRankFailed)
	} else if r.Host.Facts().ReportsDeaths {
		r.eventually(func() bool { return comm.Err() != nil })
	}
	r.barrier(r.World)
}

// drop gives up a receive that no send matches, and still gets the one after it.
func drop(r *Rank, comm fabric.Comm) {
	me, data := comm.Rank(), make([]byte, 8)
	r.dropsOnly(comm, me^2, fabric.Message{Data: bytesOf(me, 8), Peer: me ^ 1, Send: true}, fabric.Message{Data: data, Peer: me ^ 1})
	r.equal("the other message", data, bytesOf(me^1, 8))
	r.barrier(r.World)
}

func (r *Rank) dropsOnly(comm fabric.Comm, silent int, others ...fabric.Message) {
	e := must(comm.StartExchange(2, append(others, fabric.Message{Data: make([]byte, 1), Peer: silent})))(r)
	ctx, cancel := r.WithTimeout(moment)
	defer cancel()
	r.fails("a wait for a silent rank", e.Wait(ctx), context.DeadlineExceeded)
	r.ok(e.Drop(silent))
	r.fails("after Drop", e.Wait(background), fault.ErrRankFailed)
}

func death(r *Rank, comm fabric.Comm) {
	const tag = 4
	me, living := comm.Rank(), []int{0, 1, 3}
	w, _ := r.expose(comm)
	quiet, reports := must(comm.Dup())(r), r.Host.Facts().ReportsDeaths
	// The victim hears from each of the others, so its death cuts none of their calls short.
	if me == Victim {
		for _, rank := range living {
			r.ok(r.exchange(comm, tag, fabric.Message{Data: make([]byte, 1), Peer: rank}))
		}
		r.Die()
	}
	must(comm.StartExchange(tag, []fabric.Message{{Data: []byte{1}, Peer: Victim, Send: true}}))(r)

	place := slices.Index(living, me)
	next, previous, data := living[(place+1)%3], living[(place+2)%3], make([]byte, 8)
	ring := []fabric.Message{{Data: bytesOf(me, 8), Peer: next, Send: true}, {Data: data, Peer: previous}}
	var survivors fabric.Comm
	if reports {
		r.eventually(func() bool { return len(quiet.Failed()) > 0 })
		r.equal("known deaths", quiet.Failed(), []int{Victim})
		r.equal("damaged", r.Host.Damaged(), true)
		r.fails("a receive from the dead", r.exchange(quiet, 2, append(ring, fabric.Message{Data: make([]byte, 1), Peer: Victim})...), fault.ErrRankFailed)
		r.ok(quiet.Err())
		// Even if its memory can still be read: a version may have committed before its copies were complete.
		err := w.Get(background, []fabric.Access{{Data: make([]byte, 8), Rank: Victim}})
		r.fails("a get from the dead", err, fault.ErrRankFailed)
		failure, _ := errors.AsType[*fabric.PeerError](err)
		r.equal("it names the holder", failure != nil && failure.Rank == Victim, true)
		_, err = comm.Allgather(background, nil)
		r.fails("a collective", err, fault.ErrRankFailed)
		r.fails("Err", comm.Err(), fault.ErrRankFailed)
		r.equal("agreed flags", r.agree(comm, ^uint16(1<<me)), uint16(0xfff4))
		survivors = must(comm.Shrink())(r)
	} else {
		r.dropsOnly(quiet, Victim, ring...)
		ctx, cancel := r.WithTimeout(moment)
		defer cancel()
		_, err := comm.Allgather(ctx, nil)
		r.fails("a collective", err, context.DeadlineExceeded)
		r.equal("known deaths", len(comm.Failed()), 0)
		survivors = must(comm.Subset(living))(r)
	}
	r.equal("the living rank's message", data, bytesOf(previous, 8))
	r.equal("survivors", members(survivors), []fabric.WorldRank{0, 1, 3})
	r.readAll(w, living...)
	r.barrier(survivors)
	fresh, _ := r.expose(survivors)
	r.readAll(fresh, 0, 1, 2)
	r.barrier(survivors)
	if reports {
		_ = w.Free() // it may fail, but it returns
		r.barrier(survivors)
	}
}
