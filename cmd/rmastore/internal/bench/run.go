package bench

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/bench/bare"
	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/rma"
)

// A SharedError is one that every rank returns, so that MPI can still be ended
// in good order. Rank 0 has its text.
type SharedError string

func (e SharedError) Error() string { return string(e) }

// untimed is the context of every store call. One that could end would make
// the store watch its gets, which the baselines do not.
var untimed = context.Background()

// Run makes the given runs, which have passed [Settings.Check], each on the
// first ranks of world. It is collective, and rank 0 gets the reports.
//
// Measuring repair leaves the job rma.Damaged, so it comes last for all runs.
func Run(ctx context.Context, world *rma.Comm, settings []Settings) ([]*Report, error) {
	runs := make([]*run, len(settings))
	for i, s := range settings {
		runs[i] = newRun(ctx, s)
	}
	for _, stage := range []func(*run) error{(*run).measureIntact, (*run).measureRepair} {
		for _, r := range runs {
			if err := r.on(world, stage); err != nil {
				return nil, err
			}
		}
	}
	if world.Rank() != 0 {
		return nil, nil
	}
	reports := make([]*Report, len(runs))
	for i, r := range runs {
		reports[i] = r.finish()
	}
	return reports, nil
}

// A run is one rank's part in measuring one set of settings.
type run struct {
	Settings
	ctx           context.Context
	comm          *rma.Comm
	me            int
	input, output []byte // PerRankBytes each
	edition       uint64 // of the pattern in input
	// shift makes each rank submit the data of a later one. Plain placement would
	// keep a rank's first copy of its own data at home.
	shift        int
	samples      map[Method]map[Op][]float64
	report       Report
	copiesRemote map[Op]uint64 // the remote bytes of Copies
}

func newRun(ctx context.Context, s Settings) *run {
	return &run{Settings: s, ctx: ctx, samples: map[Method]map[Op][]float64{}, copiesRemote: map[Op]uint64{}, report: Report{
		Ranks: s.Ranks, Replicas: max(s.config().Replicas, 1), Parity: s.Parity, PerRankBytes: s.PerRankBytes, BlockSize: s.BlockBytes, Placement: s.Placement,
		Checksums: !s.NoVerify, AllRemote: s.AllRemote, Repeats: s.Repeats, MPI: rma.Library().Version,
		Bytes: map[Op]uint64{}, RemoteBytes: map[Op]uint64{}, RemoteShare: map[Op]float64{}, RebuiltBytes: map[Op]uint64{},
		Baselines: map[Method]Baseline{}, Notes: []string{},
	}}
}

// on takes the run's ranks through a stage, while the rest of world sleeps.
func (r *run) on(world *rma.Comm, stage func(*run) error) (err error) {
	if r.me = world.Rank(); r.me < r.Ranks {
		ranks := make([]int, r.Ranks)
		for i := range ranks {
			ranks[i] = i
		}
		if r.comm, err = world.Subset(ranks); err != nil {
			return err
		}
		err = r.withBuffers(stage)
	}
	if _, shared := errors.AsType[SharedError](err); err != nil && !shared {
		return err // the others may be waiting for this rank in any collective
	}
	if waitErr := waitForAll(world, r.me >= r.Ranks); waitErr != nil {
		return errors.Join(err, waitErr)
	}
	return agree(world, err)
}

// waitForAll is a barrier in which a rank that has long been idle sleeps, and
// leaves its core to those being timed.
func waitForAll(comm *rma.Comm, idle bool) error {
	const nap = 5 * time.Millisecond
	agreement, err := comm.StartAgree(0)
	for done := false; err == nil && !done; {
		if done, err = agreement.Test(); idle && !done {
			time.Sleep(nap)
		}
	}
	return err
}

func (r *run) withBuffers(stage func(*run) error) (err error) {
	for _, buffer := range []*[]byte{&r.input, &r.output} {
		memory, allocErr := rma.Alloc(int(r.PerRankBytes))
		if allocErr == nil {
			defer func() { err = errors.Join(err, rma.Free(memory)) }()
		}
		if err := agree(r.comm, allocErr); err != nil {
			return err
		}
		*buffer = memory
	}
	r.rewrite()
	return stage(r)
}

func (r *run) measureIntact() error {
	hosts, err := rma.Allgather(untimed, r.comm, []byte(rma.Library().Host))
	if err != nil {
		return err
	}
	nodes := map[string]bool{}
	for _, host := range hosts {
		nodes[string(host)] = true
	}
	r.report.Nodes = len(nodes)

	lasting, err := r.residentConfig()
	if err != nil {
		return err
	}
	// Taking turns exposes the store, with and without resident copies, and bare MPI to the same noise.
	turns := []func() error{func() error { return r.measureStore(theStore, r.config()) }}
	if r.comparesCopies() {
		turns = append(turns, func() error { return r.measureStore(Copies, r.copiesConfig()) })
	}
	if lasting != nil {
		turns = append(turns, func() error { return r.measureStore(residentStore, *lasting) })
	}
	if r.wants(partBare) {
		turns = append(turns, r.measureBare)
	}
	if r.wants(partMessages) {
		turns = append(turns, r.measureMessages)
	}
	shift := func(ranks int) func() error {
		return func() error {
			if r.AllRemote && r.config().Placement == layout.Plain {
				r.shift = ranks
				r.rewrite()
			}
			return nil
		}
	}
	steps := append([]func() error{r.measureMemory, shift(1)}, slices.Repeat(turns, r.Repeats)...)
	for _, step := range append(steps, shift(0), r.measureLatency, r.measureIncremental, r.measureFiles) {
		if err := errors.Join(step(), r.ctx.Err()); err != nil {
			return err
		}
	}
	return nil
}

