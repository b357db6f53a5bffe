package protocol

import (
	"errors"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// A regrouping is all that a recovery works out before it is agreed.
type regrouping struct {
	roster
	teams
	living  fabric.Comm
	members []int // the process at each rank of all
	// renewBytes, if not 0, is exposed anew: the window has failed, or a
	// promoted spare is not in it.
	renewBytes uint64
	window     *exposure
	pinned     uint64 // how far the windows so far reach, none of which can be freed now
	briefing   []byte
}

// A presence is a rank's message to a regrouping, which the ranks that it
// declares lost follow.
type presence struct {
	process                    int
	exposed, pinned, committed uint64
	suspect                    bool
	replaced                   bool // its window is not the one that Open made
}

// regroup tries once to form the group anew from the ranks of living. It
// changes nothing, and returns fault.ErrRankFailed, if another dies meanwhile.
func regroup(c call, living fabric.Comm, lost []fabric.WorldRank) (Change, error) {
	a := regrouping{living: living}
	if err := a.vote(c, a.prepare(c, lost)); err != nil {
		return Change{}, err
	}
	if a.renewBytes > 0 {
		var err error
		if a.control != nil {
			a.window, err = c.windows.expose(c.wait, a.control, a.workers, a.renewBytes)
		}
		if err := a.vote(c, err); err != nil {
			return Change{}, err
		}
	}
	return a.apply(c.group)
}

func (a *regrouping) vote(c call, mine error) error {
	if len(a.living.Failed()) > 0 {
		mine = errDeath
	}
	if c.wait.Err() != nil {
		return c.wait.Err()
	}
	if errors.Is(mine, fault.ErrRankFailed) {
		revoke(a.living, a.control)
	}
	agreed, err := fabric.Agree(c.wait, a.living, flagsFor(mine))
	switch {
	case err != nil:
		return err
	case agreed&flagNoDeath == 0:
		revoke(a.living)
		return errDeath
	case agreed&flagFine == 0:
		return c.firstError(a.living, mine)
	}
	return nil
}

func (a *regrouping) prepare(c call, lost []fabric.WorldRank) error {
	mine := presence{process: c.me, exposed: c.windows.exposedBytes(), committed: committed(c.stores), suspect: c.site.Suspect || c.windows.stale}
	mine.pinned, mine.replaced = c.windows.reach(), c.windows.current != nil && !c.windows.current.first
	messages, err := a.living.Allgather(c.wait, pack(pack(nil, mine), lost...))
	if err != nil {
		return err
	}
	var (
		all     []presence
		present []int
		named   []fabric.WorldRank
		most    presence
	)
	for _, message := range messages {
		p, rest := unpack[presence](message)
		all, present, named = append(all, p), append(present, p.process), append(named, unpackList[fabric.WorldRank](rest)...)
		most.exposed, most.committed = max(most.exposed, p.exposed), max(most.committed, p.committed)
		a.pinned, most.replaced = max(a.pinned, p.pinned), most.replaced || p.replaced
	}
	dismissed, err := c.identify(named)
	if err != nil {
		return err
	}
	resolve(c.group, most.committed)
	a.roster = c.roster(present, dismissed)
	if len(a.successor) > 0 {
		if a.briefing, err = brief(c, a.living, present, a.roster); err != nil {
			return err
		}
	}
	if err := a.formTeams(&c.membership, present); err != nil {
		return err
	}
	works := make([]bool, len(c.processes))
	for _, id := range a.workers {
		works[id] = true
	}
	needsWindow := func(p presence) bool {
		return (p.suspect || p.exposed != most.exposed || p.replaced != most.replaced) && works[p.process]
	}
	if !slices.ContainsFunc(all, needsWindow) {
		return nil
	}
	a.renewBytes = most.exposed
	if a.control == nil {
		return nil
	}
	return c.windows.back(most.exposed)
}

// committed counts submits, to tell whether the pending one has been committed anywhere.
func committed(stores []*catalogue) (count uint64) {
	for _, s := range stores {
		count += s.number
	}
	return count
}

// resolve decides a submit whose vote a declared death cut short. A rank that
// saw the vote succeed proves that every rank has its copies.
func resolve(g *group, committedElsewhere uint64) {
	switch p := g.pending; {
	case p == nil:
	case committedElsewhere > committed(g.stores):
		p.commit()
	default:
		p.abandon(errDeath)
	}
}

func (a *regrouping) formTeams(m *membership, present []int) (err error) {
	a.members = slices.Concat(a.workers, a.spares)
	if len(a.workers) == 0 {
		return nil
	}
	a.all = a.living
	if !slices.Equal(a.members, present) {
		if a.all, err = m.team(a.living, present, a.members); err != nil {
			return err
		}
	}
	a.control = a.all
	if len(a.spares) > 0 {
		if a.control, err = m.team(a.living, present, a.workers); err != nil {
			return err
		}
	}
	a.user, err = m.team(a.living, present, a.workers)
	return err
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
	if g.spare() && !slices.Contains(a.spares, g.me) {
		if err := learn(g, a.briefing); err != nil {
			g.ended = err
			return Change{}, err
		}
	}
	change := Change{Comm: a.user, Lost: g.worldRanks(a.lost), Shrunk: len(a.workers) < len(g.workers), group: g}
	for _, id := range a.lost {
		if spare, ok := a.successor[id]; ok {
			change.Promoted = append(change.Promoted, g.processes[spare].world)
		}
	}
	for _, s := range g.stores {
		for _, v := range s.versions {
			g.reseat(v, a.roster)
		}
		change.shares = append(change.shares, s.reassign(g.me, g.workers, a.roster))
	}
	g.workers, g.spares, g.inAll, g.teams = a.workers, a.spares, a.members, a.teams
	if a.renewBytes > 0 {
		g.windows.use(a.window) // which is nil on a spare
	}
	g.regrouped, g.windows.floor = true, a.pinned
	g.site.Forgive()
	g.estate.update()
	return change, nil
}
