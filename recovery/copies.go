package recovery

import (
	"iter"

	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/layout"
)

// maxBands is how many pieces a home's ranges are cut into for repair. More
// pieces spread a dead rank's copies over more ranks; a bound keeps the index
// of rebuilt copies from growing with the data. A column has a bit for each.
const maxBands = 64

// Copy is where one copy of a range is.
type Copy struct {
	Rank int
	// Annex is 0 for the layout's own slots, and n for the slots that the
	// n-th applied repair added.
	Annex int
	// Slot counts range-sized slots from the start of the annex.
	Slot uint64
}

// plus returns the place n slots further on.
func (c Copy) plus(n uint64) Copy {
	c.Slot += n
	return c
}

// band is a run of consecutive rows of one home, and the unit of repair. Its
// ranges have the same holders, and sit in consecutive slots on each.
type band struct{ home, index int32 }

// A column is what one repair added to a home: at most one copy of each band.
// Deaths do not change it, so a copy in it counts only if [Copies.holds] says so.
type column struct {
	home   int32
	annex  int
	deaths int     // how many had been recorded when it was planned
	places []place // by band
	// refilled has a bit for each band whose copy is in the layout's own slot.
	refilled uint64
}

// A place is where a column has the first row of a band.
type place struct {
	slot uint64
	rank int32 // nobody if the band got no copy
	// source is what it was copied from: a copy of the layout, or past those, an
	// earlier column of the home. With parity it is the place in the stripe.
	source int32
}

const nobody = -1

func (col *column) at(index int32) Copy {
	p := col.places[index]
	if col.refilled>>index&1 != 0 {
		return Copy{Rank: int(p.rank), Slot: p.slot}
	}
	return Copy{Rank: int(p.rank), Annex: col.annex, Slot: p.slot}
}

type rankState uint8

const (
	intact   rankState = iota // alive, with all that the layout gave it
	dead                      // holds nothing
	replaced                  // alive, with only what repairs gave it
)

// Copies tracks where the copies of one version of the data are, through
// deaths and repairs. Its state depends only on the layout and on the order of
// the calls to Kill, Replace and Apply. Those three need exclusive access; all
// other methods may run concurrently.
type Copies struct {
	layout     *layout.Layout
	bandRows   uint64
	equalLinks bool
	// A last stripe with fewer than K ranges of data has fewer holders than the
	// rest of its home, and may outlive them, so it is a band of its own.
	short    band // its home is nobody if there is no such stripe
	shortRow uint64

	state     []rankState
	live      int
	deaths    int         // so far; a rank that was replaced can die again
	lastDeath map[int]int // by rank: the value of deaths just after it

	annexes int
	columns []*column // of all repairs, in order
	// damaged has every home that has ever lost a copy, with its columns.
	damaged map[int][]*column
}

// NewCopies returns the state just after a submit: every rank is alive and
// holds what the layout gives it.
func NewCopies(l *layout.Layout) *Copies {
	c := &Copies{
		layout:     l,
		bandRows:   (max(l.Rows(), 1)-1)/maxBands + 1,
		equalLinks: true,
		short:      band{home: nobody},
		state:      make([]rankState, l.Ranks()),
		live:       l.Ranks(),
		lastDeath:  map[int]int{},
		damaged:    map[int][]*column{},
	}
	for rank := 1; rank < l.Ranks() && c.equalLinks; rank++ {
		c.equalLinks = l.Rate(rank) == l.Rate(0)
	}
	if k := uint64(l.Parity().K); k > 0 && l.Ranges()%k != 0 {
		c.setShortStripeApart()
	}
	return c
}

// Kill records that a rank has died: its copies are gone, the rebuilt ones too.
// Killing a dead rank does nothing.
func (c *Copies) Kill(rank int) {
	if c.state[rank] == dead {
		return
	}
	c.state[rank] = dead
	c.live--
	c.deaths++
	c.lastDeath[rank] = c.deaths

	l := c.layout
	for k := range l.Width() {
		if id, _, ok := l.At(rank, uint64(k)*l.Rows()); ok {
			home, _ := l.Home(id)
			if _, known := c.damaged[home]; !known {
				c.damaged[home] = nil
			}
		}
	}
}

// holds reports whether a rank still has the copy that a column gave it.
func (c *Copies) holds(col *column, rank int32) bool {
	return rank != nobody && (c.state[rank] == intact || c.lastDeath[int(rank)] <= col.deaths)
}

// Replace records that a spare has taken a rank's place, and with it that
// rank's failure domain and node. The rank is alive but holds nothing. The next
// repair refills its slots in the layout, where those ranges still lack a copy.
// A rank that was not dead is killed first.
func (c *Copies) Replace(rank int) {
	c.Kill(rank)
	c.state[rank] = replaced
	c.live++
}

// Holders appends the live copies of a range to dst. There are at most as many
// as the layout has replicas, and it does not allocate if dst has room.
func (c *Copies) Holders(dst []Copy, id uint64) []Copy {
	home, row := c.layout.Home(id)
	if c.striped() {
		_, place := c.layout.Stripe(id)
		if held, ok := c.inPlace(home, row, place); ok {
			dst = append(dst, held)
		}
		return dst
	}
	return c.holders(dst, home, row, 0)
}

