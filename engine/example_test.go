package engine_test

import (
	"context"
	"errors"
	"log"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

var (
	ctx   = context.Background()
	store *engine.Store
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

// The main job: submit once, and after a death take over a share of the dead
// rank's values. Start it with "rmastore run -n 8 -- PROGRAM".
func Example() {
	comm, err := rma.Init()
	check(err)
	store, err := engine.Open(comm, engine.Config{BlockSize: 8})
	check(err)
	values := make([]float64, 1000)
	_, err = store.Submit(ctx, engine.BlocksOf(uint64(comm.Rank()*len(values)), values))
	check(err)

	for {
		sum := []float64{0}
		for _, v := range values {
			sum[0] += v
		}
		err := store.Agree(ctx, rma.Allreduce(ctx, store.Comm(), rma.Sum, sum))
		if !errors.Is(err, rma.ErrRankFailed) {
			check(err)
			break
		}
		change, err := store.Recover(ctx)
		check(err)
		values, err = engine.LoadAppend(ctx, store, values, change.MyShare...)
		check(err)
		if err := store.Repair(ctx); !errors.Is(err, rma.ErrRankFailed) {
			check(err)
		}
	}
	check(store.Close())
	check(rma.Finalize())
}

// A checkpoint that overlaps with computing, and sends only what changed.
func ExampleStore_Start() {
	var state []float64
	var first uint64
	dirty := engine.Range{First: first + 100, Count: 20}

	pending, err := store.Start(ctx, engine.BlocksOf(first, state).Changed(dirty))
	check(err)
	// Compute here, reading state but not writing it.
	version, err := pending.Wait(ctx)
	check(err)
	log.Println("checkpoint", version.Number)
}

// An array that was submitted in tiles is loaded in stripes.
func ExampleGrid() {
	grid := engine.Grid{Rows: 1024, Cols: 1024}
	me := uint64(store.Comm().Rank())
	tile := engine.Rect{Row: me / 2 * 512, Col: me % 2 * 512, Rows: 512, Cols: 512}
	_, err := store.Submit(ctx, engine.Tile(grid, tile, make([]float64, 512*512))...)
	check(err)

	ranges, err := grid.Ranges(engine.Rect{Row: me * 256, Rows: 256, Cols: 1024})
	check(err)
	stripe, err := engine.LoadAppend(ctx, store, []float64(nil), ranges...)
	check(err)
	log.Println(len(stripe), "values")
}

// A spare waits until it is needed, and then does what the workers do after Recover.
func ExampleStore_Await() {
	if store.Spare() {
		change, err := store.Await(ctx)
		if errors.Is(err, engine.ErrReleased) {
			check(store.Close())
			return
		}
		check(err)
		values, err := engine.LoadAppend(ctx, store, []float64(nil), change.MyShare...)
		check(err)
		check(store.Repair(ctx))
		log.Println("took over", len(values), "values")
	}
}
