package recovery

import (
	"maps"
	"slices"
)

// Pull is the transfer of one range to a new holder. With parity nobody has the
// range, so From.Rank is -1, and the new holder rebuilds it: see [Copies.Sources].
type Pull struct {
	Range    uint64
	From, To Copy
}

// Repair is a plan to rebuild lost copies. Every rank computes the same one.
// To carry it out, each rank adds AnnexSlots slots and fetches its
// [Repair.Pulls]; once all have, each calls [Copies.Apply].
type Repair struct {
	// Annex is the number of the annex that this repair adds.
	Annex int
	// AnnexSlots is the most slots that any one rank needs in it. It is 0 if
	// all new copies go to the empty layout slots of replaced ranks.
	AnnexSlots uint64
	// Copies is how many copies of ranges are rebuilt, on all ranks together.
	// It is 0 if there is nothing to do.
	Copies uint64

	copies  *Copies
	columns []*column
	// A rank's new copies form a chain: last has its last, and before the one
	// before each. An entry is 1 + column·maxBands + band, or 0 for none.
	last, before []uint32
}

// PlanRepair plans to bring every range that still has a copy back to as many
// as the layout has replicas, or as there are live ranks if those are fewer.
// With parity, it gives each stripe that can be rebuilt its K+M ranges back, or
// one on each live rank. It does not change c, so a repair that a death
// interrupts is simply dropped.
//
// Surviving copies stay where they are. A new copy goes to a failure domain
// that has none, while there is a live one; with parity, to one that has the
// fewest of its stripe. Within that rule it goes back to its slot in the layout
// if a spare has taken that over, and otherwise to the least loaded of the first
// few ranks of a probe sequence.
func (c *Copies) PlanRepair() *Repair {
	r := &Repair{Annex: c.annexes + 1, copies: c}
	if len(c.damaged) == 0 {
		return r
	}
	m := newMender(c, r)
	for _, home := range slices.Sorted(maps.Keys(c.damaged)) {
		m.mendHome(home)
	}
	r.chain()
	return r
}

func (r *Repair) chain() {
	r.last, r.before = make([]uint32, r.copies.layout.Ranks()), make([]uint32, len(r.columns)*maxBands)
	for i, col := range r.columns {
		for index, p := range col.places {
			if entry := i*maxBands + index; p.rank != nobody {
				r.before[entry], r.last[p.rank] = r.last[p.rank], uint32(entry+1)
			}
		}
	}
}

// Pulls returns what a rank must fetch. Every source held its copy before the
// repair, so ranks need not wait for each other.
func (r *Repair) Pulls(rank int) []Pull {
	if rank < 0 || rank >= len(r.last) {
		return nil
	}
	var entries []uint32
	for entry := r.last[rank]; entry != 0; entry = r.before[entry-1] {
		entries = append(entries, entry-1)
	}
	var pulls []Pull
	c := r.copies
	for _, entry := range slices.Backward(entries) {
		col := r.columns[entry/maxBands]
		b := band{col.home, int32(entry % maxBands)}
		p, from, to := col.places[b.index], Copy{Rank: nobody}, col.at(b.index)
		for i := range c.rowsIn(b) {
			if !c.striped() {
				from = c.source(b, int(p.source)).plus(i)
			}
			pulls = append(pulls, Pull{Range: c.heldIn(b, i, int(p.source)), From: from, To: to.plus(i)})
		}
	}
	return pulls
}

// source returns the copy of a band that a place names as its source.
func (c *Copies) source(b band, source int) Copy {
	l := c.layout
	if source >= l.Replicas() {
		return c.damaged[int(b.home)][source-l.Replicas()].at(b.index)
	}
	return Copy{Rank: l.Holder(int(b.home), source), Slot: uint64(source)*l.Rows() + c.firstRow(b)}
}

// Apply records that all the pulls of a repair have been made. Those of a rank
// killed since it was planned do not count. Even an empty repair uses up its
// annex number.
//
// It panics unless c planned r and has applied no other repair since.
func (c *Copies) Apply(r *Repair) {
	if r.copies != c || r.Annex != c.annexes+1 {
		panic("recovery: Apply of a repair that was planned for another state")
	}
	c.annexes++
	c.columns = append(c.columns, r.columns...)
	for _, col := range r.columns {
		c.damaged[int(col.home)] = append(c.damaged[int(col.home)], col)
	}
}
