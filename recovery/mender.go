package recovery

import (
	"cmp"
	"math"
	"math/bits"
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

// mender is the working state of PlanRepair.
type mender struct {
	*Copies
	repair      *Repair
	liveDomains int
	liveIn      []int32 // by domain: its live ranks

	takers   []taker  // by rank
	sent     []uint64 // by rank: ranges it serves
	nodeSent []uint64 // by node: likewise

	// Of the home in hand: its first new column, the layout's live copies, and
	// those of the layout that a spare could refill.
	firstColumn int
	originals   []holder
	vacancies   []holder

	// Of the band in hand: its survivors, its new copies, and the distinct domains of all.
	survivors []holder
	fresh     []newCopy
	domains   []int32
	// shares is how many of those holders each of the domains has, and room the
	// most that a domain may have to take the next.
	shares []int32
	room   int32
}

// A taker is all that a probe reads of a rank, so that it costs one cache miss.
type taker struct {
	added   uint64 // slots used in the new annex
	earlier int32  // bands that earlier repairs gave it
	domain  int32  // nobody if it is dead
}

// idle reports that no rank can be a better choice.
func (t taker) idle() bool { return t.added|uint64(t.earlier) == 0 }

// A holder is a rank with a copy of a band, and which copy: see place.source.
type holder struct {
	rank, source int32
	node         int
	rate         float64
}

type newCopy struct {
	place
	refilled bool
}

func newMender(c *Copies, r *Repair) *mender {
	ranks := c.layout.Ranks()
	m := &mender{Copies: c, repair: r, takers: make([]taker, ranks), sent: make([]uint64, ranks), nodeSent: make([]uint64, ranks)}
	m.liveIn = make([]int32, ranks)
	for rank, state := range c.state {
		d := c.layout.Domain(rank)
		if state == dead {
			d = nobody
		} else if m.liveIn[d]++; m.liveIn[d] == 1 {
			m.liveDomains++
		}
		m.takers[rank].domain = int32(d)
	}
	for _, col := range c.columns {
		for _, p := range col.places {
			if c.holds(col, p.rank) {
				m.takers[p.rank].earlier++
			}
		}
	}
	return m
}

func (m *mender) holder(rank, source int) holder {
	return holder{rank: int32(rank), source: int32(source), node: m.layout.Node(rank), rate: m.layout.Rate(rank)}
}

// mendHome plans the copies that a home's bands lack.
func (m *mender) mendHome(home int) {
	l := m.layout
	m.firstColumn, m.originals, m.vacancies = len(m.repair.columns), m.originals[:0], m.vacancies[:0]
	for k := range l.Width() {
		switch rank := l.Holder(home, k); m.state[rank] {
		case intact:
			m.originals = append(m.originals, m.holder(rank, k))
		case replaced:
			m.vacancies = append(m.vacancies, m.holder(rank, k))
		}
	}
	columns, goal := m.damaged[home], min(l.Width(), m.live)
	for b, rows := range m.bands(home) {
		if b == m.short { // the home's last
			stored := m.storedPlaces(b)
			unused := func(h holder) bool { return !stored.has(int(h.source)) }
			m.originals, m.vacancies = slices.DeleteFunc(m.originals, unused), slices.DeleteFunc(m.vacancies, unused)
			goal = min(goal, stored.count())
		}
		m.survivors, m.fresh = append(m.survivors[:0], m.originals...), m.fresh[:0]
		for i, col := range columns {
			if p := col.places[b.index]; m.holds(col, p.rank) {
				source := l.Width() + i
				if m.striped() {
					source = int(p.source)
				}
				m.survivors = append(m.survivors, m.holder(int(p.rank), source))
			}
		}
		if n := len(m.survivors); n < goal && m.mendable(b) {
			m.mend(b, rows, goal-n)
			m.record(b)
		}
	}
}

// mendable reports whether enough is left of the band in hand.
func (m *mender) mendable(b band) bool {
	if !m.striped() {
		return len(m.survivors) > 0
	}
	return m.rebuildable(b, m.filled())
}

// filled has a bit for each place of the stripes in hand that has a holder.
func (m *mender) filled() (places placeSet) {
	for _, h := range m.survivors {
		places |= 1 << h.source
	}
	for _, c := range m.fresh {
		places |= 1 << c.source
	}
	return places
}

// mend chooses the new copies of the band in hand.
func (m *mender) mend(b band, rows uint64, missing int) {
	m.domains, m.shares = m.domains[:0], m.shares[:0]
	for _, h := range m.survivors {
		m.noteDomain(h.rank)
	}
	for range missing {
		m.room = m.leastShare()
		to, ok := m.vacantSlot(b)
		if !ok {
			to.rank = m.probe(b)
			t := &m.takers[to.rank]
			to.slot, t.added = t.added, t.added+rows
			m.repair.AnnexSlots = max(m.repair.AnnexSlots, t.added)
		}
		if !m.striped() {
			to.source = m.chooseSource(m.layout.Node(int(to.rank)), rows)
		} else if !ok {
			to.source = m.emptyPlace(b)
		}
		m.repair.Copies += rows
		m.fresh = append(m.fresh, to)
		m.noteDomain(to.rank)
	}
}

// emptyPlace returns a place of the stripes in hand that has no holder: data before
// parity, and last those whose slot a spare may yet refill.
func (m *mender) emptyPlace(b band) int32 {
	empty := m.storedPlaces(b) &^ m.filled()
	unclaimed := empty
	for _, h := range m.vacancies {
		unclaimed &^= 1 << h.source
	}
	return int32(bits.TrailingZeros64(uint64(cmp.Or(unclaimed, empty))))
}

// record enters the new copies in the home's columns, in the order of their ranks.
func (m *mender) record(b band) {
	r := m.repair
	if len(m.fresh) > 1 {
		slices.SortFunc(m.fresh, func(a, b newCopy) int { return cmp.Compare(a.rank, b.rank) })
	}
	for i, to := range m.fresh {
		if m.firstColumn+i == len(r.columns) {
			r.columns = append(r.columns, &column{home: b.home, annex: r.Annex, deaths: m.deaths, places: slices.Repeat([]place{{rank: nobody}}, m.bandCount(b.home))})
		}
		col := r.columns[m.firstColumn+i]
		if col.places[b.index] = to.place; to.refilled {
			col.refilled |= 1 << b.index
		}
	}
}

func (m *mender) noteDomain(rank int32) {
	d := m.takers[rank].domain
	if i := slices.Index(m.domains, d); i >= 0 {
		m.shares[i]++
	} else {
		m.domains, m.shares = append(m.domains, d), append(m.shares, 1)
	}
}

// leastShare returns the most holders of the band in hand that the next one's domain
// may have. One copy in each domain is enough, but a stripe must stay even over them.
func (m *mender) leastShare() int32 {
	if len(m.domains) < m.liveDomains {
		return 0
	}
	least := int32(math.MaxInt32)
	for i, d := range m.domains {
		if m.striped() && m.shares[i] < m.liveIn[d] {
			least = min(least, m.shares[i])
		}
	}
	return least
}

// suits reports whether a live rank may take the next copy of the band in hand.
func (m *mender) suits(rank int32) bool {
	i := slices.Index(m.domains, m.takers[rank].domain)
	if i < 0 || m.shares[i] > m.room {
		return i < 0
	}
	return !slices.ContainsFunc(m.survivors, func(h holder) bool { return h.rank == rank }) &&
		!slices.ContainsFunc(m.fresh, func(c newCopy) bool { return c.rank == rank })
}

// vacantSlot finds a place that the layout gives the band on a replaced rank.
func (m *mender) vacantSlot(b band) (newCopy, bool) {
	for _, h := range m.vacancies {
		if m.suits(h.rank) && (!m.striped() || !m.filled().has(int(h.source))) {
			return newCopy{place{rank: h.rank, source: h.source, slot: uint64(h.source)*m.layout.Rows() + m.firstRow(b)}, true}, true
		}
	}
	return newCopy{}, false
}

// probe picks a new holder. There always is one: the band has fewer copies than
// there are live ranks, and the sequence visits them all.
func (m *mender) probe(b band) int32 {
	var least taker
	best, found, tried := int32(nobody), 0, 0
	for rank := range m.layout.Probe(uint64(b.home)*maxBands + uint64(b.index)) {
		t := m.takers[rank]
		if t.domain == nobody {
			continue
		}
		if m.suits(int32(rank)) {
			// The fullest rank sets the size of the annex for all, so what
			// this repair adds weighs more than what a rank already has.
			if found == 0 || t.added < least.added || t.added == least.added && t.earlier < least.earlier {
				best, least = int32(rank), t
			}
			found++
		}
		if tried++; found == candidates || found > 0 && (tried >= patience || least.idle()) {
			break
		}
	}
	return best
}

// chooseSource picks a survivor on the new holder's node, or else the one whose
// link is least busy, and among equals the one whose rank is.
func (m *mender) chooseSource(node int, rows uint64) int32 {
	var (
		from  *holder
		least float64
	)
	for i := range m.survivors {
		h, busy := &m.survivors[i], 0.0
		if h.node != node {
			busy = float64(m.nodeSent[h.node]+rows) / h.rate
		}
		if from == nil || busy < least || busy == least && m.sent[h.rank] < m.sent[from.rank] {
			from, least = h, busy
		}
	}
	if m.sent[from.rank] += rows; from.node != node {
		m.nodeSent[from.node] += rows
	}
	return from.source
}
