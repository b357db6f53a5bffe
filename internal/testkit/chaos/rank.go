package main

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"slices"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

var ctx = context.Background()

// A rank acts out the history, and checks all that it sees.
type rank struct {
	model
	id    int
	dir   string // for the notes of deaths
	world *rma.Comm
	store *engine.Store
	step  int
	// newest is the version that the submits' results imply; 0 on a fresh spare.
	newest uint64
	// wholeOn has, for a version, the workers that it last had all its places on.
	wholeOn map[uint64][]int
	arm     func()
	doing   atomic.Value // string
}

func runRank(p plan, dir string, limit time.Duration) int {
	r := &rank{model: model{plan: p}, dir: dir, wholeOn: map[uint64][]int{}}
	time.AfterFunc(limit*3/4, func() { // for the report of a hang
		stacks := make([]byte, 1<<16)
		fmt.Printf("a rank is still in %v:\n%s\n", r.doing.Load(), stacks[:runtime.Stack(stacks, true)])
	})
	if err := r.run(); err != nil {
		fmt.Printf("%srank %d, step %d, %v: %v\n", markWrong, r.id, r.step, r.doing.Load(), err)
		return 1
	}
	return 0
}

func (r *rank) run() (err error) {
	var options []rma.Option
	if r.progress {
		options = append(options, rma.BackgroundProgress)
	}
	if r.world, err = rma.Init(options...); err != nil {
		return err
	}
	r.id = r.world.Rank()
	r.doing.Store("open")
	if r.store, err = engine.Open(r.world, r.config); err != nil {
		return err
	}
	k, victim := r.kills[r.id]
	r.arm = sync.OnceFunc(func() {
		if victim {
			time.AfterFunc(k.delay, r.die)
		}
	})
	if err := r.live(); err != nil && !errors.Is(err, engine.ErrReleased) {
		return err
	}
	r.doing.Store("close")
	return errors.Join(r.store.Close(), rma.Finalize())
}

func (r *rank) die() {
	if err := os.WriteFile(deathNote(r.dir, r.id), fmt.Append(nil, r.doing.Load()), 0o600); err != nil {
		panic(err)
	}
	_ = syscall.Kill(os.Getpid(), syscall.SIGKILL) // cannot fail
}

// dead reports whether a rank has been killed by now. Being a victim is not enough.
func (r *rank) dead(rank int) bool {
	_, err := os.Stat(deathNote(r.dir, rank))
	return err == nil
}

func (r *rank) live() error {
	var err error
	if r.store.Spare() {
		r.doing.Store("await")
		if k := r.kills[r.id]; k.step%2 == 0 { // the other half wait for their promotion
			r.arm()
		}
		change, awaitErr := r.store.Await(ctx)
		if awaitErr != nil {
			return awaitErr
		}
		err = r.resume(change)
	}
	for {
		for err == nil && r.step <= steps {
			if r.step >= r.kills[r.id].step {
				r.arm()
			}
			if err = r.act(); err == nil {
				r.step++
			}
		}
		// The last step ends in a vote, so all survivors finish or none does.
		if err == nil {
			fmt.Println(markFinished)
		}
		if !errors.Is(err, rma.ErrRankFailed) {
			return err
		}
		if r.doing.Store("recover"); r.kills[r.id].inRecovery {
			r.arm()
		}
		var change engine.Change
		if change, err = r.store.Recover(ctx); err != nil {
			return err
		}
		err = r.resume(change)
	}
}

// resume checks a recovery's outcome, and brings all ranks to one step.
func (r *rank) resume(change engine.Change) error {
	r.doing.Store("resume")
	for _, lost := range change.Lost {
		if !r.dead(int(lost)) {
			return fmt.Errorf("rank %d is reported lost, but has not been killed", lost)
		}
	}
	var newest uint64
	if versions := r.store.Versions(); len(versions) > 0 {
		newest = versions[len(versions)-1].Number
	}
	if r.newest != 0 && newest != r.newest {
		return fmt.Errorf("the newest version is %d, but the submits' results imply %d", newest, r.newest)
	}
	r.newest = newest
	state := []int64{int64(r.step), int64(newest), -int64(newest)}
	if err := rma.Allreduce(ctx, change.Comm, rma.Max, state); err != nil {
		return err
	}
	if r.step = int(state[0]); state[1] != -state[2] {
		return fmt.Errorf("the survivors' newest versions run from %d to %d", -state[2], state[1])
	}
	if newest == 0 {
		return nil
	}
	if err := r.checkOwners(); err != nil {
		return err
	}
	if err := r.load(newest, change.MyShare...); err != nil {
		return err
	}
	if r.random(uint64(2000+r.step)).IntN(3) == 0 {
		return nil // the next death finds fewer copies
	}
	return r.repair()
}

func (r *rank) repair() error {
	r.doing.Store("repair")
	if err := r.store.Repair(ctx); err != nil {
		return err
	}
	for _, v := range r.store.Versions() {
		if err := r.noteWhole(v); err != nil {
			return err
		}
	}
	return nil
}

