package checkpoint_test

import (
	"context"
	"errors"
	"io"
	"strings"
	"testing"

	. "github.com/rmastore/rmastore/checkpoint"
	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

// sums adds to each element of an array its input and the step, in a loop whose
// collective would notice ranks that are a step apart. at is called at each step,
// and after the last.
func sums(ctx context.Context, c *Checkpoint, at func(step int)) error {
	const length, steps = 5003, 12
	comm := c.Comm()
	first, end := length*comm.Rank()/comm.Size(), length*(comm.Rank()+1)/comm.Size()
	u, input, step := make([]int, end-first), make([]int, end-first), 0
	for i := 0; i < len(input) && !c.Restarting(); i++ {
		input[i] = first + i
	}
	c.Protect("step", Value(&step).Shared())
	c.Protect("u", Slice(&u).Part(first))
	c.Protect("input", Slice(&input).Part(first).Static())
	for ; step < steps; step++ {
		if err := c.Step(ctx); err != nil {
			return err
		}
		at(step)
		least := []int{step}
		if err := rma.Allreduce(ctx, comm, rma.Min, least); err != nil {
			return err
		}
		for i := range u {
			u[i] += input[i] + least[0]
		}
	}
	at(steps)
	for i := range u {
		if u[i] != steps*(first+i)+steps*(steps-1)/2 {
			return errors.New("the result is wrong")
		}
	}
	return nil
}

func TestRunRecoversInPlace(t *testing.T) {
	mpitest.NeedULFM(t)
	// Before the first save, in the middle, and after the last step. The spare takes the first place.
	deaths := map[int]int{1: 1, 0: 7, 3: 12}
	onRanks(t, mpitest.Job{Ranks: 5, Dies: []int{0, 1, 3}}, func(t *testing.T, world *rma.Comm, _ string) {
		var (
			log   strings.Builder
			sizes []int
		)
		options := Options{Every: "3", Store: engine.Config{Spares: 1, Replicas: 2}, Log: &log}
		must(t, Run(t.Context(), world, options, func(c *Checkpoint) error {
			sizes = append(sizes, c.Comm().Size())
			return sums(t.Context(), c, func(step int) {
				if when, dies := deaths[world.Rank()]; dies && when == step {
					mpitest.Die()
				}
			})
		}))
		if world.Rank() == 2 {
			same(t, "the ranks of each try", sizes, []int{4, 4, 3, 2})
		} else if want := "lost 1 rank; going on with 2\nrmastore: resuming at step 9, which 3 ranks saved\n"; !strings.HasSuffix(log.String(), want) {
			t.Errorf("the spare, now first, said:\n%s", &log)
		}
	})
}

func TestRunEndsOnWhatItCannotRecover(t *testing.T) {
	mpitest.NeedULFM(t)
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{2}}, func(t *testing.T, world *rma.Comm, _ string) {
		ctx := t.Context()
		run := func(options Options, compute func(*Checkpoint) error) error {
			comm, err := world.Shrink() // a communicator that the runs before have not revoked
			must(t, err)
			options.Log = io.Discard
			return Run(ctx, comm, options, compute)
		}
		// One rank fails while the others wait for it.
		failsWith := func(failure error) func(*Checkpoint) error {
			return func(c *Checkpoint) error {
				if c.Comm().Rank() == 1 {
					return failure
				}
				return c.Comm().Barrier(ctx)
			}
		}
		refused(t, run(Options{}, failsWith(io.ErrUnexpectedEOF)), io.ErrUnexpectedEOF, "rank 1")
		if err := run(Options{}, failsWith(rma.ErrRankFailed)); err == nil || !strings.Contains(err.Error(), "no rank has died") {
			t.Errorf("a false alarm gave %v", err)
		}
		err := run(Options{Every: "1", Store: engine.Config{Replicas: 1}}, func(c *Checkpoint) error {
			return sums(ctx, c, func(step int) {
				if step == 5 && world.Rank() == 2 {
					mpitest.Die()
				}
			})
		})
		if _, lost := errors.AsType[*engine.LostError](err); !lost {
			t.Errorf("with the only copy gone, the error is %v", err)
		}
	})
}
