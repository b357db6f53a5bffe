package forecast

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/rmastore/rmastore/recovery"
)

// holderSets lists the live holders of ranges, or with parity of stripes.
type holderSets struct {
	ranks []int32
	sets  []holderSet

	scratch []recovery.Copy
}

type holderSet struct {
	start, end int32 // in ranks
	needed     int32 // how many of them must live
}

// homeSets returns the holders of the first range of each home. Before a repair
// there are no other sets, but for that of a short last stripe.
func (a aftermath) homeSets() *holderSets {
	l, s := a.layout, &holderSets{}
	for home := range l.Homes() {
		if id, _, ok := l.At(l.Holder(home, 0), 0); ok {
			s.add(a, id)
		}
	}
	if a.job.striped() {
		s.add(a, l.Ranges()-1)
	}
	return s
}

// add lists the holders of a range or its stripe, unless they are too few already
// or were listed last.
func (s *holderSets) add(a aftermath, id uint64) {
	needed := a.job.needed()
	if s.scratch = s.scratch[:0]; !a.job.striped() {
		s.scratch = a.copies.Holders(s.scratch, id)
	} else {
		stripe, _ := a.layout.Stripe(id)
		for place := range a.layout.Width() {
			if member, stored := a.layout.InStripe(stripe, place); stored {
				s.scratch = a.copies.Holders(s.scratch, member)
			} else {
				needed--
			}
		}
	}
	if len(s.scratch) < needed {
		return
	}
	same := func(rank int32, c recovery.Copy) bool { return int(rank) == c.Rank }
	if n := len(s.sets) - 1; n >= 0 && int(s.sets[n].needed) == needed && slices.EqualFunc(s.ranks[s.sets[n].start:], s.scratch, same) {
		return
	}
	start := len(s.ranks)
	for _, c := range s.scratch {
		s.ranks = append(s.ranks, int32(c.Rank))
	}
	s.sets = append(s.sets, holderSet{int32(start), int32(len(s.ranks)), int32(needed)})
}

func (s *holderSets) exposure(ctx context.Context, job Job, steps float64) (e Exposure, err error) {
	if len(s.sets) == 0 {
		return e, nil
	}
	e.FewestCopies = job.width()
	for _, set := range s.sets {
		e.FewestCopies = min(e.FewestCopies, int(set.end-set.start-set.needed+1))
	}

	// A trial puts the survivors in a random order of death. A set is lost with the
	// first of the members that it needs, and the data with the first set.
	diesAs := make([]int, job.Ranks)
	survivors := diesAs[job.FailRanks:]
	for i := range survivors {
		survivors[i] = i + 1
	}
	var deaths []int
	e.FurtherFailures, err = job.estimate(ctx, steps, func(random *rand.Rand) int {
		random.Shuffle(len(survivors), func(a, b int) { survivors[a], survivors[b] = survivors[b], survivors[a] })
		first := len(survivors)
		for _, set := range s.sets {
			lacking := set.needed // just before the first loss so far
			deaths = deaths[:0]
			for _, rank := range s.ranks[set.start:set.end] {
				if diesAs[rank] < first {
					deaths = append(deaths, diesAs[rank])
				} else if lacking--; lacking == 0 {
					break
				}
			}
			if lacking > 0 {
				slices.Sort(deaths)
				first = deaths[len(deaths)-int(lacking)]
			}
		}
		return first
	})
	return e, err
}