// act does the current step. The last one reads back everything.
func (r *rank) act() error {
	choice := r.random(uint64(r.step)).IntN(10)
	switch {
	case r.newest == 0 || r.step < steps && choice < 3:
		return r.submit(false)
	case r.step == steps:
		for _, v := range r.store.Versions() {
			if err := r.load(v.Number, engine.Range{Count: v.Blocks}); err != nil {
				return err
			}
		}
		r.doing.Store("scrub")
		report, err := r.store.Scrub(ctx)
		if report.Mended > 0 {
			return fmt.Errorf("scrub found bad copies: %+v", report)
		}
		return err
	case choice < 5:
		return r.submit(true)
	case choice < 9:
		if err := r.loadAtRandom(); err != nil {
			return err
		}
		r.doing.Store("barrier")
		return r.store.Comm().Barrier(ctx)
	}
	return r.repair()
}

func (r *rank) submit(async bool) (err error) {
	r.doing.Store("submit")
	c, size, comm := r.content(r.newest+1), uint64(r.config.BlockSize), r.store.Comm()
	blocks, me, ranks := uint64(len(c.data))/size, uint64(comm.Rank()), uint64(comm.Size())
	first, end := blocks*me/ranks, blocks*(me+1)/ranks
	mine := engine.Blocks{First: first, Data: c.data[first*size : end*size]}
	if c.changed != nil && !r.config.DetectChanges {
		mine = mine.Changed(c.changed...)
	}
	var v engine.Version
	if async {
		v, err = r.submitAsync(mine)
	} else {
		v, err = r.store.Submit(ctx, mine)
	}
	if err != nil {
		return err
	}
	if r.newest++; v.Number != r.newest {
		return fmt.Errorf("submitted version %d, want %d", v.Number, r.newest)
	}
	if m := r.config.Parity.M; m > 0 && v.Replicas+v.Parity.M != min(m+1, comm.Size()) {
		return fmt.Errorf("on %d ranks, parity %v gave %+v", comm.Size(), r.config.Parity, v)
	}
	return r.noteWhole(v)
}

func (r *rank) submitAsync(mine engine.Blocks) (engine.Version, error) {
	pending, err := r.store.Start(ctx, mine)
	if err != nil {
		return engine.Version{}, err
	}
	if r.newest > 0 {
		if err := r.loadAtRandom(); err != nil && !errors.Is(err, rma.ErrRankFailed) {
			return engine.Version{}, err
		}
	}
	r.doing.Store("async-submit")
	for r.id%2 == 0 && !pending.Done() {
		time.Sleep(100 * time.Microsecond)
	}
	return pending.Wait(ctx)
}

func (r *rank) loadAtRandom() error {
	random := rand.New(rand.NewPCG(r.seed, uint64(r.id<<16+r.step)))
	versions := r.store.Versions()
	v := versions[random.IntN(len(versions))]
	ranges := make([]engine.Range, 1+random.IntN(3))
	for i := range ranges {
		first := random.Uint64N(v.Blocks)
		ranges[i] = engine.Range{First: first, Count: random.Uint64N(v.Blocks - first + 1)}
	}
	return r.load(v.Number, ranges...)
}

// load compares what the store returns with the model, and its losses with the deaths.
func (r *rank) load(number uint64, ranges ...engine.Range) error {
	r.doing.Store("load")
	store, size := r.store.At(number), uint64(r.config.BlockSize)
	var want []byte
	for _, run := range ranges {
		want = append(want, r.content(number).data[run.First*size:run.End()*size]...)
	}
	got := bytes.Repeat([]byte{0xee}, len(want))
	err := store.Load(ctx, got, ranges...)
	if err == nil {
		err = r.checkLoss(number, ranges, engine.LostError{})
	} else if loss, isLoss := errors.AsType[*engine.LostError](err); isLoss {
		if err = r.checkLoss(number, ranges, *loss); err == nil {
			fmt.Printf("%s%v\n", markLoss, loss)
			clearLost(want, ranges, loss.Ranges, size)
		}
	}
	if err == nil && !bytes.Equal(got, want) {
		return fmt.Errorf("version %d, blocks %v: the bytes differ from the model's", number, ranges)
	}
	return err
}

func clearLost(buf []byte, asked, lost []engine.Range, size uint64) {
	for _, run := range asked {
		for _, gone := range lost {
			if lo, hi := max(run.First, gone.First), min(run.End(), gone.End()); lo < hi {
				clear(buf[(lo-run.First)*size : (hi-run.First)*size])
			}
		}
		buf = buf[run.Count*size:]
	}
}

// checkOwners checks that the workers together own each block once.
func (r *rank) checkOwners() error {
	all, err := rma.Allgather(ctx, r.store.Comm(), r.store.Owned())
	if err != nil {
		return err
	}
	owned := slices.Concat(all...)
	slices.SortFunc(owned, func(a, b engine.Range) int { return cmp.Compare(a.First, b.First) })
	var next uint64
	for _, run := range owned {
		if run.First != next {
			break
		}
		next = run.End()
	}
	if next*uint64(r.config.BlockSize) != uint64(len(r.content(r.newest).data)) {
		return fmt.Errorf("the workers own %v, not each block once", owned)
	}
	return nil
}
