package replica

import (
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/recovery"
)

func ownershipOf(runs ...[]Run) (o Ownership) {
	for _, list := range runs {
		o.Add(list...)
	}
	return o
}

// drawRuns deals grids of a few rows to the ranks, column by column.
func drawRuns(t *rapid.T, maxRows uint64) (runs [][]Run, blocks uint64) {
	runs = make([][]Run, rapid.IntRange(2, 9).Draw(t, "ranks"))
	for range rapid.IntRange(0, 5).Draw(t, "grids") {
		rows, width := rapid.Uint64Range(1, maxRows).Draw(t, "rows"), rapid.Uint64Range(0, 7).Draw(t, "width")
		rank, columns := rapid.IntRange(0, len(runs)-1).Draw(t, "rank"), rapid.Uint64Range(1, 9).Draw(t, "columns")
		for column := range columns {
			runs[rank] = append(runs[rank], Run{Range: Range{First: blocks + column*width, Count: width}, Rows: rows, Stride: columns * width})
			rank = (rank + 1) % len(runs)
		}
		blocks += rows * columns * width
	}
	return runs, blocks
}

func TestOwnershipDealsAsPackageRecoveryDoes(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		maxRows := rapid.SampledFrom([]uint64{1, 6}).Draw(t, "most rows")
		runs, blocks := drawRuns(t, maxRows)
		o := ownershipOf(runs...)
		for rank, want := range runs {
			if got := o.RunsOf(rank); !slices.Equal(got, want) {
				t.Fatalf("rank %d has %v, want %v", rank, got, want)
			}
		}
		for o.Ranks() > 1 {
			gone := rapid.SliceOfNDistinct(rapid.IntRange(0, o.Ranks()-1), 1, min(3, o.Ranks()-1), rapid.ID).Draw(t, "gone")
			slices.Sort(gone)
			var (
				owned [][]Range
				kept  []int
				every []Range
			)
			for rank := range o.Ranks() {
				if owned = append(owned, o.Of(rank)); !slices.Contains(gone, rank) {
					kept = append(kept, rank)
				}
			}
			after, _ := o.Without(gone, -1)
			for heir, want := range recovery.NewOwners(owned).Share(gone, kept) {
				_, gain := o.Without(gone, heir)
				if ranges.Count(gain) != ranges.Count(want) || maxRows == 1 && !slices.Equal(gain, want) {
					t.Fatalf("rank %d gains %v, want %v", heir, gain, want)
				}
				if both := ranges.Merge(slices.Concat(owned[kept[heir]], gain)); !slices.Equal(after.Of(heir), both) {
					t.Fatalf("rank %d owns %v, want %v", heir, after.Of(heir), both)
				}
				every = append(every, after.Of(heir)...)
			}
			if after.Ranks() != len(kept) || ranges.Count(every) != blocks || ranges.Count(ranges.Merge(every)) != blocks {
				t.Fatalf("of %d blocks, %d ranks own %v", blocks, after.Ranks(), after)
			}
			o = after
		}
	})
}

// Runs of any one pattern, sound or not, get the answer that a table of them gets.
func TestPatternStandsForTheTable(t *testing.T) {
	sound := 0
	rapid.Check(t, func(t *rapid.T) {
		ranks, next := rapid.Uint64Range(1, 5).Draw(t, "ranks"), uint64(0)
		slip := func(name string) uint64 { return rapid.SampledFrom([]uint64{1, 1, 1, 1, 1, 0, 2}).Draw(t, name) - 1 }
		var pattern []Run
		for range rapid.IntRange(0, 3).Draw(t, "runs") {
			count, rows := rapid.Uint64Range(2, 5).Draw(t, "count"), rapid.Uint64Range(1, 3).Draw(t, "rows")
			first := max(next+slip("start")+1, 1) - 1
			pattern = append(pattern, Run{Range: Range{First: first, Count: count}, Bytes: 8*count - slip("bytes")&1, Rows: rows, Stride: max(ranks*count+slip("stride"), count)})
			next += ranks * count * rows
		}
		var (
			table Ownership
			sum   Tally
		)
		for rank := range ranks {
			mine := Contribution{Runs: slices.Clone(pattern)}
			for i, r := range pattern {
				mine.Runs[i].First += rank * r.Count
			}
			if got := mine.Pattern(int(rank)); !slices.Equal(got, pattern) {
				t.Fatalf("rank %d has pattern %v", rank, got)
			}
			table.Add(mine.Runs...)
			sum.Add(mine.Tally())
		}
		want, wantErr := Decompose(table, sum, 8)
		got, err := DecomposeEvenly(pattern, int(ranks), 8)
		if fmt.Sprint(err) != fmt.Sprint(wantErr) {
			t.Fatalf("the error is %v, want %v", err, wantErr)
		}
		if err != nil {
			return
		}
		sound++
		for rank := range int(ranks) {
			if got.Blocks != want.Blocks || got.Bytes != want.Bytes || !slices.Equal(got.RunsOf(rank), want.RunsOf(rank)) {
				t.Fatalf("got %+v, want %+v", got, want)
			}
		}
	})
	if sound == 0 {
		t.Error("no pattern was sound")
	}
}

// With 500,000 rows on each of 24,576 ranks, a list of the dead ranks' rows would take 2 GB.
func TestOwnershipFollowsNeitherRanksNorRows(t *testing.T) {
	const ranks, rows, dead = 24_576, 500_000, 246
	var o Ownership
	for rank := range uint64(ranks) {
		o.Add(Run{Range: Range{First: 2 * rank, Count: 2}, Rows: rows, Stride: 2 * ranks})
	}
	gone := make([]int, dead)
	for i := range gone {
		gone[i] = 97 * i
	}
	after, gain := o.Without(gone, 1234)
	if len(o) != 1 || ranges.Count(gain) != 2*rows*dead/(ranks-dead)+1 {
		t.Errorf("there are %d cohorts, and a rank gains %d blocks", len(o), ranges.Count(gain))
	}
	for rank, runs := range after.all() {
		if len(runs) > 5 {
			t.Fatalf("rank %d has runs %v", rank, runs)
		}
	}
}
