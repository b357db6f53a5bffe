package engine

import (
	"context"
	"fmt"
	"math/rand/v2"
	"os"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/pattern"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/rma"
)

func TestAnyRankCountReplicasAndSize(t *testing.T) {
	for _, ranks := range []int{1, 2, 5, 6} {
		t.Run(fmt.Sprint(ranks), func(t *testing.T) {
			onRanks(t, mpitest.Job{Ranks: ranks}, func(r *rank) {
				for i, replicas := range []int{0, 1, ranks} {
					r.open(Config{BlockSize: 24, Replicas: replicas, Placement: layout.Placement(i % 2)})
					for seed, blocks := range []uint64{0, 1, 3, 50_001, 700} {
						v := r.submit(uint64(seed), blocks)
						want := replicas
						if want == 0 {
							want = min(4, ranks)
						}
						r.equal("version", v, Version{Number: uint64(seed + 1), Blocks: blocks, Bytes: blocks * 24, Replicas: want, Domains: 1})
						r.expect(r.Store, uint64(seed), all(blocks))
						r.expectCopies(want)
					}
				}
			})
		})
	}
}

// scatter cuts blocks into random runs and returns those of one rank. Rank 1 gets none.
func scatter(random *rand.Rand, blocks uint64, me, ranks int) (mine []Range) {
	for first := uint64(0); first < blocks; {
		count := min(1+random.Uint64N(1+blocks>>random.IntN(8)), blocks-first)
		if owner := random.IntN(ranks); owner == me && me != 1 || owner == 1 && me == 0 {
			mine = append([]Range{{First: first, Count: count}}, mine...)
		}
		first += count
	}
	return mine
}

func randomRanges(random *rand.Rand, blocks uint64) []Range {
	ranges := make([]Range, random.IntN(5))
	for i := range ranges {
		first := random.Uint64N(blocks + 1)
		ranges[i] = Range{First: first, Count: random.Uint64N(1 + (blocks-first)>>random.IntN(10))}
	}
	return ranges
}

func TestRandomRunsAndRequests(t *testing.T) {
	onBothTransports(t, mpitest.Job{Ranks: 3}, func(r *rank) {
		for seed := range uint64(12) {
			r.Logf("seed %d", seed)
			random := rand.New(rand.NewPCG(seed, 0))
			config := Config{
				BlockSize: []int{1, 7, 64, 5000, 300_000}[random.IntN(5)], Replicas: 1 + random.IntN(2),
				RangeBytes: []int{0, 9000, 256 << 10, 700_000}[random.IntN(4)], Placement: layout.Placement(random.IntN(2)), NoChecksums: seed%4 == 3,
			}
			r.open(config)
			blocks := 1 + random.Uint64N(6<<20)/uint64(config.BlockSize)
			var runs []Blocks
			for _, run := range scatter(random, blocks, r.id, 3) {
				runs = append(runs, r.blocks(seed, run))
			}
			must(r.Submit(background, runs...))(r)
			r.expectOwned(blocks)
			r.expect(r.Store, seed, all(blocks))
			for range 30 {
				r.expect(r.Store, seed, randomRanges(random, blocks)...)
			}
		}
	})
}

func TestBadConfigurationFailsAlike(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3}, func(r *rank) {
		refused := func(config Config, words ...string) {
			r.Helper()
			_, err := Open(r.world, config)
			r.failsAlike(r.world, err, ErrInvalid, words...)
		}
		refused(Config{BlockSize: 8, Replicas: 5}, "5 replicas", "3 working ranks")
		refused(Config{}, "BlockSize is 0")
		refused(Config{BlockSize: 8, Spares: 3}, "3 spares")
		refused(Config{BlockSize: 8, Keep: -1}, "Keep")
		refused(Config{BlockSize: 8, Replicas: 1 + r.id/2, Keep: r.id}, "rank 0 has Replicas 1, rank 2 has Replicas 2")
		refused(Config{BlockSize: 8, Timeout: -time.Duration(r.id % 2)}, "rank 1", "Timeout")

		r.open(Config{BlockSize: 8})
		sibling := must(r.Sibling(Config{BlockSize: 8 + r.id/2}))(r)
		_, err := sibling.Submit(background)
		r.failsAlike(r.world, err, ErrInvalid, "rank 0 has BlockSize 8, rank 2 has BlockSize 9")
		if r.id == 1 {
			err = r.Repair(background)
		} else {
			_, err = r.Submit(background)
		}
		r.failsAlike(r.world, err, ErrInvalid, "rank 0 called Submit while rank 1 called Repair")
	})
}

