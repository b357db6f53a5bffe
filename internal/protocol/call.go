package protocol

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/errwire"
	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// The flags of a vote, which are ANDed.
const (
	flagFine       = 1 << iota // this rank has no error
	flagNoDeath                // nor has it met a dead rank
	flagSettled                // it has left ordinary calls for Recover or Close
	flagClosing                // it is in Close
	flagWhole                  // it knows of no damage to the group
	flagUnharmed               // no worker has died since the last recovery
	flagAye                    // it says yes to the question of a poll
	flagOnlySpares             // it is a waiting spare
)

// The tags of exchanges.
const (
	tagDeclare = replica.FreeTag + iota
	tagPropose
	tagSummon
	tagBriefing
)

// cancelGrace is how long so many ranks have to abandon a call together.
func cancelGrace(ranks int) time.Duration {
	return time.Second + time.Duration(ranks)*200*time.Microsecond
}

var (
	// errElsewhere stands for another rank's error until the vote names it.
	errElsewhere = errors.New("another rank has an error")
	errDeath     = fmt.Errorf("%w: call Recover", fault.ErrRankFailed)
)

// A call is one collective call in progress, with the group locked.
type call struct {
	*group
	ctx   context.Context // the caller's, voted on
	wait  context.Context // ends cancelGrace later, and is what the fabric waits under
	done  func()
	watch *watch // in a Recover that names ranks
}

// A ballot is a vote in progress.
type ballot struct {
	fabric.Agreement
	mine error
}

func flagsFor(err error) uint16 {
	switch {
	case err == nil:
		return flagFine | flagNoDeath
	case errors.Is(err, fault.ErrRankFailed):
		return 0
	}
	return flagNoDeath
}

// vote returns nil if no rank has an error, and otherwise the same error on all.
func (c call) vote(mine error) error {
	_, err := c.poll(mine, true)
	return err
}

// poll is a vote that, if it succeeds, also tells whether all ranks said aye.
func (c call) poll(mine error, aye bool) (all bool, err error) {
	if c.wait.Err() != nil {
		return false, c.interrupt()
	}
	if mine == nil {
		mine = c.ctx.Err()
	}
	b, err := c.cast(mine, aye)
	if err != nil {
		return false, err
	}
	if err := c.count(b); err != nil {
		return false, err
	}
	flags, err := b.Wait(c.wait) // which has the answer already
	return flags&flagAye != 0, err
}

func (c call) cast(mine error, aye bool) (ballot, error) {
	flags := flagsFor(mine)
	if aye {
		flags |= flagAye
	}
	a, err := c.control.StartAgree(flags)
	return ballot{a, mine}, err
}

func (c call) count(b ballot) error {
	flags, err := b.Wait(c.wait)
	switch {
	case err != nil:
	case flags&flagNoDeath == 0:
		revoke(c.user, c.control)
		err = errDeath
	case flags&flagFine == 0:
		err = c.firstError(c.control, b.mine)
	}
	if c.wait.Err() != nil && errors.Is(err, context.Canceled) {
		return c.interrupt()
	}
	return err
}

// firstError returns the error of the lowest rank that has one of its own. A death
// may keep that from some ranks only, so all then report the death.
func (c call) firstError(comm fabric.Comm, mine error) error {
	first, failure := c.gatherError(comm, mine)
	if !c.host.Facts().ReportsDeaths || failure != nil && c.wait.Err() != nil {
		return cmp.Or(failure, first)
	}
	flags, err := fabric.Agree(c.wait, comm, flagsFor(failure))
	if err == nil && flags&flagNoDeath == 0 {
		revoke(c.user, c.control, comm)
		err = errDeath
	}
	return cmp.Or(err, failure, first)
}

// gatherError is firstError as far as this rank knows. Ranks that have that very
// error keep theirs, with any type that could not travel.
func (c call) gatherError(comm fabric.Comm, mine error) (first, failure error) {
	var (
		report []byte
		has    struct {
			notRank word
			digest  span
		}
	)
	if has.digest = spanOf(0); mine != nil && !errors.Is(mine, errElsewhere) {
		report = errwire.Encode(mine)
		has.notRank, has.digest = ^word(comm.Rank()), spanOf(xxh3.Hash(report)|1)
	}
	all, err := largest(c, comm, has)
	switch {
	case err != nil:
		return nil, err
	case all.notRank == 0:
		return errElsewhere, nil
	case all.digest.agreed():
		return mine, nil
	}
	// A report may list millions of lost ranges, so only the chosen one is sent.
	var chosen []byte
	if all.notRank == has.notRank {
		chosen = report
	}
	if chosen, err = broadcast(c, comm, chosen); err != nil {
		return nil, err
	}
	if !slices.Equal(chosen, report) {
		mine = errwire.Decode(chosen)
	}
	return fmt.Errorf("rank %d: %w", ^all.notRank, mine), nil
}

// interrupt takes this rank out of step for good, and tells the others if the
// fabric can.
func (c call) interrupt() error {
	c.ended = fault.ErrInterrupted
	if c.pending != nil {
		c.pending.abandon(c.ctx.Err())
	}
	revoke(c.control)
	return c.ctx.Err()
}

// assemble waits until every living worker is in Recover or Close. A rank
// still in another call takes this agreement for that call's vote, fails it,
// and comes here next.
func (c call) assemble(flags uint16) (uint16, error) {
	for {
		agreed, err := c.agree(c.control, flags|flagSettled)
		if err != nil || agreed&flagSettled != 0 {
			return agreed, err
		}
	}
}