// holders appends the live copies of the range in a row of a home: those of the
// layout, in cyclic order from copy first, and then the rebuilt ones.
func (c *Copies) holders(dst []Copy, home int, row uint64, first int) []Copy {
	l := c.layout
	replicas, before := l.Width(), len(dst)
	for i, k := 0, first; i < replicas; i++ {
		if rank := l.Holder(home, k); c.state[rank] == intact {
			dst = append(dst, Copy{Rank: rank, Slot: uint64(k)*l.Rows() + row})
		}
		if k++; k == replicas {
			k = 0
		}
	}
	if len(dst)-before < replicas && len(c.columns) > 0 {
		index := int32(row / c.bandRows)
		for _, col := range c.damaged[home] {
			if c.holds(col, col.places[index].rank) {
				dst = append(dst, col.at(index).plus(row%c.bandRows))
			}
		}
	}
	return dst
}

// Held yields the id and the place of every range that a rank holds, parity too.
func (c *Copies) Held(rank int) iter.Seq2[uint64, Copy] {
	return func(yield func(uint64, Copy) bool) {
		if c.state[rank] == intact {
			for slot := range c.layout.Slots() {
				id, _, ok := c.layout.At(rank, slot)
				if ok && !yield(id, Copy{Rank: rank, Slot: slot}) {
					return
				}
			}
		}
		for _, col := range c.columns {
			for index, p := range col.places {
				if int(p.rank) != rank || !c.holds(col, p.rank) {
					continue
				}
				b := band{col.home, int32(index)}
				for i := range c.rowsIn(b) {
					if !yield(c.heldIn(b, i, int(p.source)), col.at(b.index).plus(i)) {
						return
					}
				}
			}
		}
	}
}

// Lost returns the blocks that have no copy left and cannot be rebuilt, sorted and
// merged. Its cost follows the number of deaths and of lost ranges, not the size
// of the data.
func (c *Copies) Lost() []layout.Range {
	l := c.layout
	var lost []layout.Range
	if c.striped() {
		for id := range c.unheld(false) {
			lost = append(lost, l.Span(id))
		}
		return ranges.Merge(lost)
	}
	var holders []Copy
	for home := range c.damaged {
		if c.hasIntactHolder(home) {
			continue
		}
		for b, rows := range c.bands(home) {
			if holders = c.bandHolders(holders[:0], b); len(holders) > 0 {
				continue
			}
			if l.Placement() == layout.Plain {
				first, end := l.Span(c.rangeIn(b, 0)).First, l.Span(c.rangeIn(b, rows-1)).End()
				lost = append(lost, layout.Range{First: first, Count: end - first})
				continue
			}
			for i := range rows {
				lost = append(lost, l.Span(c.rangeIn(b, i)))
			}
		}
	}
	return ranges.Merge(lost)
}

func (c *Copies) hasIntactHolder(home int) bool {
	for k := range c.layout.Replicas() {
		if c.state[c.layout.Holder(home, k)] == intact {
			return true
		}
	}
	return false
}

// bands yields the bands of a home, each with its number of rows.
func (c *Copies) bands(home int) iter.Seq2[band, uint64] {
	return func(yield func(band, uint64) bool) {
		rows := c.homeRows(home)
		for b := (band{home: int32(home)}); rows > 0; b.index++ {
			n := min(rows, c.bandRows)
			if !yield(b, n) {
				return
			}
			rows -= n
		}
		if home == int(c.short.home) {
			yield(c.short, 1)
		}
	}
}

// homeRows returns how many ranges or full stripes a home has. Only its last row
// can be empty.
func (c *Copies) homeRows(home int) uint64 {
	l := c.layout
	if home == int(c.short.home) {
		return c.shortRow
	}
	if _, _, ok := l.At(l.Holder(home, 0), l.Rows()-1); ok {
		return l.Rows()
	}
	return l.Rows() - 1
}

// bandCount returns how many bands a home has.
func (c *Copies) bandCount(home int32) int {
	if home == c.short.home {
		return int(c.short.index) + 1
	}
	return int((c.homeRows(int(home))-1)/c.bandRows + 1)
}

func (c *Copies) firstRow(b band) uint64 {
	if b == c.short {
		return c.shortRow
	}
	return uint64(b.index) * c.bandRows
}

func (c *Copies) rowsIn(b band) uint64 {
	if b == c.short {
		return 1
	}
	return min(c.bandRows, c.homeRows(int(b.home))-c.firstRow(b))
}

// heldIn returns the id of a band's i-th range, or with parity of the range at a
// place of its i-th stripe.
func (c *Copies) heldIn(b band, i uint64, place int) uint64 {
	stripe, _ := c.layout.Stripe(c.rangeIn(b, i))
	id, _ := c.layout.InStripe(stripe, place)
	return id
}

// rangeIn returns the id of a band's i-th range, or of the first of its i-th stripe.
func (c *Copies) rangeIn(b band, i uint64) uint64 {
	id, _, _ := c.layout.At(c.layout.Holder(int(b.home), 0), c.firstRow(b)+i)
	return id
}

// bandHolders appends the live copies of a band's first range.
func (c *Copies) bandHolders(dst []Copy, b band) []Copy {
	return c.holders(dst, int(b.home), c.firstRow(b), 0)
}