func TestBadSubmitFailsAlikeAndKeepsTheOlderVersion(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3}, func(r *rank) {
		r.open(Config{BlockSize: 8})
		r.submit(1, 300)
		cancelled, cancel := context.WithCancel(background)
		cancel()
		for _, c := range []struct {
			middle Blocks // what rank 1 gives
			ctx    context.Context
			kind   error
			words  string
		}{
			{r.blocks(2, Range{First: 100, Count: 90}), background, ErrInvalid, "no rank submitted blocks [190, 200)"},
			{r.blocks(2, Range{First: 95, Count: 105}), background, ErrInvalid, "blocks [95, 100) were submitted twice, by ranks 0 and 1"},
			{Blocks{First: 100, Data: make([]byte, 799)}, background, ErrInvalid, "rank 1: invalid argument: the 799 bytes"},
			{Blocks{First: 100, Data: make([]byte, 799), ShortLast: true}, background, ErrInvalid, "block 199 of rank 1 is short"},
			{Blocks{First: 1<<64 - 1, Data: make([]byte, 16)}, background, ErrInvalid, "too large"},
			{Blocks{First: 100, Sizes: []int{}}, background, ErrInvalid, "Sizes is set"},
			{Refusal(os.ErrPermission), background, ErrInvalid, "rank 1: invalid argument: permission denied"},
			{BlocksOf(100, make([]*int, 100)), background, ErrInvalid, "holds pointers"},
			{r.blocks(2, Range{First: 100, Count: 100}), cancelled, context.Canceled, "rank 1"},
		} {
			mine, ctx := r.blocks(2, r.share(300)), background
			if r.id == 1 {
				mine, ctx = c.middle, c.ctx
			}
			_, err := r.Submit(ctx, mine)
			r.failsAlike(r.world, err, c.kind, c.words)
			r.expect(r.Store, 1, all(300))
		}
		r.equal("next version", r.submit(3, 10).Number, uint64(2))
	})
}

// status returns a field of /proc/self/status, in bytes.
func (r *rank) status(field string) (bytes uint64) {
	_, rest, _ := strings.Cut(string(must(os.ReadFile("/proc/self/status"))(r)), field+":")
	must(fmt.Sscan(rest, &bytes))(r)
	return bytes << 10
}

func TestOneRankShortOfMemory(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3}, func(r *rank) {
		r.open(Config{BlockSize: 1 << 10, Replicas: 3})
		r.submit(1, 100)
		const blocks = 96 << 10
		mine := r.blocks(2, r.share(blocks))
		var before unix.Rlimit
		r.ok(unix.Getrlimit(unix.RLIMIT_DATA, &before))
		if r.id == 2 {
			r.ok(unix.Setrlimit(unix.RLIMIT_DATA, &unix.Rlimit{Cur: r.status("VmData") + 48<<20, Max: before.Max}))
		}
		_, err := r.Submit(background, mine)
		r.ok(unix.Setrlimit(unix.RLIMIT_DATA, &before))
		r.failsAlike(r.world, err, ErrNoMemory, "rank 2")
		r.equal("memory kept", r.Stats().MemoryBytes, uint64(pageBytes))
		r.expect(r.Store, 1, all(100))
		must(r.Submit(background, mine))(r)
		r.expect(r.Store, 2, all(blocks))
	})
}

