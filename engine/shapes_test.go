package engine

import (
	"bytes"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/pattern"
)

// ragged returns block id of a store of variable-size blocks. Some are empty,
// and some span several ranges.
func ragged(id uint64) []byte {
	length := id * 37 % 300
	if id%500 == 7 {
		length = 70_000
	}
	return pattern.New(id, 0, length)
}

func raggedBlocks(ranges ...Range) (b Blocks) {
	b.Sizes = []int{}
	for i, run := range ranges {
		if i == 0 {
			b.First = run.First
		}
		for id := run.First; id < run.End(); id++ {
			b.Data, b.Sizes = append(b.Data, ragged(id)...), append(b.Sizes, len(ragged(id)))
		}
	}
	return b
}

func TestBlocksOfVaryingLength(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{0, 2}}, func(r *rank) {
		const blocks = 4000
		r.open(Config{BlockSize: VariableSize, Replicas: 2, RangeBytes: 10_000})
		r.equal("an empty version", must(r.Submit(background))(r).Blocks, uint64(0))
		_, err := r.Submit(background, Blocks{Data: make([]byte, 5), Sizes: []int{2, 2}})
		r.failsAlike(r.world, err, ErrInvalid, "add up to 4 bytes, but Data has 5")

		random := rand.New(rand.NewPCG(1, 2))
		var mine []Blocks
		for _, run := range scatter(random, blocks, r.id, 4) {
			mine = append(mine, raggedBlocks(run))
		}
		whole := raggedBlocks(all(blocks))
		r.equal("bytes", must(r.Submit(background, mine...))(r).Bytes, uint64(len(whole.Data)))
		for range 30 {
			ranges := randomRanges(random, blocks)
			want := raggedBlocks(ranges...)
			r.equal("sizes", must(r.Sizes(background, ranges...))(r), want.Sizes)
			r.equal("equal blocks", bytes.Equal(must(LoadAppend(background, r.Store, []byte(nil), ranges...))(r), want.Data), true)
		}
		r.fails(r.Load(background, make([]byte, len(whole.Data)-1), all(blocks)), ErrShortBuffer)
		var out bytes.Buffer
		r.ok(r.Stream(background, &out, all(blocks)))
		r.equal("stream", out.Bytes(), whole.Data)

		// Ranks 0 and 2 hold the same half of both index and payload.
		r.lose(0, 2)
		sizes, err := r.Sizes(background, all(blocks))
		unsized := r.loss(err).Ranges
		buf := make([]byte, len(whole.Data))
		lost := r.loss(r.Load(background, buf, all(blocks))).Ranges
		for id := range uint64(blocks) {
			want, block := ragged(id), Range{First: id, Count: 1}
			if overlaps(unsized, block) {
				want = nil
			} else if overlaps(lost, block) {
				clear(want)
			}
			if sizes[id] != len(want) || !bytes.Equal(buf[:sizes[id]], want) {
				r.Fatalf("block %d is wrong", id)
			}
			buf = buf[sizes[id]:]
			if id%40 == 0 {
				_, err := LoadAppend(background, r.Store, []byte(nil), block)
				r.equal("lost when asked for alone", err != nil, overlaps(lost, block))
			}
		}
		if n := countOf(lost); n <= countOf(unsized) || n == blocks {
			r.Fatalf("%d of %d blocks are lost, %d with their sizes", n, blocks, countOf(unsized))
		}
	})
}

type cell struct {
	Row, Col int32
	Value    float64
}

func cells(r Rect) (values []cell) {
	for row := r.Row; row < r.Row+r.Rows; row++ {
		for col := r.Col; col < r.Col+r.Cols; col++ {
			values = append(values, cell{int32(row), int32(col), float64(row) / float64(col+1)})
		}
	}
	return values
}

func TestGridUnderAnotherDecomposition(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{3}}, func(r *rank) {
		grid := Grid{Rows: 90, Cols: 300}
		r.open(Config{BlockSize: 16, Replicas: 2})
		quarter := Rect{Row: uint64(r.id / 2 * 45), Col: uint64(r.id % 2 * 150), Rows: 45, Cols: 150}
		_, err := r.Submit(background, Tile(grid, quarter, cells(quarter)[1:])...)
		r.failsAlike(r.world, err, ErrInvalid, "do not fill")
		must(r.Submit(background, Tile(grid, quarter, cells(quarter))...))(r)

		me := uint64(r.lose(3).Comm.Rank())
		for _, rect := range []Rect{{Col: me * 100, Rows: 90, Cols: 100}, {Row: me * 30, Rows: 30, Cols: 300}} {
			r.equal("cells", must(LoadAppend(background, r.Store, []cell(nil), must(grid.Ranges(rect))(r)...))(r), cells(rect))
		}
		_, err = grid.Ranges(Rect{Row: 89, Rows: 2, Cols: 1})
		r.fails(err, ErrInvalid, "not inside")
	})
}

func TestShortLastBlock(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		r.open(Config{BlockSize: 5000})
		mine := []Blocks{{Data: pattern.New(1, 0, 5000)}, {First: 1, Data: pattern.New(1, 5000, 5003), ShortLast: true}}[r.id]
		v := must(r.Submit(background, mine))(r)
		r.equal("size", []uint64{v.Blocks, v.Bytes}, []uint64{3, 10_003})
		r.expectBytes(r.Store, slices.Concat(pattern.New(1, 0, 10_003), make([]byte, 4997)))
	})
}

func TestOneRecoveryServesSiblings(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{1, 3}}, func(r *rank) {
		r.open(Config{BlockSize: 64, Replicas: 2})
		state := must(r.Sibling(Config{BlockSize: 8, Replicas: 2, Keep: 2}))(r)
		r.submit(1, 50_000)
		for seed := range uint64(3) {
			run := r.share(400)
			must(state.Submit(background, Blocks{First: run.First, Data: pattern.New(10+seed, run.First*8, run.Count*8)}))(r)
		}
		change := r.lose(1)
		r.equal("shares", []uint64{r.sum(countOf(change.MyShare)), r.sum(countOf(change.ShareOf(state)))}, []uint64{12_500, 100})
		r.ok(r.Repair(background))
		r.lose(3)
		r.expect(r.Store, 1, all(50_000))
		r.expect(state, 12, all(400))
		r.expect(state.At(2), 11, all(400))
	})
}