// agree returns, on every rank, the error of the first that has one.
func agree(comm *rma.Comm, mine error) error {
	var text []byte
	if mine != nil {
		text = []byte(mine.Error())
	}
	all, err := rma.Allgather(untimed, comm, text)
	if err != nil {
		return errors.Join(mine, err)
	}
	if rank := slices.IndexFunc(all, func(text []byte) bool { return len(text) > 0 }); rank >= 0 {
		return SharedError(all[rank])
	}
	return nil
}

// measure times do on all ranks at once, and then has check, if not nil, look at the result.
func (r *run) measure(method Method, op Op, do, check func() error) error {
	return r.measureOn(r.comm, method, op, do, check)
}

func (r *run) measureOn(comm *rma.Comm, method Method, op Op, do, check func() error) error {
	ms, err := timeOn(comm, do, check)
	if err != nil {
		return fmt.Errorf("%s of %s: %w", op, method, err)
	}
	r.record(method, op, ms)
	return nil
}

func timeOn(comm *rma.Comm, do, check func() error) (slowestMS float64, err error) {
	if err := bare.Barrier(comm); err != nil {
		return 0, err
	}
	start := time.Now()
	trouble := do()
	if slowestMS, err = bare.Maximum(comm, milliseconds(time.Since(start))); err != nil {
		return 0, errors.Join(trouble, err)
	}
	if trouble == nil && check != nil {
		trouble = check()
	}
	return slowestMS, agree(comm, trouble)
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }

func (r *run) record(method Method, op Op, ms float64) {
	if op == LoadSmall {
		ms /= smallLoads
	}
	if r.samples[method] == nil {
		r.samples[method] = map[Op][]float64{}
	}
	r.samples[method][op] = append(r.samples[method][op], ms)
}

// traffic is the bytes that one rank has moved.
type traffic struct{ all, remote, rebuilt uint64 }

// account sums over comm what each rank moved in so many operations.
func (r *run) account(comm *rma.Comm, method Method, op Op, operations int, moved traffic) error {
	sums := []uint64{moved.all, moved.remote, moved.rebuilt}
	err := rma.Allreduce(untimed, comm, rma.Sum, sums)
	if method == Copies {
		r.copiesRemote[op] = sums[1] / uint64(operations)
		return err
	}
	if sums[2] > 0 {
		r.report.RebuiltBytes[op] = sums[2] / uint64(operations)
	}
	r.report.Bytes[op], r.report.RemoteBytes[op] = sums[0]/uint64(operations), sums[1]/uint64(operations)
	// A submit also sends checksums, which must not make it more than all remote.
	r.report.RemoteShare[op] = min(share(sums[1], sums[0]), 1)
	return err
}

func (r *run) note(format string, args ...any) {
	r.report.Notes = append(r.report.Notes, fmt.Sprintf(format, args...))
}

// blocksPerRank is how many blocks each rank submits.
func (r *run) blocksPerRank() uint64 { return uint64(r.PerRankBytes / r.BlockBytes) }

// dataOf returns a rank's blocks, counting round the ranks.
func (r *run) dataOf(rank int) engine.Range {
	return engine.Range{First: uint64(rank%r.Ranks) * r.blocksPerRank(), Count: r.blocksPerRank()}
}

// submittedBy returns the blocks that a rank has in its input.
func (r *run) submittedBy(rank int) engine.Range { return r.dataOf(rank + r.shift) }

func (r *run) bytesOf(blocks uint64) uint64 { return blocks * uint64(r.BlockBytes) }

// rewrite fills the input with the next edition.
func (r *run) rewrite() {
	r.edition++
	fill(r.input, r.bytesOf(r.submittedBy(r.me).First), r.edition)
}

// consumeRanges checks and clears the output of a load of ranges.
func (r *run) consumeRanges(ranges []engine.Range) error {
	output := r.output
	for _, blocks := range ranges {
		bytes := r.bytesOf(blocks.Count)
		if err := consume(output[:bytes], r.bytesOf(blocks.First), r.edition); err != nil {
			return err
		}
		output = output[bytes:]
	}
	return nil
}

func (r *run) finish() *Report {
	medians := func(method Method) map[Op]float64 {
		times := map[Op]float64{}
		for op, samples := range r.samples[method] {
			times[op] = median(samples)
		}
		return times
	}
	report := &r.report
	report.MedianMS = medians(theStore)
	for _, method := range baselines {
		baseline := Baseline{MedianMS: medians(method), Ratio: map[Op]float64{}}
		if method == Copies {
			baseline.RemoteBytes = r.copiesRemote
		}
		for op, ms := range baseline.MedianMS {
			baseline.Ratio[op] = share(report.MedianMS[op], ms)
			report.Baselines[method] = baseline
		}
	}
	if times := medians(residentStore); len(times) > 0 {
		report.Resident = &Resident{MedianMS: times, Ratio: map[Op]float64{}}
		for op, ms := range times {
			report.Resident.Ratio[op] = share(ms, report.MedianMS[op])
		}
	}
	if report.Incremental != nil {
		ofFull := func(op Op) Shares {
			return Shares{Time: share(report.MedianMS[op], report.MedianMS[SubmitAgain]), Bytes: share(report.RemoteBytes[op], report.RemoteBytes[SubmitAgain])}
		}
		report.Incremental.Named, report.Incremental.Detected = ofFull(SubmitNamed), ofFull(SubmitDetected)
	}
	return report
}
