package recovery

import (
	"cmp"
	"maps"
	"slices"
)

const (
	// candidates is how many suitable ranks of a probe sequence compete for a
	// copy. Taking the first would leave memory as uneven as chance makes it.
	candidates = 8
	// patience is how many live ranks are probed, once one has been found
	// suitable, before the search for more is given up.
	patience = 8 * candidates
)

// Pull is the transfer of one range to a new holder.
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

	copies *Copies
	deaths int    // how many had been recorded when it was planned
	moves  []move // sorted by new holder
}

// move is a Pull of a whole band.
type move struct {
	band     band
	rows     uint64
	from, to Copy
}

// PlanRepair plans to bring every range that still has a copy back to as many
// as the layout has replicas, or as there are live ranks if those are fewer.
// It does not change c, so a repair that a death interrupts is simply dropped.
//
// Surviving copies stay where they are. A new copy goes to a failure domain
// that has none, while there is a live one. Within that rule it goes back to
// its slot in the layout if a spare has taken that over, and otherwise to the
// least loaded of the first few ranks of a probe sequence.
func (c *Copies) PlanRepair() *Repair {
	r := &Repair{Annex: c.annexes + 1, copies: c, deaths: len(c.deaths)}
	if len(c.damaged) == 0 {
		return r
	}
	m := newMender(c, r)
	for _, home := range slices.Sorted(maps.Keys(c.damaged)) {
		for b, rows := range c.bands(home) {
			m.mend(b, rows)
		}
	}
	slices.SortFunc(r.moves, func(a, b move) int {
		return cmp.Or(a.to.Rank-b.to.Rank, int(a.band.home-b.band.home), int(a.band.index-b.band.index))
	})
	return r
}

// Pulls returns what a rank must fetch. Every source held its copy before the
// repair, so ranks need not wait for each other.
func (r *Repair) Pulls(rank int) []Pull {
	start, _ := slices.BinarySearchFunc(r.moves, rank, func(m move, rank int) int { return m.to.Rank - rank })
	var pulls []Pull
	for _, m := range r.moves[start:] {
		if m.to.Rank != rank {
			break
		}
		for i := range m.rows {
			pulls = append(pulls, Pull{Range: r.copies.rangeIn(m.band, i), From: m.from.plus(i), To: m.to.plus(i)})
		}
	}
	return pulls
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
	diedSince := c.deaths[r.deaths:]
	for _, m := range r.moves {
		if !slices.Contains(diedSince, m.to.Rank) {
			c.rebuilt[m.band] = append(c.rebuilt[m.band], m.to)
			c.taken[m.to.Rank] = append(c.taken[m.to.Rank], m.band)
		}
	}
	var holders []Copy
	maps.DeleteFunc(c.damaged, func(home int, _ struct{}) bool {
		for b := range c.bands(home) {
			if holders = c.bandHolders(holders[:0], b); len(holders) < c.layout.Replicas() {
				return false
			}
		}
		return true
	})
}

// mender is the working state of PlanRepair.
type mender struct {
	*Copies
	repair      *Repair
	liveDomains int

	added    []uint64 // by rank: slots used in the new annex
	earlier  []int32  // by rank: bands that earlier repairs gave it
	sent     []uint64 // by rank: ranges it serves
	nodeSent []uint64 // by node: likewise

	current []Copy // the band in hand: its survivors, then its new copies
	domains []int  // the distinct domains of those
}

func newMender(c *Copies, r *Repair) *mender {
	ranks := c.layout.Ranks()
	m := &mender{
		Copies: c, repair: r,
		added: make([]uint64, ranks), earlier: make([]int32, ranks),
		sent: make([]uint64, ranks), nodeSent: make([]uint64, ranks),
	}
	counted := make([]bool, ranks)
	for rank, state := range c.state {
		if d := c.layout.Domain(rank); state != dead && !counted[d] {
			counted[d] = true
			m.liveDomains++
		}
	}
	for rank, bands := range c.taken {
		m.earlier[rank] = int32(len(bands))
	}
	return m
}

// mend plans the copies that one band lacks.
func (m *mender) mend(b band, rows uint64) {
	m.current = m.bandHolders(m.current[:0], b)
	survivors, goal := len(m.current), min(m.layout.Replicas(), m.live)
	if survivors == 0 || survivors >= goal {
		return
	}
	m.domains = m.domains[:0]
	for _, h := range m.current {
		m.noteDomain(h.Rank)
	}
	for len(m.current) < goal {
		to, ok := m.vacantSlot(b)
		if !ok {
			rank := m.probe(b)
			to = Copy{Rank: rank, Annex: m.repair.Annex, Slot: m.added[rank]}
			m.added[rank] += rows
			m.repair.AnnexSlots = max(m.repair.AnnexSlots, m.added[rank])
		}
		from := m.source(m.current[:survivors], rows)
		m.repair.moves = append(m.repair.moves, move{band: b, rows: rows, from: from, to: to})
		m.repair.Copies += rows
		m.current = append(m.current, to)
		m.noteDomain(to.Rank)
	}
}

func (m *mender) noteDomain(rank int) {
	if d := m.layout.Domain(rank); !slices.Contains(m.domains, d) {
		m.domains = append(m.domains, d)
	}
}

// suits reports whether a live rank may take the next copy of the band in hand.
func (m *mender) suits(rank int) bool {
	if len(m.domains) < m.liveDomains {
		return !slices.Contains(m.domains, m.layout.Domain(rank))
	}
	return indexOf(m.current, rank) < 0
}

// vacantSlot finds a place that the layout gives the band on a replaced rank.
func (m *mender) vacantSlot(b band) (Copy, bool) {
	l := m.layout
	for k := range l.Replicas() {
		if rank := l.Holder(int(b.home), k); m.state[rank] == replaced && m.suits(rank) {
			return Copy{Rank: rank, Slot: uint64(k)*l.Rows() + m.firstRow(b)}, true
		}
	}
	return Copy{}, false
}

// probe picks a new holder. There always is one: the band has fewer copies than
// there are live ranks, and the sequence visits them all.
func (m *mender) probe(b band) int {
	best, found, tried := -1, 0, 0
	for rank := range m.layout.Probe(uint64(b.home)*maxBands + uint64(b.index)) {
		if m.state[rank] == dead {
			continue
		}
		if m.suits(rank) {
			// The fullest rank sets the size of the annex for all, so what
			// this repair adds weighs more than what a rank already has.
			if best < 0 || cmp.Or(cmp.Compare(m.added[rank], m.added[best]), cmp.Compare(m.earlier[rank], m.earlier[best])) < 0 {
				best = rank
			}
			found++
		}
		if tried++; found == candidates || found > 0 && tried >= patience {
			break
		}
	}
	return best
}

// source picks the survivor whose link, and then whose rank, is least busy.
func (m *mender) source(survivors []Copy, rows uint64) Copy {
	l := m.layout
	busy := func(h Copy) float64 { return float64(m.nodeSent[l.Node(h.Rank)]+rows) / l.Rate(h.Rank) }
	from := slices.MinFunc(survivors, func(a, b Copy) int {
		return cmp.Or(cmp.Compare(busy(a), busy(b)), cmp.Compare(m.sent[a.Rank], m.sent[b.Rank]))
	})
	m.sent[from.Rank] += rows
	m.nodeSent[l.Node(from.Rank)] += rows
	return from
}
