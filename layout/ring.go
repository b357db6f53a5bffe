package layout

import (
	"slices"
	"sort"
)

// table maps small integers to small integers. Nil is the identity, which is
// the usual case and then costs neither memory nor a cache miss.
type table []int32

func (t table) get(i int) int {
	if t == nil {
		return i
	}
	return int(t[i])
}

// invert returns the table that undoes t, with -1 for the values below n that
// t does not have.
func (t table) invert(n int) table {
	if t == nil {
		return nil
	}
	inverse := slices.Repeat(table{-1}, n)
	for i, v := range t {
		inverse[v] = int32(i)
	}
	return inverse
}

// sortBy returns the n entries of t, stably sorted by keys that are below limit.
func (t table) sortBy(n int, key []int32, limit int) table {
	if key == nil || t == nil && slices.IsSorted(key) {
		return t
	}
	next := make([]int32, limit+1)
	for i := range n {
		next[key[t.get(i)]+1]++
	}
	for k := range limit {
		next[k+1] += next[k]
	}
	sorted := make(table, n)
	for i := range n {
		k := key[t.get(i)]
		sorted[next[k]] = int32(t.get(i))
		next[k]++
	}
	return sorted
}

// ring seats the ranks so that evenly spaced seats are in different domains.
type ring struct {
	seats  int
	offset []int // by copy: how many seats after the home it is
	rankAt table // by seat
	seatOf table // by rank; -1 for a rank without a seat
	spread int   // fewest distinct domains among the holders of a home
	// tolerance is how many domains any home can lose.
	tolerance int
}

// newRing seats the ranks for homes of width holders. spare is how many of those
// hold parity, or 0 if each has a copy.
func newRing(ranks, width, spare int, domain []int32, domains int, node []int32, nodes int) ring {
	sizes := make([]int, domains)
	for _, d := range domain {
		sizes[d]++
	}
	sizes = slices.DeleteFunc(sizes, func(size int) bool { return size == 0 })

	r := ring{seats: ranks, spread: max(1, min(len(sizes), width))}
	r.tolerance = r.spread - 1
	var quota []int
	if len(sizes) > 1 {
		if spare > 0 {
			quota = stripeQuotas(sizes, width, spare)
		} else {
			quota = quotas(sizes, width)
		}
		// Nodes stay together within a domain, so that copies which must
		// share a rack still tend to be on different nodes.
		order := table(nil).sortBy(ranks, node, nodes).sortBy(ranks, domain, domains)
		r.rankAt, r.seats = seatRanks(order, ranks, sizes, quota)
		r.seatOf = r.rankAt.invert(ranks)
	}
	r.offset = make([]int, width)
	for k := range r.offset {
		r.offset[k] = int(uint64(k) * uint64(r.seats) / uint64(width))
	}
	switch {
	case spare == 0:
	case len(sizes) >= width:
		r.tolerance = spare
	case len(sizes) > 1:
		r.survey(domain, quota, spare)
	}
	return r
}

// survey finds the spread and the tolerance of stripes that must share domains.
// A home differs from the one before only if it has the first seat of a domain.
func (r *ring) survey(domain []int32, quota []int, spare int) {
	first := 0
	for _, seats := range quota {
		for _, offset := range r.offset {
			shares := r.shares(domain, first-offset+r.seats)
			lost := 0
			for left := spare; shares[lost] <= left; lost++ {
				left -= shares[lost]
			}
			r.spread, r.tolerance = min(r.spread, len(shares)), min(r.tolerance, lost)
		}
		first += seats
	}
}

// shares returns how many holders of a home each of their domains has, most first.
func (r *ring) shares(domain []int32, home int) []int {
	var domains []int32
	var shares []int
	for _, offset := range r.offset {
		d := domain[r.rankAt.get((home+offset)%r.seats)]
		if i := slices.Index(domains, d); i >= 0 {
			shares[i]++
		} else {
			domains, shares = append(domains, d), append(shares, 1)
		}
	}
	slices.Sort(shares)
	slices.Reverse(shares)
	return shares
}

// stripeQuotas returns how many seats each domain gets, so that the most ranges
// of one stripe in one domain are as few as can be. If that is more than a stripe
// can spare, nothing is gained by leaving ranks out, and all have a seat.
//
// On s seats, places that are c apart in a stripe are at least ⌊c·s/width⌋ seats
// apart. A domain with no more seats than that has at most c of any stripe.
func stripeQuotas(sizes []int, width, spare int) []int {
	for most := int64(1); most <= int64(spare); most++ {
		limit := sort.Search(slices.Max(sizes), func(n int) bool {
			return most*int64(seatsWithin(sizes, n+1))/int64(width) < int64(n+1)
		})
		if seatsWithin(sizes, limit) >= width {
			quota := make([]int, len(sizes))
			for d, size := range sizes {
				quota[d] = min(size, limit)
			}
			return quota
		}
	}
	return sizes
}

// seatsWithin is how many seats there are if no domain has more than limit.
func seatsWithin(sizes []int, limit int) (seats int) {
	for _, size := range sizes {
		seats += min(size, limit)
	}
	return seats
}

// quotas returns how many seats each domain gets: as many as leaves every home
// with its copies in min(replicas, domains) domains.
//
// On s seats, neighbouring copies are ⌊s/r⌋ or ⌈s/r⌉ apart. A domain with at
// most ⌊s/r⌋ seats therefore never has two copies, and one with at least ⌈s/r⌉
// never has none.
func quotas(sizes []int, replicas int) []int {
	seatsAt := func(limit int) int { return seatsWithin(sizes, limit) }
	largest := slices.Max(sizes)
	var limit, extra int
	if len(sizes) >= replicas {
		limit = sort.Search(largest, func(n int) bool { return seatsAt(n+1)/replicas < n+1 })
	} else {
		most := int(min(int64(replicas)*int64(slices.Min(sizes)), int64(seatsAt(largest))))
		limit = sort.Search(largest, func(n int) bool { return seatsAt(n+1) > most })
		extra = most - seatsAt(limit)
	}
	quota := make([]int, len(sizes))
	for d, size := range sizes {
		quota[d] = min(size, limit)
		if size > limit && extra > 0 {
			quota[d]++
			extra--
		}
	}
	return quota
}

// seatRanks picks each domain's quota from its run of ranks in order. The picks
// are evenly spaced, so that all the nodes of a domain take part.
func seatRanks(order table, ranks int, sizes, quota []int) (rankAt table, seats int) {
	if slices.Equal(sizes, quota) {
		return order, ranks
	}
	rankAt = make(table, 0, ranks)
	start := 0
	for d, size := range sizes {
		for i := range quota[d] {
			pick := int(int64(i) * int64(size) / int64(quota[d]))
			rankAt = append(rankAt, int32(order.get(start+pick)))
		}
		start += size
	}
	return rankAt, len(rankAt)
}
