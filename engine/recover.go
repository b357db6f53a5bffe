package engine

import (
	"context"
	"errors"
	"slices"

	"github.com/rmastore/rmastore/internal/base/phase"
	"github.com/rmastore/rmastore/rma"
)

// Change is the outcome of a recovery. Apart from the shares, it is the same
// on every rank.
type Change struct {
	// Comm holds the working ranks from now on. Survivors keep their order, and
	// a promoted spare has the place of the rank it replaces.
	Comm *rma.Comm
	// Lost lists the processes that have gone since the last recovery, spares too.
	Lost []rma.WorldRank
	// Promoted lists the spares that have become workers.
	Promoted []rma.WorldRank
	// Shrunk says that there are fewer workers than before, for want of spares.
	Shrunk bool
	// MyShare is the blocks of the newest version that this rank takes over:
	// all of a dead rank's on its spare, otherwise an even part. See also
	// [Store.Owned].
	MyShare []Range

	shares map[*state][]Range
}

// ShareOf is MyShare for a sibling store.
func (c Change) ShareOf(s *Store) []Range { return c.shares[s.state] }

// Recover makes the store and its siblings usable after a death. It is
// collective over the surviving workers: call it when anything returns
// rma.ErrRankFailed. It revokes the old communicator, agrees on who is gone,
// promotes spares, and copes with further deaths while it runs. It moves no data.
//
// Without ULFM, nothing reports deaths: every survivor must list the same ones
// in lost. A listed rank that is alive calls Recover too, and gets [ErrReleased].
func (s *Store) Recover(ctx context.Context, lost ...rma.WorldRank) (Change, error) {
	phase.Begin(phase.Recover)
	defer phase.End(phase.Recover)
	g := s.g
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.allowed(); err != nil {
		return Change{}, err
	}
	if g.spare() {
		return Change{}, invalidf("a spare must Await its turn first")
	}
	c := newCall(ctx)
	defer c.done()
	var (
		change Change
		err    error
	)
	if rma.Library().ULFM {
		change, err = g.recoverDetected(c, lost)
	} else {
		change, err = g.recoverDeclared(c, lost)
	}
	if err != nil && c.wait.Err() != nil {
		err = g.interrupt(c)
	}
	change.MyShare = change.ShareOf(s)
	return change, err
}

func (g *group) recoverDetected(c call, lost []rma.WorldRank) (Change, error) {
	// The program's collectives go first, to free the ranks that the pending submit needs.
	revoke(g.user)
	if err := g.settle(c); err != nil {
		return Change{}, err
	}
	revoke(g.control)
	if _, err := g.assemble(c, 0); err != nil {
		return Change{}, err
	}
	return g.regroupDetected(c, lost)
}

// assemble waits until every living worker is in Recover or Close. A rank
// still in another call takes this agreement for that call's vote, fails it,
// and comes here next.
func (g *group) assemble(c call, flags uint16) (uint16, error) {
	for {
		agreed, err := g.control.Agree(c.wait, flags|flagSettled)
		if err != nil || agreed&flagSettled != 0 {
			return agreed, err
		}
	}
}

// regroupDetected calls the spares in and regroups.
func (g *group) regroupDetected(c call, lost []rma.WorldRank) (Change, error) {
	revoke(g.user, g.control, g.all)
	if len(g.spares) > 0 {
		if _, err := g.all.Agree(c.wait, 0); err != nil {
			return Change{}, err
		}
	}
	return g.shrinkUntilStable(c, lost)
}

func (g *group) shrinkUntilStable(c call, lost []rma.WorldRank) (Change, error) {
	for living := g.all; ; {
		var err error
		if living, err = living.Shrink(); err != nil {
			return Change{}, err
		}
		change, err := g.regroup(c, living, lost)
		if !errors.Is(err, rma.ErrRankFailed) || g.ended != nil {
			return change, err
		}
	}
}

// identify returns the processes that the given ranks name, sorted, leaving
// out those known to be gone. It also returns one that is of no process.
func (g *group) identify(ranks []rma.WorldRank) (ids []int, stranger error) {
	named := map[rma.WorldRank]bool{}
	for _, rank := range ranks {
		named[rank] = true
	}
	for _, id := range g.inAll {
		if named[g.processes[id].world] {
			ids = append(ids, id)
		}
	}
	for _, p := range g.processes {
		delete(named, p.world)
	}
	if i := slices.IndexFunc(ranks, func(rank rma.WorldRank) bool { return named[rank] }); i >= 0 {
		stranger = invalidf("rank %d was declared lost, but is not a rank of this store", ranks[i])
	}
	slices.Sort(ids)
	return ids, stranger
}

// contains searches a sorted list of processes.
func contains(sorted []int, id int) bool {
	_, found := slices.BinarySearch(sorted, id)
	return found
}
