package layout

import (
	"cmp"
	"fmt"
	"math/bits"
	"slices"

	"github.com/rmastore/rmastore/internal/base/defaults"
)

// Layout places a fixed number of blocks on a fixed set of ranks. It never
// changes, and is safe for concurrent use. Its tables grow with the number of
// ranks, never with the data.
//
// Methods that take a range id, home, copy or rank need it to be in bounds,
// except for [Layout.At].
type Layout struct {
	blocks      uint64
	blockSize   int
	ranks       int
	placement   Placement
	rangeBlocks uint64
	ranges      uint64
	parity      Parity
	stripes     uint64 // as many as ranges, without parity
	rows        uint64 // most stripes that one home has

	domain []int32   // by rank; nil means one domain
	node   []int32   // by rank; nil means a node for each rank
	rate   []float64 // by node; nil means equal links

	primes []uint32 // that divide ranks

	ring ring
	deal deal  // used by Permuted only
	scan *scan // nil without parity
}

// New returns the layout for c, in time and space linear in c.Ranks. It keeps
// no reference to the slices in c.
func New(c Config) (*Layout, error) {
	if err := c.check(); err != nil {
		return nil, err
	}
	width := cmp.Or(c.Parity.K+c.Parity.M, c.Replicas, min(defaults.Replicas, c.Ranks))
	domain, domains, err := labels("domain", c.Topology.Domain, c.Ranks)
	if err != nil {
		return nil, err
	}
	node, nodes, err := labels("node", c.Topology.Node, c.Ranks)
	if err != nil {
		return nil, err
	}
	if node == nil {
		nodes = c.Ranks
	} else if slices.Equal(node, domain) {
		node = domain
	}
	rate, err := nodeRates(c.Topology.Links, nodes)
	if err != nil {
		return nil, err
	}

	l := &Layout{
		blocks: c.Blocks, blockSize: c.BlockSize, ranks: c.Ranks, placement: c.Placement, parity: c.Parity,
		domain: domain, node: node, rate: rate, primes: primeFactors(uint32(c.Ranks)),
	}
	l.ring = newRing(c.Ranks, width, c.Parity.M, domain, domains, node, nodes)
	if c.Placement == Permuted {
		l.deal = newDeal(&l.ring, node, nodes)
	}
	if c.Parity.K > 0 {
		l.scan = newScan(c.Ranks, l.ring.seats, c.Parity)
	}
	l.rangeBlocks = c.rangeBlocks(l.ring.seats)
	l.ranges = ceilDiv(c.Blocks, l.rangeBlocks)
	l.stripes = ceilDiv(l.ranges, uint64(max(c.Parity.K, 1)))
	l.rows = ceilDiv(l.stripes, uint64(l.ring.seats))
	if c.Parity.K > 0 && overflows(l.stripes, uint64(width)) {
		return nil, fmt.Errorf("layout: the ranges of %d blocks with parity %v cannot be counted in 64 bits", c.Blocks, c.Parity)
	}
	if overflows(l.rows, uint64(width)) || overflows(l.Slots(), l.rangeBlocks*uint64(c.BlockSize)) {
		return nil, fmt.Errorf("layout: one rank's share of %d copies of %d blocks does not fit in 64 bits", width, c.Blocks)
	}
	return l, nil
}

// Blocks returns the number of blocks.
func (l *Layout) Blocks() uint64 { return l.blocks }

// BlockSize returns the number of bytes in a block.
func (l *Layout) BlockSize() int { return l.blockSize }

// Ranks returns the number of ranks.
func (l *Layout) Ranks() int { return l.ranks }

// Replicas returns the number of copies of each range, which is 1 with parity.
func (l *Layout) Replicas() int {
	if l.parity.K > 0 {
		return 1
	}
	return l.Width()
}

// Placement returns the placement that the layout was built with.
func (l *Layout) Placement() Placement { return l.placement }

// RangeBlocks returns the number of blocks in a range. Block b is in range
// b / RangeBlocks.
func (l *Layout) RangeBlocks() uint64 { return l.rangeBlocks }

// Ranges returns the number of ranges of data. Their ids count from 0.
func (l *Layout) Ranges() uint64 { return l.ranges }

// Span returns the blocks of a range of data. The last range may be short.
func (l *Layout) Span(id uint64) Range {
	first := id * l.rangeBlocks
	return Range{first, min(l.rangeBlocks, l.blocks-first)}
}

