package engine

import (
	"bytes"
	"context"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/pattern"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/rma"
)

func TestRefusedLoadsLeaveTheBufferAlone(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		r.open(Config{BlockSize: 8, Replicas: 1})
		buf := pattern.New(9, 0, 80)
		refused := func(kind error, ranges ...Range) {
			r.Helper()
			r.fails(r.Load(background, buf, ranges...), kind)
			r.ok(pattern.Check(buf, 9, 0))
		}
		refused(ErrNoVersion, all(1))
		r.submit(1, 100)
		refused(ErrOutOfRange, all(1), Range{First: 99, Count: 2})
		refused(ErrOutOfRange, Range{First: 2, Count: 1<<64 - 1})
		refused(ErrShortBuffer, all(5), all(6))
		cancelled, cancel := context.WithCancel(background)
		cancel()
		r.fails(r.Load(cancelled, buf, all(1)), context.Canceled)
		_, err := LoadAppend(background, r.Store, [][3]byte{}, all(1))
		r.fails(err, ErrInvalid, "not a whole number")
		r.ok(r.Close())
		refused(ErrClosed, all(1))
		_, err = r.Submit(background)
		r.fails(err, ErrClosed)
	})
}

func TestLoadWritesNothingPastTheRequest(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		const rangeBytes = 64 << 10
		r.open(Config{BlockSize: 1, Replicas: 1, RangeBytes: rangeBytes})
		r.submit(1, 8*rangeBytes)
		for _, bytes := range []uint64{rangeBytes, 2 * rangeBytes, rangeBytes + 8, 2*rangeBytes + 8} {
			buf := pattern.New(2, 0, bytes+4096)
			r.ok(r.Load(background, buf, all(bytes)))
			r.ok(pattern.Check(buf[:bytes], 1, 0))
			r.ok(pattern.Check(buf[bytes:], 2, bytes))
		}
	})
}

// sleepUntil sleeps outside MPI until the file exists.
func sleepUntil(path string) {
	for {
		if _, err := os.Stat(path); err == nil {
			return
		}
		time.Sleep(5 * time.Millisecond)
	}
}

// whileOthersSleep runs do on rank 0 once every other rank is outside MPI.
func (r *rank) whileOthersSleep(do func()) {
	dir := mpitest.Dir(r.T)
	if r.id != 0 {
		r.ok(os.WriteFile(filepath.Join(dir, string(rune('a'+r.id))), nil, 0o600))
		sleepUntil(filepath.Join(dir, "done"))
		return
	}
	for id := 1; id < r.world.Size(); id++ {
		sleepUntil(filepath.Join(dir, string(rune('a'+id))))
	}
	defer func() { r.ok(os.WriteFile(filepath.Join(dir, "done"), nil, 0o600)) }()
	do()
}

func loadWhileOthersSleep(r *rank) {
	allowReaders()
	r.open(Config{BlockSize: 64, Replicas: 1})
	r.submit(1, 30_000)
	r.whileOthersSleep(func() {
		r.expect(r.Store, 1, all(30_000))
		stats := r.Stats()
		r.equal("sources", len(stats.Sources), 3)
		r.equal("bytes loaded", stats.LocalBytes+stats.RemoteBytes, uint64(30_000*64))
	})
}

func TestLoadWhileEveryOtherRankSleeps(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3}, loadWhileOthersSleep)
}

func TestBackgroundProgressServesForSleepingHolders(t *testing.T) {
	onBothTransports(t, mpitest.Job{Ranks: 3, Env: forcedGets}, loadWhileOthersSleep, rma.BackgroundProgress)
}