func TestPeakMemory(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4}, func(r *rank) {
		const perRank, replicas = 64 << 20, 3
		data := pattern.New(1, uint64(r.id)*perRank, perRank)
		before := r.status("VmRSS")
		r.open(Config{BlockSize: 64, Replicas: replicas})
		must(r.Submit(background, Blocks{First: uint64(r.id) * perRank / 64, Data: data}))(r)
		r.ok(r.Load(background, data, Range{First: uint64((r.id+1)%4) * perRank / 64, Count: perRank / 64}))
		if grown, bound := r.status("VmHWM")-before, uint64(perRank*replicas*105/100+16<<20); grown > bound {
			r.Fatalf("the store took %d bytes at its peak, over the bound of %d", grown, bound)
		}
	})
}

func TestMoreThan2GiBOnOneRankAndInOneLoad(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2, Timeout: 3 * time.Minute}, func(r *rank) {
		const bytes = 2<<30 + 3<<20
		r.open(Config{BlockSize: 1, Replicas: 1, Placement: layout.Plain})
		var data []byte
		if r.id == 0 {
			data = must(rma.Alloc(bytes))(r)
			pattern.Fill(data, 1, 0)
		}
		must(r.Submit(background, Blocks{Data: data}))(r)
		if r.id == 0 {
			clear(data)
			r.ok(r.Load(background, data, all(bytes)))
			r.ok(pattern.Check(data, 1, 0))
			r.ok(rma.Free(data))
		}
	})
}

func TestVersionsAreKeptAndDisplaced(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3}, func(r *rank) {
		r.open(Config{BlockSize: 512, Replicas: 2, Keep: 2})
		sizes := []uint64{0, 9000, 40, 30_000, 1, 9000, 9000, 100, 100, 100}
		for number := uint64(1); number < uint64(len(sizes)); number++ {
			r.submit(number, sizes[number])
			r.expect(r.Store, number, all(sizes[number]))
			r.fails(r.At(number+1).Load(background, nil), ErrNoVersion)
			if number > 1 {
				r.expect(r.At(number-1), number-1, all(sizes[number-1]))
				r.equal("kept", len(r.Versions()), 2)
			}
			if number > 2 {
				r.fails(r.At(number-2).Load(background, nil), ErrVersionGone)
			}
		}
		r.submit(0, 100)
		r.equal("memory once the data has shrunk", r.Stats().MemoryBytes, uint64(3*pageBytes))
	})
}

func TestAWindowThatMustGrow(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3, Dies: []int{1}}, func(r *rank) {
		r.open(Config{BlockSize: 1 << 10, Replicas: 2, Keep: 2, ReserveBytes: 4 << 20})
		r.submit(1, 3000)
		r.equal("windows while the data fits", r.Stats().Windows, uint64(1))
		r.submit(2, 30_000)
		r.equal("windows after growing", r.Stats().Windows, uint64(2))
		r.lose(1)
		r.ok(r.Repair(background))
		r.equal("windows after repair", r.Stats().Windows, uint64(3))
		r.expect(r.At(1), 1, all(3000))
		r.expect(r.At(2), 2, all(30_000))
	})
}

