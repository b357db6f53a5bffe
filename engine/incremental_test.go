package engine

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/pattern"
)

func (r *rank) expectBytes(s *Store, want []byte) {
	r.Helper()
	got := must(LoadAppend(background, s, []byte(nil), all(uint64(len(want))/r.blockSize(s))))(r)
	if !bytes.Equal(got, want) {
		r.Fatal("the loaded version differs from the one submitted")
	}
}

func (r *rank) part(data []byte, run Range) Blocks {
	size := uint64(r.config.BlockSize)
	return Blocks{First: run.First, Data: data[run.First*size : run.End()*size]}
}

func TestOnePercentChangedMovesUnderTwoPercent(t *testing.T) {
	for _, detect := range []bool{false, true} {
		t.Run(fmt.Sprint("detect=", detect), func(t *testing.T) {
			onRanks(t, mpitest.Job{Ranks: 4}, func(r *rank) {
				const ranges, rangeBlocks, size = 800, 256, 64
				r.open(Config{BlockSize: size, Replicas: 2, RangeBytes: rangeBlocks * size, DetectChanges: detect})
				data := pattern.New(0, 0, ranges*rangeBlocks*size)
				mine := r.part(data, r.share(ranges*rangeBlocks))
				must(r.Submit(background, mine))(r)
				full := r.sum(r.Stats().SentBytes)
				for step := range uint64(4) {
					next := mine
					for id := step; id < ranges; id += 100 {
						data[id*rangeBlocks*size+99]++
						if !detect {
							next = next.Changed(Range{First: id*rangeBlocks + 1, Count: 1})
						}
					}
					before := r.Stats().SentBytes
					must(r.Submit(background, next))(r)
					if sent := r.sum(r.Stats().SentBytes - before); sent == 0 || sent*50 > full {
						r.Fatalf("sent %d bytes, where a full submit sends %d", sent, full)
					}
					r.expectBytes(r.Store, data)
				}
			})
		})
	}
}

func TestRandomIncrementalHistories(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3}, func(r *rank) {
		for seed := range uint64(8) {
			r.Logf("seed %d", seed)
			random := rand.New(rand.NewPCG(seed, 1))
			const blocks, size = 9000, 40
			r.open(Config{BlockSize: size, Replicas: 2, RangeBytes: 10_000, Keep: 1 + int(seed%3), DetectChanges: seed%2 == 0, NoChecksums: seed == 5})
			data, runs := pattern.New(seed, 0, blocks*size), scatter(random, blocks, r.id, 3)
			var previous []byte
			for step := range uint64(12) {
				changed := randomRanges(random, blocks)
				for _, c := range changed {
					pattern.Fill(data[c.First*size:c.End()*size], step+100, c.First*size)
				}
				if random.IntN(4) == 0 {
					runs = scatter(random, blocks, r.id, 3)
				}
				// Ranks need not agree on whether to name their changes.
				named := random.IntN(8)>>r.id&1 == 1 || step%2 == 0
				var mine []Blocks
				for _, run := range runs {
					if mine = append(mine, r.part(data, run)); named {
						mine[len(mine)-1] = mine[len(mine)-1].Changed(changed...)
					}
				}
				v := must(r.Submit(background, mine...))(r)
				r.expectBytes(r.Store, data)
				if len(r.Versions()) > 1 {
					r.expectBytes(r.At(v.Number-1), previous)
				}
				r.equal("bad copies", must(r.Scrub(background))(r).Mended, uint64(0))
				previous = bytes.Clone(data)
			}
		}
	})
}

func TestIncrementalSubmitDoesNotBlessRot(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		// The ranks' runs meet inside the first granule. Rank 1's half of it rots on rank 0.
		r.open(Config{BlockSize: 1, Replicas: 2, RangeBytes: 8192})
		data := pattern.New(1, 0, 8192)
		mine := r.part(data, []Range{{Count: 100}, {First: 100, Count: 8092}}[r.id])
		must(r.Submit(background, mine))(r)
		if r.id == 0 {
			r.rot(200)
		}
		data[5]++
		must(r.Submit(background, mine.Changed(Range{First: 5, Count: 1})))(r)
		r.expectBytes(r.Store, data)
		r.equal("mended", must(r.Scrub(background))(r).Mended, uint64(1))
	})
}

func TestIncrementalSubmitAfterADeathSendsAll(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3, Dies: []int{0}}, func(r *rank) {
		r.open(Config{BlockSize: 64, Replicas: 2, DetectChanges: true})
		r.submit(1, 5000)
		r.lose(0)
		for range 3 {
			must(r.Submit(background, r.blocks(1, r.share(5000)).Changed()))(r)
			r.expect(r.Store, 1, all(5000))
			r.expectCopies(2)
		}
	})
}
