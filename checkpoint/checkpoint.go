package checkpoint

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/errwire"
	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/spill"
	"github.com/rmastore/rmastore/rma"
)

var (
	// ErrMismatch means that the checkpoint does not fit the program's regions.
	ErrMismatch = errors.New("the checkpoint does not fit this program")
	// ErrStopped means that the job was warned, and has saved. It should close
	// the checkpoint and exit with [ExitStopped].
	ErrStopped = errors.New("the job has saved its state and stopped")

	errNotPositive = errors.New("it must be positive")
)

// ExitStopped is the exit status of a job that has stopped on a warning.
const ExitStopped = 75

func init() { errwire.RegisterValues("checkpoint", ErrMismatch, ErrStopped) }

func mismatchf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrMismatch, fmt.Sprintf(format, args...))
}

// Checkpoint is a program's regions, and the store that they are saved in.
type Checkpoint struct {
	run
	settings settings
	state    *engine.Store
	input    *engine.Store // a sibling, for the static regions
	lineage  lineage
	warning  warning
	log      io.Writer
	ended    error // why there can be no more steps
}

// run is all that a recovery starts anew.
type run struct {
	schedule
	regions regions
	mistake error  // this rank's first, for the next meeting
	saved   *saved // the checkpoint that is yet to be restored
	plans   plans
}

// Open looks for the checkpoint of an earlier job. It is collective. A spare
// returns once it has a dead rank's place, or else with [engine.ErrReleased].
func Open(ctx context.Context, comm *rma.Comm, options Options) (*Checkpoint, error) {
	if comm == nil {
		return nil, fault.Invalidf("the communicator is nil")
	}
	s, err := agreeOn(ctx, comm, options)
	if err != nil {
		return nil, err
	}
	c := &Checkpoint{settings: s, lineage: s.lineage, log: cmp.Or[io.Writer](options.Log, os.Stderr), warning: listen(options.Warned)}
	if c.state, err = engine.Open(comm, s.store); err != nil {
		c.warning.stop()
		return nil, err
	}
	if c.input, err = c.state.Sibling(s.inputConfig()); err == nil {
		err = c.join(ctx)
	}
	if err != nil {
		_ = c.Close() // err says more
		return nil, err
	}
	return c, nil
}

// join takes a new process to the point at which it can protect regions.
func (c *Checkpoint) join(ctx context.Context) error {
	if !c.state.Spare() {
		err := c.inherit(ctx)
		if errors.Is(err, rma.ErrRankFailed) && rma.Library().ULFM {
			return c.recover(ctx, nil, nil)
		}
		return err
	}
	change, err := c.state.Await(ctx)
	if err != nil {
		return err
	}
	return c.recover(ctx, &change, nil)
}

// Comm returns the communicator of the working ranks. A recovery replaces it.
func (c *Checkpoint) Comm() *rma.Comm { return c.state.Comm() }

// Store returns the store behind the regions, for its counters and versions. Do
// not submit to it, recover it or close it.
func (c *Checkpoint) Store() *engine.Store { return c.state }

// Close ends the use of a checkpoint that the next job may resume from. It is
// collective. After [Checkpoint.Finish] or another Close it does nothing.
func (c *Checkpoint) Close() error { return c.close(c.state.Leave) }

func (c *Checkpoint) close(store func() error) error {
	err := store()
	if !errors.Is(err, rma.ErrWrongThread) {
		c.warning.stop()
		c.run, c.ended = run{}, engine.ErrClosed
	}
	return err
}

// Finish is [Checkpoint.Close] for a computation that is done: it removes the
// checkpoint, so that the next job starts from the beginning. One that was never
// restored stays, and so does that of a job which has stopped.
func (c *Checkpoint) Finish(ctx context.Context) error {
	if c.ended != nil || c.saved != nil {
		return c.Close()
	}
	// A death costs a finished computation nothing.
	if _, err := c.meet(ctx, toFinish); err != nil && !errors.Is(err, rma.ErrRankFailed) {
		return errors.Join(err, c.Close())
	}
	return c.discard()
}

func (c *Checkpoint) discard() error {
	// "rmastore run" removes resident copies when the job is over. Until then they
	// spare a job that dies while it writes its results from starting over. Only
	// the first computation's are left to it, or a long series would fill the memory.
	store := c.state.Close
	if c.settings.supervised && len(finished) == 0 {
		store = c.state.Leave
	}
	first := c.Comm().Rank() == 0
	finished[c.settings.place] = c.settings.earlier + 1
	err := c.close(store)
	if dir, static := c.settings.store.SpillDir, c.settings.inputConfig().SpillDir; first && dir != "" {
		failure := spill.Clear(dir)
		if failure == nil { // or else a checkpoint would lack its input
			failure = spill.Clear(static)
		}
		if failure != nil {
			fmt.Fprintf(c.log, "rmastore: the finished job's checkpoint is still in %s: %v\n", dir, failure)
		}
	}
	return err
}

// notef tells the user, once for all ranks.
func (c *Checkpoint) notef(format string, args ...any) {
	if c.Comm().Rank() == 0 {
		fmt.Fprintf(c.log, "rmastore: %s\n", fmt.Sprintf(format, args...))
	}
}
