package history

import (
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/fabric/sim"
	"github.com/rmastore/rmastore/internal/protocol"
)

// A team is who works between two recoveries.
type team struct {
	workers, spares []fabric.WorldRank
	line            int // of the script, at which it starts
	change          string
}

// A place names a point by a team's communicator and the points before it.
type place struct{ comm, index int }

// A point is one moment of the program, which each worker reaches in its own time.
type point struct {
	said []statement
	// shared is whatever the first rank to come has left for the others.
	shared  any
	arrived int
}

type statement struct {
	what  string
	value any
	by    fabric.WorldRank
}

func (r *rank) point() *point {
	at := place{sim.CommID(r.comm), r.passed}
	if r.passed++; r.points[at] == nil {
		r.points[at] = &point{}
	}
	return r.points[at]
}

// same fails unless every rank gives the same value here.
func (at *point) same(r *rank, what string, value any) {
	i := slices.IndexFunc(at.said, func(s statement) bool { return s.what == what })
	if i < 0 {
		at.said = append(at.said, statement{what, value, r.id})
	} else if first := at.said[i]; first.value != value {
		r.failf("ranks disagree on %s: %v here, %v on rank %d", what, value, first.value, first.by)
	}
}

// once returns what create has returned to the first rank at this point.
func once[T any](at *point, create func() T) T {
	if at.shared == nil {
		at.shared = create()
	}
	return at.shared.(T)
}

func members(comm fabric.Comm) []fabric.WorldRank {
	ids := make([]fabric.WorldRank, comm.Size())
	for rank := range ids {
		ids[rank] = comm.WorldRank(rank)
	}
	return ids
}

// rendezvous stands for a program's own way to learn of deaths. It waits for the
// living workers, and gives all of them one list of the dead.
func (r *rank) rendezvous() []fabric.WorldRank {
	r.enter("a rendezvous")
	at, passed := r.point(), r.passed
	r.departure()
	r.p.Await("a rendezvous", func() bool {
		return at.shared != nil || !slices.ContainsFunc(r.team.workers, func(id fabric.WorldRank) bool {
			other := r.ranks[id]
			return !r.process(id).Gone() && (other.team != r.team || other.passed < passed)
		})
	})
	return once(at, r.undeclared)
}

func (r *rank) undeclared() (dead []fabric.WorldRank) {
	for _, other := range r.ranks {
		if r.process(other.id).Dead() && !other.lost {
			dead = append(dead, other.id)
		}
	}
	return dead
}

// confer ends a line of the script, and reports whether the rank must recover.
// Where MPI cannot spread that news, the program does: the first rank to end the
// line decides for all, or with always the last.
func (r *rank) confer(trouble, always bool) bool {
	switch {
	case r.ReportsDeaths:
		return trouble
	case always:
		return len(r.rendezvous()) > 0
	}
	return once(r.point(), func() bool { return len(r.undeclared()) > 0 })
}

// join checks a recovery's outcome. gone lists ranks that it must have left out.
func (r *rank) join(change protocol.Change, gone []fabric.WorldRank) {
	if change.Comm == nil || change.Comm != r.store().Comm() || r.store().Spare() {
		r.failf("is not a worker after its recovery")
	}
	workers, id := members(change.Comm), sim.CommID(change.Comm)
	said := fmt.Sprint(workers, change.Lost, change.Promoted, change.Shrunk)
	if r.teams[id] == nil {
		r.newest = r.succeed(r.newest, change)
		r.newest.change, r.teams[id] = said, r.newest
		r.survey()
		r.departure()
	}
	r.team, r.comm, r.passed = r.teams[id], change.Comm, 0
	if r.line = r.team.line; said != r.team.change {
		r.failf("ranks disagree on the workers, the lost, the promoted, or shrinking: %s and %s", said, r.team.change)
	}
	for _, id := range gone {
		if slices.Contains(workers, id) || slices.Contains(r.team.spares, id) {
			r.failf("rank %d is still in the job", id)
		}
	}
}

// succeed checks a change against the team before it, and returns the next.
func (r *rank) succeed(old *team, change protocol.Change) *team {
	r.Counts[Recoveries]++
	r.Counts[Promotions] += len(change.Promoted)
	for _, id := range change.Lost {
		other := r.ranks[id]
		if other.lost || !r.process(id).Dead() && !other.dismissed && !other.closing {
			r.failf("rank %d is reported lost twice, or while it works", id)
		}
		other.lost = true
	}
	isLost := func(id fabric.WorldRank) bool { return r.ranks[id].lost }
	next := &team{workers: members(change.Comm), spares: slices.DeleteFunc(slices.Clone(old.spares), isLost), line: r.reached + 1}
	var want, promoted []fabric.WorldRank
	for _, id := range old.workers {
		if !isLost(id) {
			want = append(want, id)
			continue
		}
		// A spare on the same node keeps the copies spread as they were.
		eligible := slices.DeleteFunc(slices.Clone(next.spares), func(spare fabric.WorldRank) bool { return r.Nodes[spare] != r.Nodes[id] })
		if len(eligible) == 0 {
			eligible = next.spares
		}
		if len(eligible) == 0 {
			continue
		}
		if len(want) == len(next.workers) || !slices.Contains(eligible, next.workers[len(want)]) {
			r.failf("the workers were %v and are %v, but one of the spares %v should have the place of rank %d", old.workers, next.workers, eligible, id)
		}
		spare := next.workers[len(want)]
		want, promoted = append(want, spare), append(promoted, spare)
		next.spares = slices.DeleteFunc(next.spares, func(id fabric.WorldRank) bool { return id == spare })
	}
	slices.Sort(promoted)
	if !slices.Equal(want, next.workers) || change.Shrunk != (len(want) < len(old.workers)) ||
		!slices.Equal(promoted, slices.Sorted(slices.Values(change.Promoted))) {
		r.failf("the workers are %v after %+v, and should be %v", next.workers, change, want)
	}
	return next
}
