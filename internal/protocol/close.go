package protocol

import (
	"context"
	"errors"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// Close ends the store and its siblings, releases the spares, and frees the memory.
func (s *Store) Close() error { return s.g.close(false) }

// Leave is Close, except that resident copies stay.
func (s *Store) Leave() error { return s.g.close(true) }

func (g *group) close(leaving bool) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return nil
	}
	err := g.allowed()
	if errors.Is(err, fault.ErrWrongThread) {
		return err
	}
	g.leaving = leaving
	c := g.newCall(context.Background())
	var spills error
	for _, s := range g.stores {
		spills = errors.Join(spills, finishSpill(c, s))
		releaseDirectory(s)
	}
	switch {
	case g.ended != nil: // out of step, so others may still read here: the arena stays
		err = nil
	case err != nil:
	case g.spare():
		err = resign(c)
	default:
		err = closeTogether(c)
	}
	g.closed = true
	for _, s := range g.stores {
		s.empty()
	}
	g.site.Close()
	return errors.Join(spills, err, g.estate.close(false))
}

// resign closes on a spare that was never released. The workers count on it,
// so it waits for them; if they promote it, it leaves the job.
func resign(c call) error {
	_, err := await(c.ctx, c.group)
	for mayBeRetried(c, err) && c.spare() {
		_, err = await(c.ctx, c.group)
	}
	switch {
	case errors.Is(err, fault.ErrReleased):
		return nil
	case err != nil:
		return err
	}
	revoke(c.user, c.control)
	return c.detector.desert(c)
}

// mayBeRetried reports whether a recovery has failed in a way that lets the
// workers try again. They then wait for a closing rank as before.
func mayBeRetried(c call, err error) bool {
	return c.ended == nil && (errors.Is(err, fault.ErrNoMemory) || errors.Is(err, fault.ErrInvalid))
}

// closingFlags is a closing rank's vote.
func closingFlags(c call) uint16 {
	flags := uint16(flagClosing)
	// Deaths from before Open, or outside the store, leave its windows whole.
	if !c.regrouped && len(c.all.Failed()) == 0 && c.all.Err() == nil && (c.control == nil || c.control.Err() == nil) {
		flags |= flagWhole
	}
	if !c.leaving && (c.control == nil || len(c.control.Failed()) == 0 && c.control.Err() == nil) {
		flags |= flagUnharmed
	}
	return flags
}

func closeTogether(c call) error {
	if err := settle(c); err != nil {
		return err
	}
	flags, err := c.assemble(closingFlags(c))
	if err != nil {
		return err
	}
	if flags&flagClosing == 0 {
		// Others are in Recover, which assembles only where deaths are reported.
		_, err := reported{}.muster(c, c.worldRanks([]int{c.me}))
		if errors.Is(err, fault.ErrReleased) {
			return release(c.group, 0)
		}
		if mayBeRetried(c, err) {
			return closeTogether(c)
		}
		return err
	}
	if len(c.spares) > 0 {
		if flags, err = releaseSpares(c); err != nil {
			return err
		}
	}
	return release(c.group, flags)
}

// releaseSpares wakes the spares and agrees with them that the job is closing.
func releaseSpares(c call) (uint16, error) {
	if c.me == c.workers[0] {
		if err := summon(c, summons{closing: true}); err != nil && !errors.Is(err, fault.ErrRankFailed) {
			return 0, err
		}
	}
	agreement, err := c.all.StartAgree(closingFlags(c))
	if err != nil {
		return 0, err
	}
	for {
		if done, err := agreement.Test(); done || err != nil {
			return agreement.Wait(c.wait)
		}
		// The rank that was to wake them may be among the dead.
		if len(c.all.Failed()) > 0 {
			revoke(c.all)
			return agreement.Wait(c.wait)
		}
	}
}

// answerClose is a woken spare's side of releaseSpares. If the job is closing,
// the error says how that ends for the spare.
func answerClose(c call) (closing bool, err error) {
	flags, err := fabric.Agree(c.wait, c.all, flagOnlySpares|closingFlags(c))
	if err != nil || flags&flagClosing == 0 {
		return false, err
	}
	c.ended = fault.ErrReleased
	if flags&flagOnlySpares != 0 {
		flags &^= flagUnharmed
	}
	if err := release(c.group, flags); err != nil {
		return true, err
	}
	if flags&flagOnlySpares != 0 {
		return true, errNoWorkers
	}
	return true, fault.ErrReleased
}

// release frees what the group holds, once no rank can be reading. A window
// can be freed only while all its ranks are there; one that cannot keeps its
// addresses, and gives up the memory behind them.
//
// Resident copies stay if the workers leave, or close with a death unrecovered:
// the program is giving up, and a restart needs them.
func release(g *group, flags uint16) (err error) {
	finished := flags&flagUnharmed != 0
	err = errDeath
	if flags&flagWhole != 0 {
		err = g.windows.freeAll()
	}
	if errors.Is(err, fault.ErrRankFailed) {
		revoke(g.all, g.control)
		if finished || g.estate == nil {
			g.site.Arena.Trim(nil)
		}
		return g.estate.close(finished)
	}
	if err != nil {
		return err
	}
	if g.windows.stranded && (finished || g.estate == nil) {
		g.site.Arena.Trim(nil)
	}
	err = g.estate.close(finished)
	if !g.windows.stranded {
		dropArena(g)
	}
	if g.control != nil && g.control != g.all {
		err = errors.Join(err, g.control.Free())
	}
	return errors.Join(err, g.all.Free())
}
