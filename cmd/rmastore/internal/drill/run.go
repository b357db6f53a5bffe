package drill

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/atomicfile"
	"github.com/rmastore/rmastore/rma"
)

// Options are what may differ between the ranks of a drill.
type Options struct {
	// Terminal, if not nil, is where progress is shown.
	Terminal io.Writer
	// Staging, if not empty, is an existing file that takes the output in place
	// of Plan.Out. Whoever made it moves it there, or removes it, and so nothing
	// is left however the ranks end.
	Staging string
	// Attempt counts the restarts so far.
	Attempt int
}

// ErrReportedElsewhere marks the error of a rank that should keep quiet about
// it, because another has the same to say.
var ErrReportedElsewhere = errors.New("reported by another rank")

// A rank is one process's part in a drill.
type rank struct {
	Plan
	Options
	me     int // in world
	world  *rma.Comm
	store  *engine.Store
	ledger *engine.Store // in a drill by restart
	began  time.Time     // when this launch had MPI
	peers  []peer        // by rank in world
	parts  []part        // by working rank, as submitted
	buffer []byte        // what loads go through: whole blocks
	report Report        // complete on the conductor only
	meter  progress      // silent on all but the conductor
}

// A peer is what each process says of itself at the start.
type peer struct {
	Host      string
	PID       int
	FileBytes uint64
}

// Run takes this rank through the drill. It is collective over world, and does
// not return on a victim. One survivor gets the report, and the others nil.
// Lost data is not an error: the report lists it.
func Run(ctx context.Context, world *rma.Comm, plan Plan, options Options) (*Report, error) {
	r := &rank{Plan: plan, Options: options, me: world.Rank(), world: world, began: time.Now()}
	speaker := 0
	err := r.checkJob()
	if err == nil {
		speaker = r.conductor()
		err = r.run(ctx)
		r.meter.clear()
	}
	switch failed, _ := world.Failed(); {
	case err == nil && r.me == speaker:
		return &r.report, nil
	case err == nil:
		return nil, nil
	case isOwn(err):
		return nil, fmt.Errorf("rank %d: %w", r.me, err)
	case r.me != speaker && !slices.Contains(failed, speaker):
		return nil, fmt.Errorf("%w: %w", ErrReportedElsewhere, err)
	case errors.Is(err, rma.ErrRankFailed):
		return nil, fmt.Errorf("a rank died that the drill did not kill: %w", err)
	}
	return nil, err
}

// isOwn reports whether err is the failure of an MPI call on this rank alone.
func isOwn(err error) bool {
	_, fromMPI := errors.AsType[*rma.Error](err)
	return fromMPI && !errors.Is(err, rma.ErrRankFailed)
}

func (r *rank) checkJob() error {
	if r.Attempt > 0 && !r.Restart {
		return errors.New("the job was restarted by a failure that the drill did not cause")
	} else if r.Attempt > 0 {
		r.Ranks = r.world.Size()
		r.Replicas = min(r.replicas(), r.Ranks)
		return nil
	}
	if size := r.world.Size(); r.Ranks+r.Spares != size {
		return usagef("the launcher started %d ranks, but --ranks %d and --spares %d make %d", size, r.Ranks, r.Spares, r.Ranks+r.Spares)
	}
	if err := r.Check(); err != nil || !r.Kills() || r.Restart {
		return err
	}
	if len(r.KillNodes) > 0 {
		return errors.New("a lost node ends the job: let drill start the ranks, or use rmastore run --restarts")
	}
	return CheckSurvival()
}

func (r *rank) run(ctx context.Context) error {
	if r.Attempt == 0 {
		if err := r.introduce(ctx); err != nil {
			return err
		}
	}
	var err error
	r.store, err = engine.Open(r.world, engine.Config{
		BlockSize: int(r.BlockBytes), Replicas: r.replicas(), Parity: r.Parity, Spares: r.Spares, Domain: r.domain(r.me), SpillDir: r.SpillDir,
	})
	if err == nil && r.Restart {
		err = r.openLedger()
	}
	switch {
	case err != nil:
		return err
	case r.store.Spare():
		err = r.standBy(ctx)
	case r.Attempt > 0:
		err = r.resume(ctx)
	default:
		err = r.work(ctx)
	}
	if ctx.Err() != nil {
		return context.Cause(ctx) // Close would wait for ranks that may be gone
	}
	err = errors.Join(err, r.store.Close())
	if r.buffer != nil {
		err = errors.Join(err, rma.Free(r.buffer))
	}
	return err
}

// checkFiles is Plan.CheckFiles on a rank, where the output may be another's business.
func (r *rank) checkFiles() error {
	plan := r.Plan
	if r.Staging != "" {
		plan.Out = ""
	} else if (atomicfile.Output{Path: r.Out}).IsStream() {
		return usagef("under a launcher, --out needs a regular file: a rank's output is mixed with the launcher's")
	}
	return plan.CheckFiles()
}

