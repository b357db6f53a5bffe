package engine

import (
	"context"
	"errors"

	"github.com/rmastore/rmastore/rma"
)

// Close ends the store and its siblings, releases the spares, and frees the
// memory. It is collective, and so waits until no rank can be loading. It
// first finishes a pending submit, and this rank's part of a spill, whose
// failure it reports. A second Close does nothing.
//
// Under ULFM, deaths need no Recover before Close; ranks that do recover go on
// without those that closed. [Store.Comm] stays usable.
func (s *Store) Close() error {
	g := s.g
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return nil
	}
	err := g.allowed()
	if errors.Is(err, rma.ErrWrongThread) {
		return err
	}
	c := newCall(context.Background())
	var spills error
	for _, s := range g.stores {
		spills = errors.Join(spills, s.finishSpill(c))
	}
	switch {
	case g.ended != nil: // out of step, so others may still read here: the arena stays
		err = nil
	case err != nil:
	case g.spare():
		err = g.resign(c)
	default:
		err = g.closeTogether(c)
	}
	g.closed = true
	for _, s := range g.stores {
		for _, v := range s.versions {
			v.closeDisk()
		}
		s.retire(nil)
		s.versions = nil
	}
	g.dropLoader()
	return errors.Join(spills, err)
}

// resign closes on a spare that was never released. The workers count on it,
// so it waits for them; if they promote it, it leaves the job.
func (g *group) resign(c call) error {
	_, err := g.await(c.ctx)
	switch {
	case errors.Is(err, ErrReleased):
		return nil
	case err != nil:
		return err
	}
	revoke(g.user, g.control)
	if !rma.Library().ULFM {
		return invalidf("this spare was promoted while it was closing")
	}
	return g.closeTogether(c)
}

func wholeFlag() uint16 {
	if rma.Damaged() {
		return 0
	}
	return flagWhole
}

func (g *group) closeTogether(c call) error {
	if err := g.settle(c); err != nil {
		return err
	}
	_, _ = g.all.Failed() // which notes any death for wholeFlag
	flags, err := g.assemble(c, flagClosing|wholeFlag())
	if err != nil {
		return err
	}
	if flags&flagClosing == 0 {
		_, err := g.regroupDetected(c, []rma.WorldRank{g.processes[g.me].world})
		if errors.Is(err, ErrReleased) {
			return g.release(false)
		}
		return err
	}
	if len(g.spares) > 0 {
		if flags, err = g.releaseSpares(c); err != nil {
			return err
		}
	}
	return g.release(flags&flagWhole != 0)
}

// releaseSpares wakes the spares and agrees with them that the job is closing.
func (g *group) releaseSpares(c call) (uint16, error) {
	if g.me == g.workers[0] {
		if err := g.wakeSpares(c, nil, true); err != nil && !errors.Is(err, rma.ErrRankFailed) {
			return 0, err
		}
	}
	agreement, err := g.all.StartAgree(flagClosing | wholeFlag())
	if err != nil {
		return 0, err
	}
	for {
		if done, err := agreement.Test(); done || err != nil {
			return agreement.Wait(c.wait)
		}
		// The rank that was to wake them may be among the dead.
		if failed, _ := g.all.Failed(); len(failed) > 0 {
			revoke(g.all)
			return agreement.Wait(c.wait)
		}
	}
}

// release frees what the group holds, once no rank can be reading. A window
// can be freed only while all its ranks are there; one that cannot keeps its
// addresses, and gives up the memory behind them.
func (g *group) release(whole bool) (err error) {
	if failed, _ := g.all.Failed(); !whole || len(failed) > 0 {
		revoke(g.all, g.control)
		g.arena.trim(nil)
		return nil
	}
	for _, e := range append(g.older, g.window) {
		if e != nil {
			err = errors.Join(err, g.free(e))
		}
	}
	g.older, g.window = nil, nil
	if err != nil {
		return err
	}
	g.dropArena()
	if g.control != nil && g.control != g.all {
		err = g.control.Free()
	}
	return errors.Join(err, g.all.Free())
}
