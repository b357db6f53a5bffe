package engine

import (
	"reflect"
	"runtime"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/pattern"
)

// replicaBlocks takes one for the other.
func TestBlocksHaveTheFieldsOfReplicaBlocks(t *testing.T) {
	ours, theirs := reflect.TypeFor[Blocks](), reflect.TypeFor[replica.Blocks]()
	if ours.NumField() != theirs.NumField() {
		t.Fatalf("%d fields and %d", ours.NumField(), theirs.NumField())
	}
	for i := range ours.NumField() {
		if a, b := ours.Field(i), theirs.Field(i); !strings.EqualFold(a.Name, b.Name) || a.Type != b.Type {
			t.Errorf("field %d is %s %v here and %s %v there", i, a.Name, a.Type, b.Name, b.Type)
		}
	}
}

// column returns this rank's rows of a grid that has two blocks a rank in each row.
func (r *rank) column(seed, rows uint64) []Blocks {
	const width = 2 * 8
	ranks := uint64(r.Comm().Size())
	whole, mine := pattern.New(seed, 0, rows*ranks*width), make([]byte, 0, rows*width)
	for row := range rows {
		mine = append(mine, whole[(row*ranks+uint64(r.id))*width:][:width]...)
	}
	return Tile(Grid{Rows: rows, Cols: 2 * ranks}, Rect{Col: 2 * uint64(r.id), Rows: rows, Cols: 2}, mine)
}

func TestATileCostsItsBytesAndNotItsRows(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{1}}, func(r *rank) {
		const rows, blocks = 500_000, 500_000 * 8
		r.open(Config{BlockSize: 8, Replicas: 2})
		tile := r.column(1, rows)
		var before, after runtime.MemStats
		runtime.ReadMemStats(&before)
		must(r.Submit(background, tile...))(r)
		runtime.ReadMemStats(&after)
		// Its own bytes packed once, and the two copies that it holds.
		if allocated := after.TotalAlloc - before.TotalAlloc; allocated > 4*rows*16 {
			r.Errorf("the submit of %d bytes allocated %d", rows*16, allocated)
		}
		r.expect(r.Store, 1, all(blocks))
		r.equal("rows owned", len(r.Owned()), rows)

		r.equal("rows gained", len(r.lose(1).MyShare) >= rows/3, true)
		r.equal("blocks owned", r.sum(countOf(r.Owned())), uint64(blocks))
	})
}

func TestFlawsBetweenRowsAreNamed(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		r.open(Config{BlockSize: 8})
		tile := r.column(1, 1000)
		if r.id == 1 {
			tile[700].First++
		}
		_, err := r.Submit(background, tile...)
		r.failsAlike(r.Comm(), err, ErrInvalid, "no rank submitted blocks [2802, 2803)")
		if r.id == 1 {
			tile[700].First -= 2
		}
		_, err = r.Submit(background, tile...)
		r.failsAlike(r.Comm(), err, ErrInvalid, "blocks [2801, 2802) were submitted twice, by ranks 0 and 1")
	})
}
