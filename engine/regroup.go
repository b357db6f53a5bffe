package engine

import (
	"errors"
	"slices"

	"github.com/rmastore/rmastore/rma"
)

// teams is a group's communicators.
type teams struct{ user, control, all *rma.Comm }

// A roster is who does what after a recovery.
type roster struct {
	workers, spares []int
	lost            []int       // sorted
	successor       map[int]int // of each lost worker that a spare replaces
	informant       int         // the first worker that was one before, or nobody
}

// The words that each rank brings to a regrouping, which the ranks it declares
// lost follow.
const (
	wordProcess = iota
	wordSuspect
	wordExposed
	wordCommitted
	regroupWords
)

// regroup tries once to form the group anew from the ranks of living. It
// changes nothing, and returns rma.ErrRankFailed, if another dies meanwhile.
func (g *group) regroup(c call, living *rma.Comm, lost []rma.WorldRank) (Change, error) {
	a := regrouping{living: living}
	if err := a.vote(c, a.prepare(c, g, lost)); err != nil {
		return Change{}, err
	}
	if a.renewBytes > 0 {
		var err error
		if a.control != nil {
			a.window, err = g.expose(c.wait, a.control, a.workers, a.renewBytes)
		}
		if err := a.vote(c, err); err != nil {
			return Change{}, err
		}
	}
	return a.apply(g)
}

func (a *regrouping) vote(c call, mine error) error {
	if failed, _ := a.living.Failed(); len(failed) > 0 {
		mine = errDeath
	}
	if c.wait.Err() != nil {
		return c.wait.Err()
	}
	if errors.Is(mine, rma.ErrRankFailed) {
		revoke(a.living, a.control)
	}
	agreed, err := a.living.Agree(c.wait, flagsFor(mine))
	switch {
	case err != nil:
		return err
	case agreed&flagNoDeath == 0:
		revoke(a.living)
		return errDeath
	case agreed&flagFine == 0:
		return firstError(c, a.living, mine)
	}
	return nil
}

// A regrouping is all that a recovery works out before it is agreed.
type regrouping struct {
	roster
	teams
	living  *rma.Comm
	members []int // the process at each rank of all
	// renewBytes, if not 0, is exposed anew: the window has failed, or a
	// promoted spare is not in it.
	renewBytes uint64
	window     *exposure
	briefing   []byte
}

func (a *regrouping) prepare(c call, g *group, lost []rma.WorldRank) error {
	living := a.living
	words := make([]uint64, regroupWords)
	words[wordProcess], words[wordExposed], words[wordCommitted] = uint64(g.me), g.exposedBytes(), g.committed()
	words[wordSuspect] = wordOf(g.suspect)
	for _, rank := range lost {
		words = append(words, uint64(rank))
	}
	all, err := rma.Allgather(c.wait, living, words)
	if err != nil {
		return err
	}
	var (
		present            []int
		declared           []rma.WorldRank
		exposed, committed uint64
		renew              bool
	)
	for _, w := range all {
		present = append(present, int(w[wordProcess]))
		for _, rank := range w[regroupWords:] {
			declared = append(declared, rma.WorldRank(rank))
		}
		exposed, committed = max(exposed, w[wordExposed]), max(committed, w[wordCommitted])
	}
	dismissed, err := g.identify(declared)
	if err != nil {
		return err
	}
	g.resolve(committed)
	a.roster = g.roster(present, dismissed)
	for rank, w := range all {
		if (w[wordSuspect] != 0 || w[wordExposed] != exposed) && slices.Contains(a.workers, present[rank]) {
			renew = true
		}
	}
	if len(a.successor) > 0 {
		if a.briefing, err = g.brief(c, living, present, a.informant); err != nil {
			return err
		}
	}
	if err := a.formTeams(g, living, present); err != nil || !renew {
		return err
	}
	if a.renewBytes = exposed; a.control == nil {
		return nil
	}
	return g.provide(extent{Offset: exposed})
}

// committed counts submits, to tell whether the pending one has been committed anywhere.
func (g *group) committed() (count uint64) {
	for _, s := range g.stores {
		count += s.number
	}
	return count
}

// resolve decides a submit whose vote a declared death cut short. A rank that
// saw the vote succeed proves that every rank has its copies.
func (g *group) resolve(committedElsewhere uint64) {
	switch p := g.pending; {
	case p == nil:
	case committedElsewhere > g.committed():
		p.commit()
	default:
		p.abandon(errDeath)
	}
}

