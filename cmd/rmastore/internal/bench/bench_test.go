package bench

import (
	"bytes"
	"errors"
	"math"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

// Whole runs are tested through the command, in cmd/rmastore.

func TestPatternCatchesEveryWrongByte(t *testing.T) {
	const length, edition = 41, 7
	whole := make([]byte, 2*length)
	fill(whole, 0, edition)
	for offset := range uint64(2 * wordBytes) {
		good := make([]byte, length)
		if fill(good, offset, edition); !bytes.Equal(good, whole[offset:][:length]) {
			t.Fatalf("the pattern from %d is not part of the whole", offset)
		}
		for i := range good {
			bad := bytes.Clone(good)
			if bad[i] ^= 1; consume(bad, offset, edition) == nil {
				t.Errorf("offset %d: a change of byte %d passes", offset, i)
			}
		}
		if consume(bytes.Clone(good), offset, edition+1) == nil || consume(bytes.Clone(good), offset+wordBytes, edition) == nil {
			t.Errorf("offset %d: stale or misplaced bytes pass", offset)
		}
		if first, again := consume(good, offset, edition), consume(good, offset, edition); first != nil || again == nil {
			t.Errorf("offset %d: want the bytes to pass once, got %v and then %v", offset, first, again)
		}
	}
}

func TestLostDataIsSpreadEvenlyAndNeverToItsOwner(t *testing.T) {
	for ranks, lost := range map[int]uint64{2: 1, 7: 1, 100: 1, 101: 2, 1000: 10} {
		r := &run{Settings: Settings{Ranks: ranks, PerRankBytes: 1 << 20, BlockBytes: 64}}
		var sum uint64
		for r.me = range ranks {
			slice, own := r.request(LoadPercent), r.dataOf(r.me)
			even := lost * r.blocksPerRank() / uint64(ranks)
			if sum += slice.Count; slice.Count-even > 1 || slice.First < own.End() && own.First < slice.End() || slice.End() > uint64(ranks)*own.Count {
				t.Errorf("rank %d of %d, which has %v, reads %v", r.me, ranks, own, slice)
			}
		}
		if sum != lost*r.blocksPerRank() {
			t.Errorf("%d ranks read %d blocks, want the data of %d", ranks, sum, lost)
		}
	}
}

func TestFloorMovesEveryCopyAndGetsOnlyRemotely(t *testing.T) {
	r := &run{Settings: Settings{Ranks: 5, Replicas: 3, PerRankBytes: 600 << 10}}
	f := floor{run: r, pieceBytes: floorPieceBytes, pieces: 3}
	written := map[[2]int64]bool{}
	var put, got int64
	for r.me = range r.Ranks {
		for _, transfer := range f.puts() {
			place := [2]int64{int64(transfer.Rank), transfer.Remote}
			if put += int64(transfer.Bytes); written[place] || transfer.Remote >= 3*f.pieces*f.pieceBytes {
				t.Errorf("rank %d: %+v is written twice, or outside the window", r.me, transfer)
			}
			written[place] = true
		}
		for _, transfer := range f.gets(r.PerRankBytes) {
			if got += int64(transfer.Bytes); int(transfer.Rank) == r.me {
				t.Errorf("rank %d gets from itself", r.me)
			}
		}
	}
	if put != 5*3*r.PerRankBytes || got != 5*r.PerRankBytes {
		t.Errorf("%d bytes put and %d got", put, got)
	}
}

func TestTimeAxisEnclosesItsData(t *testing.T) {
	for _, times := range [][]float64{{1}, {0, 0}, {0.004, 900}, {3, 4}, {0.1, 10}, {1e5, 2e5}} {
		axis := newTimeAxis(times, 100, 200)
		for _, ms := range times {
			if at := axis.at(ms); math.IsNaN(at) || at < 100 || at > 200.001 || len(axis.ticks) > 10 {
				t.Errorf("%v ms is at %v, with ticks %v", ms, at, axis.ticks)
			}
		}
	}
}

func TestWrongBytesOnOneRankFailAll(t *testing.T) {
	mpitest.Run(t, mpitest.Job{Ranks: 2}, func(t *testing.T) {
		world, err := rma.Init()
		if err != nil {
			t.Fatal(err)
		}
		r := newRun(t.Context(), Settings{Ranks: 2, Replicas: 1, PerRankBytes: 64 << 10, BlockBytes: 64})
		err = r.on(world, func(r *run) error {
			if r.me == 0 {
				r.input[1000] ^= 1
			}
			return r.withStore(r.config(), func(store *engine.Store) error {
				return r.measureLoad(r.comm, theStore, store, LoadAll, []engine.Range{r.request(LoadAll)}, 1)
			})
		})
		if _, shared := errors.AsType[SharedError](err); !shared || !strings.Contains(err.Error(), "load_all of rmastore: byte 1000 ") {
			t.Errorf("got %v", err)
		}
		if err := rma.Finalize(); err != nil {
			t.Error(err)
		}
	})
}
