package sim

import (
	"math/bits"
	"time"
)

// What collectives cost on a Network. They are not sent message by message: each
// member is charged its part of the algorithm, and all end together, as long after
// the last has come as the algorithm's longest path takes. docs/scale.md names the
// algorithms.

// A bill is one member's part in a collective.
type bill struct {
	members []*Process
	place   int
	time    time.Duration
}

// The sizes at which algorithms change: libnbc's, and package rma's for Allgather.
const (
	largeReduction = 64 << 10
	fewRanks       = 512
	inlineBytes    = 120
)

// charge counts one member's part in the round, and returns how long that takes.
// Its members have given so many bytes in all, and the longest so many.
func (r *round) charge(place, total, longest int) time.Duration {
	b, p := bill{members: r.members, place: place}, r.members[place]
	switch r.call {
	case "Max":
		b.allreduce(longest)
	case "Allgather":
		b.gather(total, longest)
	case "Agree":
		if p.job.ReportsDeaths {
			b.trees(1)
		} else {
			b.allreduce(4)
		}
	case "Dup":
		b.newComm()
	case "Split":
		b.gather(8*len(r.members), 8)
		b.split()
	case "Subset":
		b.trees(3)
	case "Shrink":
		b.trees(4)
	case "Expose":
		b.gather(16*len(r.members), 16)
	case "Window.Create":
		b.window()
	case "Window.Barrier", "Window.Free":
		b.allreduce(0)
	default:
		p.misuse("%s has no price", r.call)
	}
	return b.time
}

// sizes returns the bytes that the members have given: all of them, and the longest.
func (r *round) sizes() (total, longest int) {
	for i := range r.seats {
		bytes := 0
		switch value := r.seats[i].value.(type) {
		case []byte:
			bytes = len(value)
		case []uint64:
			bytes = 8 * len(value)
		}
		total, longest = total+bytes, max(longest, bytes)
	}
	return total, longest
}

// send charges one message to the member at a place, if there is one.
func (b *bill) send(place, bytes int) {
	if p := b.members[b.place]; place >= 0 && place < len(b.members) {
		p.port.cost.Control.add(1, bytes)
		p.meet(b.members[place])
		b.members[place].meet(p)
	}
}

// hop adds to the longest path a message, of which so many share a link.
func (b *bill) hop(bytes, sharing int) {
	n := b.members[b.place].job.Network
	b.time += n.Gap + n.Latency + n.TimeFor(bytes*sharing)
}

// crowd is how many ranks of a node send over its link when all send that far.
func (b *bill) crowd(distance int) int { return min(distance, b.members[0].port.ranks) }

// allreduce is libnbc's: a binomial tree up and down, or for much data Rabenseifner's
// algorithm, in which all ranks exchange halves, quarters and so on, and then back.
func (b *bill) allreduce(bytes int) {
	size := len(b.members)
	large := bytes >= largeReduction && size >= 4
	for distance := 1; distance < size; distance *= 2 {
		part, sharing := bytes, 1
		switch {
		case large:
			part, sharing = bytes/(2*distance), b.crowd(distance)
			b.send(b.place^distance, part)
			b.send(b.place^distance, part)
		case b.place%distance == 0:
			b.send(b.place^distance, part)
		}
		b.hop(part, sharing)
		b.hop(part, sharing)
	}
}

// gather is package rma's Allgather, which is made of reductions.
func (b *bill) gather(total, longest int) {
	size := len(b.members)
	if size > fewRanks {
		b.allreduce(8 * size)
	} else if b.allreduce((8 + inlineBytes) * size); longest <= inlineBytes {
		return
	}
	b.allreduce(total)
}

// allgather is MPI's blocking one, for which Open MPI doubles the distance and the data.
func (b *bill) allgather(each int) {
	size := len(b.members)
	for distance := 1; distance < size; distance *= 2 {
		part := each * min(distance, size-distance)
		b.send((b.place+size-distance)%size, part)
		b.hop(part, b.crowd(distance))
	}
}

// trees is so many passes up and down a binary tree, as in ULFM's agreement.
func (b *bill) trees(passes int) {
	const bytes = 64
	for range passes {
		if b.place > 0 {
			b.send((b.place-1)/2, bytes)
		}
		b.send(2*b.place+1, bytes)
		b.send(2*b.place+2, bytes)
		for range 2 * (bits.Len(uint(len(b.members))) - 1) {
			b.hop(bytes, 2)
		}
	}
}

// newComm is two reductions to choose a communicator's id, and one to activate it.
func (b *bill) newComm() {
	for range 3 {
		b.allreduce(4)
	}
}

func (b *bill) split() {
	b.allgather(8)
	b.newComm()
}

// window is MPI_Win_create in osc/rdma: a copy of the communicator, one for each
// node and one for their leaders, two checks, a table of where ranks are, and a barrier.
func (b *bill) window() {
	b.newComm()
	b.allreduce(24)
	b.split()
	b.split()
	b.allreduce(32)
	b.allreduce(4)
	b.allgather(8)
	b.allreduce(0)
}

// flood charges a member for passing a revocation on, to the ranks at every power of
// two before and after it.
func (g *group) flood(place int) {
	const bytes = 16
	b, size := bill{members: g.members, place: place}, len(g.members)
	for distance := 1; distance <= size/2; distance *= 2 {
		b.send((place+distance)%size, bytes)
		b.send((place+size-distance)%size, bytes)
	}
}