// introduce has the ranks meet, and make sure that they see the same file.
func (r *rank) introduce(ctx context.Context) (err error) {
	self := peer{Host: rma.Library().Host, PID: os.Getpid()}
	if r.me == r.conductor() {
		err = r.checkFiles()
	}
	if info, statErr := os.Stat(r.File); statErr == nil {
		self.FileBytes = uint64(info.Size())
	} else if err == nil && r.me < r.Ranks {
		err = fmt.Errorf("cannot read %s on %s: %w", r.File, self.Host, errors.Unwrap(statErr))
	}
	if r.peers, err = gather(ctx, r.world, self, err); err != nil {
		return err
	}
	first := r.peers[0]
	for _, p := range r.peers[:r.Ranks] {
		if p.FileBytes != first.FileBytes {
			return fmt.Errorf("%s has %d bytes on %s, but %d on %s", r.File, first.FileBytes, first.Host, p.FileBytes, p.Host)
		}
	}
	r.report = Report{
		File: r.File, Bytes: first.FileBytes, BlockSize: uint64(r.BlockBytes), Ranks: r.Ranks, Spares: r.Spares,
		MPI: rma.Library().Version, Detected: rma.Library().ULFM && !r.Restart, Restarted: r.Restart,
		Killed: append(RankList{}, r.Kill...), Recoveries: []Recovery{}, Lost: []LostRange{},
	}
	r.showProgress()
	return r.checkNodes()
}

func (r *rank) showProgress() {
	if r.me == r.conductor() && r.report.Bytes >= progressFromBytes {
		r.meter.terminal = r.Terminal
	}
}

// work is the drill on a rank that works from the start.
func (r *rank) work(ctx context.Context) error {
	err := r.submit(ctx)
	if err == nil && r.SpillDir != "" {
		err = r.spill(ctx)
	}
	if err != nil {
		return errors.Join(err, r.reprieveSpares(ctx))
	}
	return r.finish(ctx, r.rounds())
}

// standBy is the drill on a spare.
func (r *rank) standBy(ctx context.Context) error {
	if slices.Contains(r.Kill, r.me) {
		if err := r.awaitFate(ctx); err != nil {
			return err
		}
	}
	bufferErr := r.allocate() // now, so that it is not timed as part of a recovery
	change, err := r.store.Await(ctx)
	if errors.Is(err, engine.ErrReleased) {
		return nil
	} else if err != nil {
		return err
	}
	rounds := r.rounds()
	now := slices.IndexFunc(rounds, func(victims []int) bool { return slices.Equal(victims, ints(change.Lost)) })
	if now < 0 {
		return rma.ErrRankFailed
	}
	if _, err := r.takeOver(ctx, change, 0, bufferErr); err != nil {
		return err
	}
	return r.finish(ctx, rounds[now+1:])
}

// finish goes through the remaining deaths, and then reads the file back.
func (r *rank) finish(ctx context.Context, rounds [][]int) error {
	for _, victims := range rounds {
		if r.Restart {
			return r.endLaunch(ctx, victims)
		}
		r.meter.step("Killing "+nameRanks(victims)+" and recovering", 0)
		recovery, err := r.survive(ctx, victims)
		if err != nil {
			return err
		}
		r.report.Recoveries = append(r.report.Recoveries, recovery)
	}
	var err error
	if r.me == r.conductor() {
		err = r.readBack(ctx)
	}
	// The others wait inside MPI, where they serve gets that are emulated.
	_, err = gather(ctx, r.store.Comm(), struct{}{}, err)
	return err
}

// gather returns every rank's value, or on all ranks the first that has an error.
func gather[T any](ctx context.Context, comm *rma.Comm, value T, trouble error) ([]T, error) {
	type message struct {
		Value T
		Error string
		Usage bool
	}
	mine := message{Value: value}
	if trouble != nil {
		mine.Error = trouble.Error()
		_, mine.Usage = errors.AsType[UsageError](trouble)
	}
	text, err := json.Marshal(mine)
	if err != nil {
		return nil, err
	}
	texts, err := rma.Allgather(ctx, comm, text)
	if err != nil {
		return nil, err
	}
	values := make([]T, len(texts))
	for i, text := range texts {
		var theirs message
		switch err := json.Unmarshal(text, &theirs); {
		case err != nil:
			return nil, err
		case theirs.Usage:
			return nil, UsageError(theirs.Error)
		case theirs.Error != "":
			return nil, errors.New(theirs.Error)
		}
		values[i] = theirs.Value
	}
	return values, nil
}

func ints(ranks []rma.WorldRank) RankList {
	list := make(RankList, len(ranks))
	for i, rank := range ranks {
		list[i] = int(rank)
	}
	return list
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