func (g *group) roster(present, dismissed []int) roster {
	r := roster{successor: map[int]int{}, informant: nobody}
	stays := make([]bool, len(g.processes))
	for _, id := range present {
		stays[id] = !contains(dismissed, id)
	}
	for _, id := range slices.Sorted(slices.Values(g.inAll)) {
		if !stays[id] {
			r.lost = append(r.lost, id)
		}
	}
	if i := slices.IndexFunc(g.workers, func(id int) bool { return stays[id] }); i >= 0 {
		r.informant = g.workers[i]
	}
	r.spares = slices.DeleteFunc(slices.Clone(g.spares), func(id int) bool { return !stays[id] })
	for _, id := range g.workers {
		switch {
		case stays[id]:
			r.workers = append(r.workers, id)
		case len(r.spares) > 0 && r.informant != nobody:
			i := max(0, slices.IndexFunc(r.spares, func(spare int) bool { return g.processes[spare].domain == g.processes[id].domain }))
			r.workers, r.successor[id] = append(r.workers, r.spares[i]), r.spares[i]
			r.spares = slices.Delete(r.spares, i, i+1)
		}
	}
	return r
}

func (a *regrouping) formTeams(g *group, living *rma.Comm, present []int) (err error) {
	if a.members = slices.Concat(a.workers, a.spares); len(a.workers) == 0 {
		return nil
	}
	if a.all = living; !slices.Equal(a.members, present) {
		if a.all, err = g.team(living, present, a.members); err != nil {
			return err
		}
	}
	if a.control = a.all; len(a.spares) > 0 {
		if a.control, err = g.team(living, present, a.workers); err != nil {
			return err
		}
	}
	a.user, err = g.team(living, present, a.workers)
	return err
}

// team returns a new communicator of the processes ids, or nil on any other. It
// is collective over comm, whose ranks are the processes present.
func (g *group) team(comm *rma.Comm, present, ids []int) (team *rma.Comm, err error) {
	if slices.Equal(ids, present) {
		team, err = comm.Dup()
	} else {
		rank := int32(slices.Index(ids, g.me))
		team, err = comm.Split(min(rank, 0), rank)
	}
	team.Detach()
	return team, err
}

// apply makes an agreed regrouping the group's state.
func (a *regrouping) apply(g *group) (Change, error) {
	if contains(a.lost, g.me) {
		return Change{}, g.leave()
	}
	if len(a.workers) == 0 {
		_ = g.leave() // its error is for a rank that the job goes on without
		return Change{}, errNoWorkers
	}
	promoted := g.spare() && !slices.Contains(a.spares, g.me)
	if promoted {
		if err := g.learn(a.briefing); err != nil {
			g.ended = err
			return Change{}, err
		}
	}
	change := Change{Comm: a.user, Lost: g.worldRanks(a.lost), Shrunk: len(a.workers) < len(g.workers), shares: map[*state][]Range{}}
	for _, id := range a.lost {
		if spare, ok := a.successor[id]; ok {
			change.Promoted = append(change.Promoted, g.processes[spare].world)
		}
	}
	for _, s := range g.stores {
		for _, v := range s.versions {
			g.reseat(v, a.roster)
		}
		change.shares[s] = s.reassign(g.me, a.roster)
	}
	g.workers, g.spares, g.inAll = a.workers, a.spares, a.members
	g.user, g.control, g.all = a.user, a.control, a.all
	if a.window != nil {
		g.adopt(a.window)
	} else if a.renewBytes > 0 && g.window != nil { // a spare, left out of the new window
		g.older, g.window = append(g.older, g.window), nil
	}
	for id := range g.processes {
		g.processes[id].stalled = false
	}
	return change, nil
}

// reseat records the deaths in a version, and gives each spare the place of
// the rank it replaces, unless its copies would then share a failure domain
// with others while there are enough ranks to repair without it.
func (g *group) reseat(v *version, r roster) {
	before, alive := slices.Clone(v.Members), 0
	for rank, id := range before {
		if contains(r.lost, id) {
			v.kill(rank)
		} else if id != nobody {
			alive++
		}
	}
	for rank, id := range before {
		spare, ok := r.successor[id]
		if !ok {
			continue
		}
		crowded := false
		for other, member := range v.Members {
			crowded = crowded || member != nobody && g.processes[member].domain == g.processes[spare].domain &&
				v.layout.Domain(other) != v.layout.Domain(rank)
		}
		if !crowded || alive < v.Replicas {
			v.replace(rank, spare, g.me)
			alive++
		}
	}
}

// reassign hands the lost processes' blocks on, and returns what me gains.
func (s *state) reassign(me int, r roster) (gain []Range) {
	if s.owners == nil {
		return nil
	}
	var orphaned []int
	for _, id := range r.lost {
		spare, ok := r.successor[id]
		if !ok {
			orphaned = append(orphaned, id)
			continue
		}
		if spare == me {
			gain = s.owners.Of(id)
		}
		s.owners.Move(id, spare)
	}
	shares := s.owners.Share(orphaned, r.workers)
	if i := slices.Index(r.workers, me); i >= 0 {
		gain = append(gain, shares[i]...)
	}
	return merged(gain)
}

func (g *group) worldRanks(ids []int) (ranks []rma.WorldRank) {
	for _, id := range ids {
		ranks = append(ranks, g.processes[id].world)
	}
	return ranks
}