func TestTenThousandSubmitsStayFlat(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2, Timeout: 5 * time.Minute}, func(r *rank) {
		r.open(Config{BlockSize: 64, RangeBytes: 8 << 10})
		mine := r.blocks(1, r.share(512))
		// What the Go runtime keeps for itself swings by a MiB, so its live heap
		// and the memory outside it are judged apart.
		usage := func(submits int) (stats Stats, handles int, heap, outside int64) {
			for range submits {
				must(r.Submit(background, mine))(r)
			}
			debug.FreeOSMemory()
			var m runtime.MemStats
			runtime.ReadMemStats(&m)
			outside = int64(r.status("RssAnon")) - int64(m.Sys-m.HeapReleased)
			return r.Stats(), len(must(os.ReadDir("/proc/self/fd"))(r)) + runtime.NumGoroutine(), int64(m.HeapAlloc), outside
		}
		before, handles, heap, outside := usage(3000)
		after, handlesAfter, heapAfter, outsideAfter := usage(10_000)
		r.equal("windows, mappings and memory", []uint64{after.Windows, after.Mappings, after.MemoryBytes}, []uint64{before.Windows, before.Mappings, before.MemoryBytes})
		r.equal("files and goroutines", handlesAfter, handles)
		if heapAfter-heap > 64<<10 || outsideAfter-outside > 1<<20 {
			r.Fatalf("the live heap grew by %d bytes, and the memory outside Go by %d", heapAfter-heap, outsideAfter-outside)
		}
		r.expect(r.Store, 1, all(512))
	})
}

func TestAsyncSubmit(t *testing.T) {
	body := func(r *rank) {
		const blocks = 40_000
		r.open(Config{BlockSize: 128, Replicas: 2})
		r.submit(1, blocks)

		pending := must(r.Start(background, r.blocks(2, r.share(blocks))))(r)
		r.expect(r.Store, 1, all(blocks))
		r.barrier()
		for !pending.Done() {
			time.Sleep(time.Millisecond)
		}
		r.equal("polled version", must(pending.Wait(background))(r).Number, uint64(2))
		r.expect(r.Store, 2, all(blocks))

		// A wait that is cut short can be taken up again.
		pending = must(r.Start(background, r.blocks(3, r.share(blocks))))(r)
		if r.id == 0 {
			ctx, cancel := context.WithTimeout(background, 20*time.Millisecond)
			_, err := pending.Wait(ctx)
			cancel()
			r.fails(err, context.DeadlineExceeded)
		}
		r.barrier()
		must(pending.Wait(background))(r)

		// The next collective call finishes a submit that nobody waited for.
		pending = must(r.Start(background, r.blocks(4, r.share(blocks))))(r)
		r.equal("next version", r.submit(5, blocks).Number, uint64(5))
		r.equal("version not waited for", must(pending.Wait(background))(r).Number, uint64(4))
	}
	onBothTransports(t, mpitest.Job{Ranks: 3}, body)
	t.Run("progress", func(t *testing.T) { onRanks(t, mpitest.Job{Ranks: 3}, body, rma.BackgroundProgress) })
}

func TestAbsentRankAndCancelledContext(t *testing.T) {
	mpitest.NeedSurvival(t) // the job ends without MPI_Finalize
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		r.open(Config{BlockSize: 8, Replicas: 2})
		r.submit(1, 100)
		ctx, cancel := context.WithTimeout(background, 10*time.Millisecond)
		defer cancel()
		if r.id == 0 {
			_, err := r.Submit(ctx)
			r.fails(err, context.DeadlineExceeded)
			r.fails(r.Repair(background), ErrInterrupted)
			r.expect(r.Store, 1, all(100))
		}
		r.ok(r.world.Barrier(background))
		if r.id == 1 { // late: the call cannot succeed, and must not wait for ever
			if _, err := r.Submit(ctx); err == nil {
				r.Fatal("a submit that the other rank had given up succeeded")
			}
			r.Store = nil
		}
		must(r.world.Agree(background, 0))(r)
	})
}

// A rank whose context can end sends messages where the others put, and their
// parts meet inside granules.
func TestPutsAndMessagesMixInOneSubmit(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3}, func(r *rank) {
		const blocks = 100_003
		r.open(Config{BlockSize: 24, Replicas: 2})
		for seed := range uint64(3) {
			ctx := background
			if uint64(r.id) == seed {
				ctx = r.Context()
			}
			must(r.Submit(ctx, r.blocks(seed, r.share(blocks))))(r)
			r.expect(r.Store, seed, all(blocks))
			r.equal("bad copies", must(r.Scrub(background))(r).Mended, uint64(0))
		}
	})
}
