package protocol

import (
	"context"
	"runtime"
	"slices"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// A soloJob is what the ranks of the crowd submit: one run each.
type soloJob struct {
	blockSize int
	blocks    uint64
	runOf     func(rank uint64) replica.Run
}

// inParts has 64 MiB a rank, side by side.
var inParts = soloJob{64, crowd << 20, func(rank uint64) replica.Run {
	return replica.Run{Range: Range{First: rank << 20, Count: 1 << 20}, Bytes: 64 << 20, Rows: 1}
}}

// inTiles has 500,000 rows of 16 bytes a rank, with 128 tiles side by side.
var inTiles = soloJob{8, crowd * tileRows * 2, func(rank uint64) replica.Run {
	const across = 128
	first := rank/across*tileRows*2*across + rank%across*2
	return replica.Run{Range: Range{First: first, Count: 2}, Bytes: 16, Rows: tileRows, Stride: 2 * across}
}}

const tileRows = 500_000

// run takes the soloist through its calls, each of which it hands to do.
func (j soloJob) run(tb testing.TB, host *solo, do func(name string, call func() error)) {
	host.decompose(j.blocks, func(rank int) []replica.Run { return []replica.Run{j.runOf(uint64(rank))} })
	var (
		ctx, run = context.Background(), j.runOf(soloist)
		data     = host.arena[len(host.arena)/2:]
		mine     = make([]replica.Blocks, run.Rows)
		store    *Store
		change   Change
	)
	for row := range run.Rows {
		mine[row] = replica.Blocks{First: run.First + row*run.Stride, Data: data[row*run.Bytes:][:run.Bytes]}
	}
	submit := func() error {
		host.uneven = j.runOf(crowd-1).First != (crowd-1)*run.Count
		_, err := store.Submit(ctx, mine...)
		host.uneven = false
		return err
	}
	do("open", func() (err error) {
		store, err = Open(host, host.world(), Config{BlockSize: j.blockSize, NoChecksums: true})
		return err
	})
	do("first-submit", submit)
	for range 3 {
		do("steady-submit", submit)
	}
	do("recover", func() (err error) {
		change, err = store.Recover(ctx)
		return err
	})
	share := change.ShareOf(store)
	if want := j.blocks / crowd * crowdDead / (crowd - crowdDead); len(change.Lost) != crowdDead || ranges.Count(share)-want > 1 {
		tb.Fatalf("%d ranks were lost, and this one's share is %d blocks", len(change.Lost), ranges.Count(share))
	}
	do("load", func() error {
		return store.Load(ctx, share, func(bytes uint64) ([]byte, error) { return data[:bytes], nil })
	})
	do("repair", func() error { return store.Repair(ctx) })
	if stats := store.Stats(); stats.Sent == 0 || stats.Remote == 0 || stats.Repaired == 0 {
		tb.Fatalf("the rank has moved %+v", stats.Traffic)
	}
}

// BenchmarkOneRankOfMany reports the median processor time of each call on one rank of
// 24,576. It leaves out checksums and copies, which do not depend on the rank count.
func BenchmarkOneRankOfMany(b *testing.B) {
	for _, c := range []struct {
		name  string
		job   soloJob
		facts fabric.Facts
	}{
		{"plain", inParts, fabric.Facts{}},
		{"pinned", inParts, fabric.Facts{Pins: true}},
		{"resident", inParts, fabric.Facts{Job: "job"}},
		{"tiles", inTiles, fabric.Facts{}},
	} {
		b.Run(c.name, func(b *testing.B) {
			runtime.LockOSThread()
			defer runtime.UnlockOSThread()
			host, times := newSolo(b, c.facts), map[string][]time.Duration{}
			for b.Loop() {
				c.job.run(b, host, func(name string, call func() error) {
					host.faking = 0
					start := threadTime()
					if err := call(); err != nil {
						b.Fatal(name, ": ", err)
					}
					times[name] = append(times[name], threadTime()-start-host.faking)
				})
			}
			for name, list := range times {
				slices.Sort(list)
				b.ReportMetric(list[len(list)/2].Seconds()*1e3, "ms/"+name)
			}
		})
	}
}

// What a call allocates shows a table that has come back, and unlike a time it is the same on any machine.
func TestOneRankOfManyAllocatesLittle(t *testing.T) {
	const MiB = 1 << 20
	for name, c := range map[string]struct {
		job   soloJob
		facts fabric.Facts
		most  map[string]uint64
	}{
		"parts":    {inParts, fabric.Facts{}, map[string]uint64{"open": 8 * MiB, "first-submit": 4 * MiB, "steady-submit": MiB / 2, "recover": 4 * MiB, "load": 4096, "repair": 4 * MiB}},
		"resident": {inParts, fabric.Facts{Job: "job"}, map[string]uint64{"steady-submit": MiB / 2}},
		"tiles":    {inTiles, fabric.Facts{}, map[string]uint64{"open": 8 * MiB, "first-submit": 80 * MiB, "steady-submit": 48 * MiB, "recover": 24 * MiB, "load": 4 * MiB, "repair": 4 * MiB}},
	} {
		c.job.run(t, newSolo(t, c.facts), func(call string, do func() error) {
			var before, after runtime.MemStats
			runtime.ReadMemStats(&before)
			if err := do(); err != nil {
				t.Fatal(call, ": ", err)
			}
			runtime.ReadMemStats(&after)
			bytes := after.TotalAlloc - before.TotalAlloc
			t.Logf("%s, %s: %.2f MiB", name, call, float64(bytes)/MiB)
			if most, bounded := c.most[call]; bounded && bytes > most {
				t.Errorf("%s, %s: allocates %d bytes, want at most %d", name, call, bytes, most)
			}
		})
	}
}
