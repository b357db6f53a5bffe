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
	// windowBytes is how far the workers' window reaches. It is made anew unless
	// it serves them all: it may have failed, or lack a promoted spare.
	windowBytes     uint64
	serves, renewed bool
	window          *exposure
	pinned          uint64 // how far the windows so far reach, none of which can be freed now
	briefing        []byte
}

// A presence is what a regrouping reduces.
type presence struct {
	exposed, pinned, committed word
	replaced                   word // its window is not the one that Open made
	dismisses                  word // it has declared a rank lost that is here
	strange, stranger          word // it has declared this rank lost, which is none of the store's
}

// regroup tries once to form the group anew from the ranks of living. It
// changes nothing, and returns fault.ErrRankFailed, if another dies meanwhile.
func regroup(c call, living fabric.Comm, lost []fabric.WorldRank) (Change, error) {
	a := regrouping{living: living}
	err := a.prepare(c, lost)
	served, err := a.poll(c, err, a.serves)
	if err == nil && !served && a.windowBytes > 0 {
		err = a.renew(c)
	}
	if err != nil {
		return Change{}, err
	}
	return a.apply(c.group)
}

// renew gives the workers a new window.
func (a *regrouping) renew(c call) (err error) {
	if a.control != nil {
		err = c.windows.back(a.windowBytes)
	}
	if _, err := a.poll(c, err, false); err != nil {
		return err
	}
	if a.control != nil {
		a.window, err = c.windows.expose(c.wait, a.control, a.workers, a.windowBytes)
	}
	a.renewed = true
	_, err = a.poll(c, err, false)
	return err
}

// poll is [call.poll] among the living.
func (a *regrouping) poll(c call, mine error, aye bool) (all bool, err error) {
	if len(a.living.Failed()) > 0 {
		mine = errDeath
	}
	if c.wait.Err() != nil {
		return false, c.wait.Err()
	}
	if errors.Is(mine, fault.ErrRankFailed) {
		revoke(a.living, a.control)
	}
	flags := flagsFor(mine)
	if aye {
		flags |= flagAye
	}
	agreed, err := fabric.Agree(c.wait, a.living, flags)
	switch {
	case err != nil:
		return false, err
	case agreed&flagNoDeath == 0:
		revoke(a.living)
		return false, errDeath
	case agreed&flagFine == 0:
		return false, c.firstError(a.living, mine)
	}
	return agreed&flagAye != 0, nil
}

func (a *regrouping) prepare(c call, declared []fabric.WorldRank) error {
	w := &c.windows
	present, lost := c.whoIsIn(a.living)
	named, strangers := c.identify(declared)
	named = slices.DeleteFunc(named, func(id int) bool { return contains(lost, id) })
	mine := presence{
		exposed: w.exposedBytes(), pinned: w.reach(), committed: committed(c.stores),
		replaced: wordOf(w.current != nil && !w.current.first), dismisses: wordOf(len(named) > 0),
	}
	if len(strangers) > 0 {
		mine.strange, mine.stranger = 1, word(strangers[0])
	}
	most, err := largest(c, a.living, mine)
	if err != nil {
		return err
	}
	if most.strange != 0 {
		return errStranger(fabric.WorldRank(most.stranger))
	}
	if most.dismisses != 0 {
		if lost, err = a.dismiss(c, lost, named); err != nil {
			return err
		}
	}
	resolve(c.group, most.committed)
	a.roster, a.pinned, a.windowBytes = c.roster(lost), most.pinned, most.exposed
	if len(a.successor) > 0 {
		if a.briefing, err = brief(c, a.living, present, a.roster); err != nil {
			return err
		}
	}
	if err := a.formTeams(&c.membership, present); err != nil {
		return err
	}
	a.serves = a.control == nil ||
		!c.site.Suspect && !w.stale && !w.reliesOn(lost) && mine.exposed == most.exposed && mine.replaced == most.replaced
	return nil
}

// dismiss returns the absent, and the living processes that any rank has named, sorted.
func (a *regrouping) dismiss(c call, absent, named []int) (lost []int, err error) {
	gone := make([]word, len(c.processes))
	for _, id := range slices.Concat(absent, named) {
		gone[id] = 1
	}
	err = a.living.Max(c.wait, gone)
	for id := range gone {
		if gone[id] != 0 {
			lost = append(lost, id)
		}
	}
	return lost, err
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
	a.members = append(slices.Clip(a.workers), a.spares...)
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
	g.employ(a.workers, a.spares, a.members)
	g.teams = a.teams
	if a.renewed {
		g.windows.use(a.window) // which is nil on a spare
	}
	g.regrouped, g.windows.floor = true, a.pinned
	g.site.Forgive()
	g.estate.update()
	return change, nil
}