// Slots returns the number of range-sized slots in every rank's arena, for all
// copies together.
func (l *Layout) Slots() uint64 { return l.rows * uint64(l.Width()) }

// Rows returns the most ranges that one home has. Copy k of the range in row j
// of a home is in slot k·Rows + j. With parity a row is a stripe, and k a place in it.
func (l *Layout) Rows() uint64 { return l.rows }

// Homes returns the number of seats on the ring. It is less than the number of
// ranks only where failure domains are too unequal for all ranks to take part;
// the others hold nothing until a repair.
func (l *Layout) Homes() int { return l.ring.seats }

// Home returns a range's home, and its row: how many ranges of that home come
// before it. With parity, they are those of its stripe.
func (l *Layout) Home(id uint64) (home int, row uint64) {
	if l.parity.K > 0 {
		id, _ = l.Stripe(id)
	}
	seats := uint64(l.ring.seats)
	if l.placement == Permuted {
		row = id / seats
		return l.deal.seat(row, int(id%seats)), row
	}
	hi, lo := bits.Mul64(id, seats)
	h, rest := bits.Div64(hi, lo, l.stripes)
	// Each step back from id takes seats off rest, until the home changes.
	return int(h), rest / seats
}

// Holder returns the rank that holds the given copy of every range of a home,
// or with parity that place of every stripe.
func (l *Layout) Holder(home, copy int) int {
	seat := home + l.ring.offset[copy]
	if seat >= l.ring.seats {
		seat -= l.ring.seats
	}
	return l.ring.rankAt.get(seat)
}

// Locate returns where a copy of a range is, in constant time.
func (l *Layout) Locate(id uint64, copy int) (rank int, slot uint64) {
	home, row := l.Home(id)
	_, place := l.Stripe(id)
	return l.Holder(home, place+copy), uint64(place+copy)*l.rows + row
}

// At is the inverse of [Layout.Locate]. It reports false for a slot that is
// empty or does not exist.
func (l *Layout) At(rank int, slot uint64) (id uint64, copy int, ok bool) {
	if rank < 0 || rank >= l.ranks || slot >= l.Slots() {
		return 0, 0, false
	}
	seat := l.ring.seatOf.get(rank)
	if seat < 0 {
		return 0, 0, false
	}
	copy, row := int(slot/l.rows), slot%l.rows
	home := seat - l.ring.offset[copy]
	if home < 0 {
		home += l.ring.seats
	}
	var first, index, end uint64
	if l.placement == Permuted {
		first, index, end = row*uint64(l.ring.seats), uint64(l.deal.column(row, home)), l.stripes
	} else {
		first, index, end = l.plainStart(home), row, l.plainStart(home+1)
	}
	if index >= end-first {
		return 0, 0, false
	}
	if l.parity.K > 0 {
		if id, ok = l.InStripe(first+index, copy); !ok {
			id = 0
		}
		return id, 0, ok
	}
	return first + index, copy, true
}

// plainStart returns the first range that Plain puts at or after a home.
func (l *Layout) plainStart(home int) uint64 {
	hi, lo := bits.Mul64(uint64(home), l.stripes)
	id, rest := bits.Div64(hi, lo, uint64(l.ring.seats))
	return id + min(rest, 1)
}

// DomainSpread returns the fewest distinct failure domains that any range's
// copies lie in. It is the number of replicas or of domains, whichever is less.
// With parity, it is the fewest that any stripe lies in.
func (l *Layout) DomainSpread() int { return l.ring.spread }

// DomainTolerance returns how many whole failure domains may be lost, whichever
// they are, with no loss of data.
func (l *Layout) DomainTolerance() int { return l.ring.tolerance }

// Domain returns a rank's failure domain.
func (l *Layout) Domain(rank int) int {
	if l.domain == nil {
		return 0
	}
	return int(l.domain[rank])
}

// Node returns a rank's node.
func (l *Layout) Node(rank int) int { return table(l.node).get(rank) }

// Rate returns the summed rate of the ports of a rank's node in Gbit/s, or 1
// for every rank if the topology gave no rates.
func (l *Layout) Rate(rank int) float64 {
	if l.rate == nil {
		return 1
	}
	return l.rate[l.Node(rank)]
}

func ceilDiv(a, b uint64) uint64 { return a/b + min(a%b, 1) }
