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

func (s placeSet) has(place int) bool { return s>>place&1 != 0 }

func (s placeSet) count() int { return bits.OnesCount64(uint64(s)) }

// A Source is a range from which another of its stripe can be rebuilt.
type Source struct {
	Copy
	Range uint64
}

func (c *Copies) striped() bool { return c.layout.Parity().K > 0 }

// setShortStripeApart gives the last stripe a band after the others of its home.
func (c *Copies) setShortStripeApart() {
	home, row := c.layout.Home(c.layout.Ranges() - 1)
	if row > (maxBands-1)*c.bandRows {
		c.bandRows = (row-1)/(maxBands-1) + 1
	}
	c.short, c.shortRow = band{int32(home), int32((row + c.bandRows - 1) / c.bandRows)}, row
}

// bandOf returns the band of the stripe in a row of a home.
func (c *Copies) bandOf(home int, row uint64) band {
	if home == int(c.short.home) && row == c.shortRow {
		return c.short
	}
	return band{int32(home), int32(row / c.bandRows)}
}

// dataIn returns how many ranges of data each stripe of a band has.
func (c *Copies) dataIn(b band) int {
	k := c.layout.Parity().K
	if b == c.short {
		return int(c.layout.Ranges() % uint64(k))
	}
	return k
}

// storedPlaces leaves out the places past the end of the data, which are zeros.
func (c *Copies) storedPlaces(b band) placeSet {
	code := c.layout.Parity()
	return (1<<code.M-1)<<code.K | (1<<c.dataIn(b) - 1)
}

// inPlace returns the live copy of the range at a stored place of a stripe.
func (c *Copies) inPlace(home int, row uint64, place int) (Copy, bool) {
	l := c.layout
	if rank := l.Holder(home, place); c.state[rank] == intact {
		return Copy{Rank: rank, Slot: uint64(place)*l.Rows() + row}, true
	}
	b := c.bandOf(home, row)
	for _, col := range c.damaged[home] {
		if p := col.places[b.index]; int(p.source) == place && c.holds(col, p.rank) {
			return col.at(b.index).plus(row - c.firstRow(b)), true
		}
	}
	return Copy{}, false
}

// heldPlaces returns the places of a band's stripes that have a live holder.
func (c *Copies) heldPlaces(b band) (held placeSet) {
	for place := range c.layout.Width() {
		if _, ok := c.inPlace(int(b.home), c.firstRow(b), place); ok {
			held |= 1 << place
		}
	}
	return held & c.storedPlaces(b)
}

// rebuildable reports whether the held places give all of a band's stripes.
func (c *Copies) rebuildable(b band, held placeSet) bool { return held.count() >= c.dataIn(b) }

func (c *Copies) planStripes(p *Plan, want []layout.Range) {
	l := c.layout
	rangeBlocks := l.RangeBlocks()
	dest := uint64(0)
	for _, run := range want {
		id, skip := run.First/rangeBlocks, run.First%rangeBlocks
		for ; run.Count > 0; id, skip = id+1, 0 {
			blocks := layout.Range{First: run.First, Count: min(run.Count, rangeBlocks-skip)}
			_, place := l.Stripe(id)
			home, row := l.Home(id)
			if from, ok := c.inPlace(home, row, place); ok {
				p.add(from, id, blocks, dest)
			} else if b := c.bandOf(home, row); c.rebuildable(b, c.heldPlaces(b)) {
				p.Rebuilds = append(p.Rebuilds, blocks)
			} else {
				p.Lost = ranges.Append(p.Lost, blocks)
			}
			run.First += blocks.Count
			run.Count -= blocks.Count
			dest += blocks.Count
		}
	}
}

// Sources appends to dst the other ranges of a range's stripe that have a live
// holder, and returns how many of them rebuild it: K, or fewer in the last stripe.
// The layout must have parity.
//
// They come in the order in which the reader should use them: its own, those on
// its node, and then the others, in turns that load their holders evenly.
func (c *Copies) Sources(dst []Source, id uint64, reader int) (sources []Source, need int) {
	l, before := c.layout, len(dst)
	stripe, own := l.Stripe(id)
	home, row := l.Home(id)
	for place := range l.Width() {
		if other, stored := l.InStripe(stripe, place); stored && place != own {
			if held, ok := c.inPlace(home, row, place); ok {
				dst = append(dst, Source{held, other})
			}
		}
	}
	// A repair reads the rows of one home, and a load those of neighbouring homes.
	turn, rest := row+uint64(home), dst[before:]
	if reader >= 0 {
		rest = putFirst(rest, turn, func(s Source) bool { return s.Rank == reader })
		rest = putFirst(rest, turn, func(s Source) bool { return l.Node(s.Rank) == l.Node(reader) })
	}
	rotate(rest, turn)
	return dst, c.dataIn(c.bandOf(home, row))
}

// putFirst moves the near sources to the front, rotated by turn, and returns the
// others, which keep their order.
func putFirst(sources []Source, turn uint64, near func(Source) bool) (others []Source) {
	n := 0
	for i, s := range sources {
		if near(s) {
			copy(sources[n+1:i+1], sources[n:i])
			sources[n] = s
			n++
		}
	}
	rotate(sources[:n], turn)
	return sources[n:]
}

func rotate(sources []Source, turn uint64) {
	if len(sources) > 1 {
		first := turn % uint64(len(sources))
		slices.Reverse(sources[:first])
		slices.Reverse(sources[first:])
		slices.Reverse(sources)
	}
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
		for home := range c.damaged {
			for b, rows := range c.bands(home) {
				held := c.heldPlaces(b)
				if c.rebuildable(b, held) != rebuildable {
					continue
				}
				for place := range c.dataIn(b) {
					for i := uint64(0); i < rows && !held.has(place); i++ {
						if !yield(c.heldIn(b, i, place)) {
							return
						}
					}
				}
			}
		}
	}
}
