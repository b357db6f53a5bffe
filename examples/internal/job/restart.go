package job

import (
	"context"
	"errors"
	"os"
	"slices"
	"strconv"

	"github.com/rmastore/rmastore/engine"
)

// supervision reports whether "rmastore run --restarts" started this job, and
// how often it has restarted it.
func supervision() (supervised bool, restarts int) {
	restarts, err := strconv.Atoi(os.Getenv("RMASTORE_ATTEMPT"))
	return err == nil && os.Getenv("RMASTORE_JOB") != "", restarts
}

// Restore takes up the version that the launch before left in store, and
// reports whether there was one. It is collective.
func (j *Job) Restore(ctx context.Context, store *engine.Store) (bool, error) {
	if j.restarts == 0 {
		return false, nil
	}
	defer j.InStore()()
	_, err := store.Restore(ctx)
	if _, lost := errors.AsType[*engine.LostError](err); lost {
		j.Logf("starting over, since the copies that are left are not whole: %v", err)
		return false, nil
	}
	if errors.Is(err, engine.ErrNoVersion) {
		return false, nil
	}
	return err == nil, Everywhere(err)
}

// Save keeps a step and a small state, which all ranks share, for [Job.Resume].
// It is collective, and does nothing in a job that nobody would restart.
func (j *Job) Save(ctx context.Context, step int, state []float64) error {
	if !j.supervised {
		return nil
	}
	defer j.InStore()()
	if err := j.openSaved(); err != nil {
		return err
	}
	var runs []engine.Blocks
	if j.Comm().Rank() == 0 {
		runs = append(runs, engine.BlocksOf(0, append(slices.Clone(state), float64(step))))
	}
	_, err := j.saved.Submit(ctx, runs...)
	return Everywhere(err)
}

func (j *Job) openSaved() (err error) {
	if j.saved == nil {
		j.saved, err = j.Store.Sibling(j.Redundant(engine.Config{BlockSize: 8}))
	}
	return Everywhere(err)
}

// Resume restores [Job.Store], and the step and state last saved. If it reports
// false, the store is still empty and the program starts from its input.
func (j *Job) Resume(ctx context.Context, step *int, state []float64) (bool, error) {
	if j.restarts == 0 {
		return false, nil
	}
	if err := j.openSaved(); err != nil {
		return false, err
	}
	for _, store := range []*engine.Store{j.saved, j.Store} {
		if found, err := j.Restore(ctx, store); !found {
			return false, err
		}
	}
	defer j.InStore()()
	both, err := engine.LoadAppend(ctx, j.saved, []float64(nil), engine.Range{Count: uint64(len(state) + 1)})
	if err := j.Agree(ctx, err); err != nil {
		return true, err
	}
	*step = int(both[copy(state, both)])
	j.Logf("resuming at step %d", *step)
	return true, nil
}