func TestAGetThatWasGivenUpNeverLands(t *testing.T) {
	if !mpitest.Launcher(t).Survives() {
		t.Skip("MPICH serves a node's gets from shared memory")
	}
	onRanks(t, mpitest.Job{Ranks: 2, Transport: mpitest.TCP}, func(r *rank) {
		r.open(Config{BlockSize: 64, Replicas: 1, Timeout: 100 * time.Millisecond})
		r.submit(1, 30_000)
		buf := make([]byte, 30_000*64)
		r.whileOthersSleep(func() {
			ctx, cancel := context.WithTimeout(background, 20*time.Millisecond)
			defer cancel()
			r.fails(r.Load(ctx, buf, all(30_000)), context.DeadlineExceeded)
			ctx, cancel = context.WithCancel(background)
			defer cancel()
			r.fails(r.Load(ctx, buf, all(30_000)), rma.ErrStalled, "rank 1")
			pattern.Fill(buf, 2, 0)
		})
		// The holder now answers the old gets, before these.
		r.expect(r.Store, 1, all(30_000))
		r.barrier()
		if r.id == 0 {
			r.ok(pattern.Check(buf, 2, 0))
		}
	})
}

func TestSteadyLoadAllocatesNothing(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		for _, config := range []Config{{BlockSize: 64, Replicas: 1}, {BlockSize: 64, Replicas: 1, NoChecksums: true}} {
			r.open(config)
			r.submit(1, 20_000)
			buf := make([]byte, 20_000*64)
			r.equal("allocations", testing.AllocsPerRun(20, func() {
				r.ok(r.Load(background, buf, all(20_000)))
				r.ok(r.Load(background, buf, Range{First: 777, Count: 64}, Range{First: 9000, Count: 1}))
			}), 0.0)
		}
	})
}

func TestAnotherGoroutineGetsAClearError(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		r.open(Config{BlockSize: 64, Replicas: 1})
		r.submit(1, 1000)
		errs := make(chan error)
		go func() {
			_, err := r.Submit(background)
			errs <- err
			errs <- r.Load(background, make([]byte, 64_000), all(1000))
			errs <- r.Close()
		}()
		for range 3 {
			r.fails(<-errs, rma.ErrWrongThread)
		}
		r.expect(r.Store, 1, all(1000))
	})
}

type writerFunc func([]byte) (int, error)

func (f writerFunc) Write(p []byte) (int, error) { return f(p) }

func TestStream(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		const blocks = 10_000
		r.open(Config{BlockSize: 1000, Replicas: 1})
		r.submit(1, blocks)
		var out bytes.Buffer
		r.ok(r.Stream(background, &out, Range{First: 5, Count: blocks - 5}, all(5)))
		r.equal("streamed bytes", out.Bytes(), slices.Concat(pattern.New(1, 5000, blocks*1000-5000), pattern.New(1, 0, 5000)))

		// A reader so slow that its version is overwritten gets none of the newer bytes.
		var written uint64
		err := r.Stream(background, writerFunc(func(p []byte) (int, error) {
			r.submit(2, blocks)
			r.submit(3, blocks)
			r.ok(pattern.Check(p, 1, written))
			written += uint64(len(p))
			return len(p), nil
		}), all(blocks))
		r.fails(err, ErrVersionGone)
		r.fails(r.Stream(background, writerFunc(func([]byte) (int, error) { return 0, os.ErrPermission }), all(1)), os.ErrPermission)
	})
}

