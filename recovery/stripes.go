package recovery

import (
	"iter"
	"math/bits"
	"slices"

	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/layout"
)

// With parity, a range has one copy at most, and a band is rows of stripes. Each
// place of a band's stripes has its own holder.

// A placeSet has a bit for each of some places in a stripe.
type placeSet uint64

// A Source is a range from which another of its stripe can be rebuilt.
type Source struct {
	Copy
	Range uint64
}

func (c *Copies) striped() bool { return c.layout.Parity().K > 0 }

// inPlace returns the live copy of the range at a place of a stripe.
func (c *Copies) inPlace(home int, row uint64, place int) (Copy, bool) {
	l := c.layout
	if rank := l.Holder(home, place); c.state[rank] == intact {
		return Copy{Rank: rank, Slot: uint64(place)*l.Rows() + row}, true
	}
	index := int32(row / c.bandRows)
	for _, col := range c.damaged[home] {
		if p := col.places[index]; int(p.source) == place && c.holds(col, p.rank) {
			return col.at(index).plus(row % c.bandRows), true
		}
	}
	return Copy{}, false
}

// heldPlaces returns the places of a stripe that have a live holder.
func (c *Copies) heldPlaces(home int, row uint64) (held placeSet) {
	for place := range c.layout.Width() {
		if _, ok := c.inPlace(home, row, place); ok {
			held |= 1 << place
		}
	}
	return held
}

// rebuildable reports whether the held places give all of a stripe. Those past the
// end of the data are known to be zeros.
func (c *Copies) rebuildable(stripe uint64, held placeSet) bool {
	k := c.layout.Parity().K
	for place := c.dataIn(stripe); place < k; place++ {
		held |= 1 << place
	}
	return bits.OnesCount64(uint64(held)) >= k
}

// dataIn returns how many ranges of data a stripe has: K, unless it is the last.
func (c *Copies) dataIn(stripe uint64) int {
	k := uint64(c.layout.Parity().K)
	return int(min(k, c.layout.Ranges()-stripe*k))
}

func (c *Copies) stripeIn(b band, i uint64) uint64 {
	stripe, _ := c.layout.Stripe(c.rangeIn(b, i))
	return stripe
}

// planStriped adds blocks of one range to a plan.
func (c *Copies) planStriped(p *Plan, id uint64, blocks layout.Range, dest uint64) {
	stripe, place := c.layout.Stripe(id)
	home, row := c.layout.Home(id)
	if from, ok := c.inPlace(home, row, place); ok {
		p.add(from, id, blocks, dest)
	} else if c.rebuildable(stripe, c.heldPlaces(home, row)) {
		p.Rebuilds = append(p.Rebuilds, blocks)
	} else {
		p.Lost = ranges.Append(p.Lost, blocks)
	}
}

// Stripe appends to dst the other ranges of a range's stripe that have a live
// holder, and returns how many of them rebuild it: K, or fewer in the last stripe.
// The layout must have parity.
//
// They come in the order in which the reader should use them: its own, those on
// its node, and then the others, in turns that load their holders evenly.
func (c *Copies) Stripe(dst []Source, id uint64, reader int) (sources []Source, need int) {
	l, before := c.layout, len(dst)
	stripe, own := l.Stripe(id)
	home, row := l.Home(id)
	width := l.Width()
	for i := range width {
		place := (i + int(row%uint64(width))) % width
		other, exists := l.InStripe(stripe, place)
		if held, ok := c.inPlace(home, row, place); ok && exists && place != own {
			dst = append(dst, Source{held, other})
		}
	}
	distance := func(s Source) int {
		switch {
		case s.Rank == reader:
			return 0
		case reader >= 0 && l.Node(s.Rank) == l.Node(reader):
			return 1
		}
		return 2
	}
	slices.SortStableFunc(dst[before:], func(a, b Source) int { return distance(a) - distance(b) })
	return dst, c.dataIn(stripe)
}

// Rebuildable returns the ids of the ranges of data that have no holder, but
// that their stripes can give, in order. There are none without parity.
func (c *Copies) Rebuildable() []uint64 {
	if !c.striped() {
		return nil
	}
	return slices.Sorted(c.unheld(true))
}

// unheld yields, in any order, the ranges of data with no holder that can be
// rebuilt, or those that cannot.
func (c *Copies) unheld(rebuildable bool) iter.Seq[uint64] {
	return func(yield func(uint64) bool) {
		l := c.layout
		for home := range c.damaged {
			for b, rows := range c.bands(home) {
				held := c.heldPlaces(home, c.firstRow(b))
				if !rebuildable && bits.OnesCount64(uint64(held)) >= l.Parity().K {
					continue
				}
				for i := range rows {
					stripe := c.stripeIn(b, i)
					if c.rebuildable(stripe, held) != rebuildable {
						continue
					}
					for place := range c.dataIn(stripe) {
						if id, _ := l.InStripe(stripe, place); held>>place&1 == 0 && !yield(id) {
							return
						}
					}
				}
			}
		}
	}
}
