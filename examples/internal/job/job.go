// Package job is what the example programs have in common: a command line,
// rehearsed deaths, a clock on the store, and one output and one verdict for all
// ranks. Storing data and getting it back is left to each program.
package job

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/rma"
	"github.com/zeebo/xxh3"
)

// Job is one rank's part in a run.
type Job struct {
	// Store is set by [Job.Open].
	Store *engine.Store

	name     string
	world    *rma.Comm
	id       uint64 // the same on all ranks and after restarts, and different in each run
	replicas int
	parity   engine.Parity
	kills    []kill
	declared []rma.WorldRank

	supervised bool          // a death may lead to a restart
	restarts   int           // so far
	saved      *engine.Store // what [Job.Save] keeps

	opened  time.Time     // moved back to the earliest rank's when the ranks compare clocks
	inStore time.Duration // raised to the slowest rank's then
}

// Start starts MPI for the named program.
func Start(name string) *Job {
	world, err := rma.Init()
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: %v\n", name, err)
		os.Exit(1)
	}
	j, id := &Job{name: name, world: world}, []uint64{rand.Uint64()}
	if j.supervised, j.restarts = supervision(); j.supervised {
		id[0] = xxh3.HashString(os.Getenv("RMASTORE_JOB"))
	}
	if err := rma.Broadcast(context.Background(), world, 0, id); err != nil {
		j.Exit(err)
	}
	j.id = id[0]
	return j
}

// Comm returns the communicator of the living ranks.
func (j *Job) Comm() *rma.Comm {
	if j.Store == nil {
		return j.world
	}
	return j.Store.Comm()
}

// Share returns this rank's even part of n things.
func (j *Job) Share(n int) (first, end int) {
	comm := j.Comm()
	return n * comm.Rank() / comm.Size(), n * (comm.Rank() + 1) / comm.Size()
}

// Logf writes a line to standard error, on the first living rank only.
func (j *Job) Logf(format string, args ...any) {
	if j.Comm().Rank() == 0 {
		fmt.Fprintf(os.Stderr, "%s: %s\n", j.name, fmt.Sprintf(format, args...))
	}
}

// Notes shows what a reader left out or assumed.
func (j *Job) Notes(path string, notes []string) {
	if j.restarts > 0 {
		return // the first launch has shown them
	}
	for _, note := range notes {
		j.Logf("%s: %s", path, note)
	}
}

// Check ends the job with one message if err is not nil on some rank. It is
// collective, and for the time before [Job.Open].
func (j *Job) Check(err error) {
	var mine []byte
	if err != nil {
		mine = []byte(err.Error())
	}
	all, err := rma.Allgather(context.Background(), j.world, mine)
	if err != nil {
		j.Exit(err)
	}
	if rank := slices.IndexFunc(all, func(text []byte) bool { return len(text) > 0 }); rank >= 0 {
		err = errors.New(string(all[rank]))
		if slices.ContainsFunc(all, func(text []byte) bool { return len(text) == 0 }) {
			err = fmt.Errorf("rank %d: %w", rank, err)
		}
		j.Exit(Everywhere(err))
	}
}

// Redundant returns config with the copies or the parity that the user asked for.
func (j *Job) Redundant(config engine.Config) engine.Config {
	config.Replicas, config.Parity = j.replicas, j.parity
	return config
}

// Open opens the store with the redundancy that the user asked for. From here on
// the job outlives deaths.
func (j *Job) Open(config engine.Config) {
	j.opened = time.Now()
	defer j.InStore()()
	store, err := engine.Open(j.world, j.Redundant(config))
	if err != nil {
		j.Exit(Everywhere(err))
	}
	j.Store = store
	j.Logf("store open on %s", words.Count(j.world.Size(), "rank"))
}

// Resync gives all ranks the first survivor's step and state, since a collective
// that meets a death may succeed on some ranks and fail on others. If it fails,
// neither is changed.
func (j *Job) Resync(ctx context.Context, step *int, state []float64) error {
	both := append(slices.Clone(state), float64(*step))
	if err := rma.Broadcast(ctx, j.Comm(), 0, both); err != nil {
		return err
	}
	*step = int(both[copy(state, both)])
	return nil
}

// Agree is [engine.Store.Agree], with the error marked as one that all ranks have.
func (j *Job) Agree(ctx context.Context, mine error) error {
	if _, lost := errors.AsType[*engine.LostError](mine); lost {
		mine = fmt.Errorf("data lost: %w; more ranks died at once than --replicas or --parity allows for", mine)
	}
	return Everywhere(j.Store.Agree(ctx, mine))
}

// Finish has the first living rank call write, and tells all ranks how that
// went. If a rank dies meanwhile the error is rma.ErrRankFailed, and the program
// recovers and finishes again.
func (j *Job) Finish(ctx context.Context, write func() error) error {
	total, store := j.times()
	longest := []time.Duration{total, store}
	if err := rma.Allreduce(ctx, j.Comm(), rma.Max, longest); err != nil {
		return err
	}
	var err error
	if j.Comm().Rank() == 0 {
		err = write()
	}
	if err = j.Agree(ctx, err); err == nil {
		j.opened, j.inStore = j.opened.Add(total-longest[0]), longest[1]
	}
	return err
}