func TestCorruptCopies(t *testing.T) {
	onBothTransports(t, mpitest.Job{Ranks: 3}, func(r *rank) {
		const blocks, size, rangeBytes = 12_288, 64, 64 << 10
		r.open(Config{BlockSize: size, Replicas: 2, RangeBytes: rangeBytes})
		r.submit(1, blocks)
		holders, _, err := r.Holders(0)
		r.ok(err)

		// Each copy of range 0 is bad, in different granules.
		if i := slices.Index(holders, rma.WorldRank(r.id)); i >= 0 {
			r.rot(uint64(i) * 3 * granuleBytes)
		}
		r.barrier()
		r.expect(r.Store, 1, all(blocks))
		r.expect(r.Store, 1, Range{First: 1, Count: 2})
		if !slices.ContainsFunc(r.Stats().Sources, func(s Source) bool { return s.CorruptReads > 0 && slices.Contains(holders, s.Rank) }) {
			r.Fatalf("no corrupt copy is reported: %+v", r.Stats().Sources)
		}
		r.equal("scrub", must(r.Scrub(background))(r), ScrubReport{Checked: 2 * blocks * size / rangeBytes, Mended: 2})
		r.equal("second scrub", must(r.Scrub(background))(r).Mended, uint64(0))

		// One granule is bad in every copy.
		r.rot(5*granuleBytes + 17)
		r.barrier()
		buf := make([]byte, blocks*size)
		bad := []Range{{First: 5 * granuleBytes / size, Count: granuleBytes / size}}
		r.equal("loss", r.loss(r.Load(background, buf, all(blocks))), &LostError{Ranges: bad, Corrupt: bad})
		want := pattern.New(1, 0, blocks*size)
		clear(want[5*granuleBytes : 6*granuleBytes])
		r.equal("bytes around the loss", buf, want)
		r.equal("unmendable copies", must(r.Scrub(background))(r).Corrupt, uint64(2))
		r.submit(2, 1)
	})
}

func TestSmallLoadsFetchChecksumsOnce(t *testing.T) {
	onBothTransports(t, mpitest.Job{Ranks: 2, Env: forcedGets}, func(r *rank) {
		const granules, perRange = 256, 64
		r.open(Config{BlockSize: granuleBytes, Replicas: 1, Placement: layout.Plain, RangeBytes: perRange * granuleBytes})
		first := uint64(1-r.id) * granules / 2 // of the other rank's
		gets := func(seed uint64, ranges ...Range) uint64 {
			before := r.Stats().GetCalls
			r.expect(r.Store, seed, ranges...)
			return r.Stats().GetCalls - before
		}
		for seed := uint64(1); seed <= 2; seed++ { // a new version finds the last one's checksums cached
			r.submit(seed, granules)
			r.equal("gets of a first load", gets(seed, Range{First: first + 1, Count: 1}), uint64(2))
			r.equal("gets of its neighbours", gets(seed, Range{First: first + 9, Count: 2}, Range{First: first + 40, Count: 1}), uint64(2))
		}

		// A damaged cache costs one slow load, and blames no holder.
		clear(r.scratch)
		gets(2, Range{First: first + 1, Count: 1})
		gets(2, Range{First: first + 1, Count: 1})
		r.equal("gets after the cache has healed", gets(2, Range{First: first + 2, Count: 1}), uint64(1))
		r.equal("corrupt reads", r.Stats().Sources[0].CorruptReads, uint64(0))

		// Cached checksums still catch rot.
		r.barrier()
		r.rot((granules/2 - first + 3) * granuleBytes)
		r.barrier()
		bad := Range{First: first + 3, Count: 1}
		r.equal("loss", r.loss(r.Load(background, make([]byte, granuleBytes), bad)).Corrupt, []Range{bad})
		r.submit(3, 1)
	})
}

// So many ranges that lines of the checksum cache collide within one batch.
func TestManySmallRunsInOneLoad(t *testing.T) {
	onBothTransports(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		const cacheLines = 256 // as in package replica
		const perRange, ranges = 128, 4 * cacheLines
		r.open(Config{BlockSize: 64, Replicas: 1, RangeBytes: perRange * 64})
		r.submit(1, perRange*ranges)
		var runs []Range
		for i := range uint64(2 * ranges) {
			runs = append(runs, Range{First: (i%4*cacheLines+i/8)*perRange + i%100, Count: 3})
		}
		r.expect(r.Store, 1, runs...)
		for _, source := range r.Stats().Sources {
			r.equal("corrupt reads", source.CorruptReads, uint64(0))
		}
	})
}
