package checkpoint

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/rma"
)

// Run opens a checkpoint, calls compute, and finishes the checkpoint if that
// succeeds on all ranks. Otherwise it closes it, and all get the same error.
//
// Where MPI reports deaths, Run recovers from them in place and calls compute
// again, as in a restarted job: no region is protected, and [Checkpoint.Comm] may
// have fewer ranks. So compute does all from dividing the work to writing the
// results, and returns the errors of its MPI calls.
//
// On a spare that is never needed, Run returns nil without calling compute.
func Run(ctx context.Context, comm *rma.Comm, options Options, compute func(*Checkpoint) error) error {
	c, err := Open(ctx, comm, options)
	if errors.Is(err, engine.ErrReleased) {
		return nil
	} else if err != nil {
		return err
	}
	for again := true; again; {
		again, err = c.Settle(ctx, compute(c))
	}
	if err != nil {
		_ = c.Close() // err says more
		return err
	}
	return c.Finish(ctx)
}

// patience is how long a rank with an error of its own waits for the others,
// where it has no way to free them from their MPI calls.
const patience = 10 * time.Second

// Settle ends one try at the computation, whose outcome on this rank was mine.
// It is collective, and is the inside of [Run]'s loop. After a death it recovers,
// forgets all regions and returns true. Otherwise it returns the error of the
// lowest rank that has one, on all ranks.
//
// Without ULFM, ranks that wait for this one inside MPI cannot be told of its
// error. It then gives up on them after 10 seconds, and must end the job.
func (c *Checkpoint) Settle(ctx context.Context, mine error) (again bool, err error) {
	if errors.Is(c.ended, engine.ErrClosed) {
		return false, cmp.Or(mine, c.ended)
	}
	if !rma.Library().ULFM {
		if mine == nil {
			return false, c.state.Agree(ctx, nil)
		}
		ctx, cancel := context.WithTimeout(ctx, patience)
		defer cancel()
		if err := c.state.Agree(ctx, mine); ctx.Err() == nil {
			return false, err
		}
		return false, mine
	}

	// All ranks are told of a stop. Any other error may have left them waiting
	// for this one, and only the alarm for a death gets them out.
	var own error
	if mine != nil && !errors.Is(mine, rma.ErrRankFailed) {
		if own = mine; c.ended == nil {
			mine = rma.ErrRankFailed
		}
	}
	if err := c.state.Agree(ctx, mine); !errors.Is(err, rma.ErrRankFailed) {
		return false, cmp.Or(err, own)
	}
	err = c.recover(ctx, nil, own)
	return err == nil, err
}

// recover brings the survivors back to the newest checkpoint, unless one has an
// error of its own. change is that of the recovery which has promoted a spare.
func (c *Checkpoint) recover(ctx context.Context, change *engine.Change, own error) error {
	for lost := 0; ; change = nil {
		if change == nil {
			next, err := c.state.Recover(ctx)
			if err != nil {
				return cmp.Or(own, err)
			}
			change = &next
		}
		if lost += len(change.Lost); lost == 0 && own == nil && c.Comm().Rank() == c.Comm().Size()-1 {
			// Trying again would fail again. The last rank says so, since any other's error tells more.
			own = errNobodyDied
		}
		c.run = run{}
		err := c.state.Agree(ctx, own)
		if err == nil {
			err = c.reopen(ctx, lost)
		}
		if !errors.Is(err, rma.ErrRankFailed) {
			return err
		}
	}
}

var errNobodyDied = errors.New("an MPI call failed, though no rank has died")

func (c *Checkpoint) reopen(ctx context.Context, lost int) error {
	c.notef("lost %s; going on with %d", words.Count(lost, "rank"), c.Comm().Size())
	found, err := c.find(ctx)
	if err == nil && !found {
		c.notef("nothing had been saved yet; starting from the beginning")
	}
	return err
}
