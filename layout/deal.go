package layout

import "math/bits"

// deal is the permutation behind Permuted. A row of consecutive ranges, one
// for each seat, is dealt in rounds: a round gives one range to each node that
// has a seat left.
//
// Each row starts at a different round, so that readers who walk their parts
// of the data in step do not all call on one rank. It never starts within a
// round: the order of the nodes must run on unbroken from row to row for every
// run of ranges to be even over the links.
type deal struct {
	seats   int
	links   int   // nodes that have seats
	rounds  int   // rounds that a row may start at; 1 if nodes are unequal
	seatAt  table // by position in the order of dealing
	placeOf table // by seat
}

func newDeal(r *ring, node []int32, nodes int) deal {
	d := deal{seats: r.seats, links: r.seats, rounds: 1}
	if node == nil {
		return d
	}
	round := make([]int32, r.seats)
	dealt := make([]int32, nodes)
	rounds := 0
	d.links = 0
	for seat := range round {
		n := node[r.rankAt.get(seat)]
		if dealt[n] == 0 {
			d.links++
		}
		round[seat] = dealt[n]
		dealt[n]++
		rounds = max(rounds, int(dealt[n]))
	}
	if int64(rounds)*int64(d.links) == int64(r.seats) {
		d.rounds = rounds
	}
	// Sorting by node first gives every round the same order of nodes, even
	// where the ranks of the nodes are mixed on the ring.
	turn := make([]int32, r.seats)
	met := int32(0)
	for seat := range turn {
		n := node[r.rankAt.get(seat)]
		if round[seat] == 0 {
			dealt[n] = met
			met++
		}
		turn[seat] = dealt[n]
	}
	d.seatAt = table(nil).sortBy(r.seats, turn, d.links).sortBy(r.seats, round, rounds)
	d.placeOf = d.seatAt.invert(r.seats)
	return d
}

// start returns the position in the order of dealing at which a row starts.
func (d *deal) start(row uint64) int {
	round, _ := bits.Mul64(mix(row), uint64(d.rounds))
	return int(round) * d.links
}

// seat returns the home of the range in the given column of a row.
func (d *deal) seat(row uint64, column int) int {
	place := column + d.start(row)
	if place >= d.seats {
		place -= d.seats
	}
	return d.seatAt.get(place)
}

// column is the inverse of seat.
func (d *deal) column(row uint64, seat int) int {
	column := d.placeOf.get(seat) - d.start(row)
	if column < 0 {
		column += d.seats
	}
	return column
}

// Turn says which copy of a range to read so that readers, without talking to
// each other, load the links evenly. List the live copies in cyclic order from
// copy first, and take entry turn modulo their number. The home must be the
// range's own.
//
// Under Permuted, ranges that share their holders' links have consecutive
// turns and list those links in one order, so any run of ranges goes round
// whichever of them are alive. Under Plain all the ranges of a home have the
// same turn, so that one transfer can fetch them.
func (l *Layout) Turn(id uint64, home int) (first int, turn uint64) {
	if l.placement == Plain || l.parity.K > 0 {
		return 0, uint64(home)
	}
	replicas := uint64(l.Width())
	period := uint64(l.deal.links)
	if period < replicas {
		// Copies share links, so only the ranks are left to balance.
		period = uint64(l.ring.seats)
	}
	// So many copies lie past the end of the ring, and so before the home.
	wrapped := uint64(home) * replicas / uint64(l.ring.seats)
	if wrapped > 0 {
		first = int(replicas - wrapped)
	}
	return first, id/period*replicas + wrapped
}

// mix is the finaliser of SplitMix64: a fixed bijection that scatters nearby
// inputs.
func mix(x uint64) uint64 {
	x = (x ^ x>>30) * 0xbf58476d1ce4e5b9
	x = (x ^ x>>27) * 0x94d049bb133111eb
	return x ^ x>>31
}
