package replica

import (
	"cmp"
	"iter"
	"slices"
	"sort"

	"github.com/rmastore/rmastore/internal/base/ranges"
)

// An Ownership lists the blocks that each worker is responsible for. Its size
// follows how irregular they are, not the number of ranks. Once built it is never
// changed, so it may be shared. The runs' Bytes need not be set.
type Ownership []Cohort

// A Cohort is consecutive ranks whose runs differ only in where they start, by
// the same amounts from each rank to the next.
type Cohort struct {
	Rank, Ranks int
	Runs        []Run    // of the first
	Shifts      []uint64 // by run, modulo 2⁶⁴; one rank needs none
}

// RunOf is a run of one row.
func RunOf(blocks Range) Run { return Run{Range: blocks, Rows: 1} }

// Ranks is how many ranks it lists.
func (o Ownership) Ranks() int {
	if len(o) == 0 {
		return 0
	}
	return o[len(o)-1].Rank + o[len(o)-1].Ranks
}

// Add lists the runs of the next rank. It keeps no reference to them.
func (o *Ownership) Add(runs ...Run) {
	if n := len(*o); n == 0 || !(*o)[n-1].admit(runs) {
		*o = append(*o, Cohort{Rank: o.Ranks(), Ranks: 1, Runs: append([]Run(nil), runs...)})
	}
}

// admit makes a rank with these runs the cohort's next, if it fits.
func (c *Cohort) admit(runs []Run) bool {
	if len(runs) != len(c.Runs) {
		return false
	}
	for i, want := range c.Runs {
		if c.Ranks == 1 {
			want.First = runs[i].First
		} else {
			want.First += uint64(c.Ranks) * c.Shifts[i]
		}
		if runs[i] != want {
			return false
		}
	}
	for i := 0; i < len(runs) && c.Ranks == 1; i++ {
		c.Shifts = append(c.Shifts, runs[i].First-c.Runs[i].First)
	}
	c.Ranks++
	return true
}

func (c *Cohort) appendRuns(dst []Run, rank int) []Run {
	for i, r := range c.Runs {
		if rank != c.Rank {
			r.First += uint64(rank-c.Rank) * c.Shifts[i]
		}
		dst = append(dst, r)
	}
	return dst
}

// RunsOf returns a rank's runs.
func (o Ownership) RunsOf(rank int) []Run {
	i := sort.Search(len(o), func(i int) bool { return o[i].Rank > rank })
	return o[i-1].appendRuns(nil, rank)
}

// all yields each rank's runs, in a slice that the next rank's overwrite.
func (o Ownership) all() iter.Seq2[int, []Run] {
	return func(yield func(int, []Run) bool) {
		var runs []Run
		for i := range o {
			for rank := o[i].Rank; rank < o[i].Rank+o[i].Ranks; rank++ {
				if runs = o[i].appendRuns(runs[:0], rank); !yield(rank, runs) {
					return
				}
			}
		}
	}
}

// Of returns a rank's blocks, sorted and merged.
func (o Ownership) Of(rank int) []Range { return rowsOf(o.RunsOf(rank)) }

func rowsOf(runs []Run) (rows []Range) {
	for _, r := range runs {
		for i := range r.Rows {
			rows = ranges.Append(rows, r.row(i))
		}
	}
	return ranges.Merge(rows)
}

// Without returns the ownership among the ranks that are not gone, which deal out
// the blocks of those that are. It also returns what the one that is then rank
// heir gains. gone is sorted.
//
// The deal is that of recovery.Owners, except that the rows of a run stay
// together. So no rank lists the rows of another.
func (o Ownership) Without(gone []int, heir int) (after Ownership, gain []Range) {
	if len(gone) == 0 {
		return o, nil
	}
	var (
		orphans pile
		owns    = make([]uint64, 0, o.Ranks()-len(gone))
	)
	for rank, runs := range o.all() {
		if passed := rank - len(owns); passed < len(gone) && gone[passed] == rank {
			orphans.runs = append(orphans.runs, runs...)
		} else {
			owns = append(owns, blocksIn(runs))
		}
	}
	slices.SortFunc(orphans.runs, func(a, b Run) int { return cmp.Compare(a.First, b.First) })
	quotas := quotasOf(blocksIn(orphans.runs), owns)
	var next []Run
	for rank, runs := range o.all() {
		now := after.Ranks()
		if passed := rank - now; passed < len(gone) && gone[passed] == rank {
			continue
		}
		next = orphans.take(append(next[:0], runs...), quotas[now])
		if after.Add(next...); now == heir {
			gain = rowsOf(next[len(runs):])
		}
	}
	return after, gain
}

func blocksIn(runs []Run) (blocks uint64) {
	for _, r := range runs {
		blocks += r.Rows * r.Count
	}
	return blocks
}

// quotasOf divides blocks among ranks that own so many already. The odd ones go
// to those who own least, and among equals to the first.
func quotasOf(blocks uint64, owns []uint64) []uint64 {
	if len(owns) == 0 {
		return nil
	}
	quotas, odd := slices.Repeat([]uint64{blocks / uint64(len(owns))}, len(owns)), int(blocks%uint64(len(owns)))
	sorted := slices.Clone(owns)
	slices.Sort(sorted)
	poorer, _ := slices.BinarySearch(sorted, sorted[odd])
	equals := odd - poorer
	for i, blocks := range owns {
		if blocks < sorted[odd] {
			quotas[i]++
		} else if blocks == sorted[odd] && equals > 0 {
			quotas[i]++
			equals--
		}
	}
	return quotas
}

// A pile is runs that are being dealt out.
type pile struct {
	runs []Run
	skip uint64 // blocks of the first row that are gone
}

// take moves so many blocks to dst.
func (p *pile) take(dst []Run, blocks uint64) []Run {
	for start := len(dst); blocks > 0; {
		r, rows := &p.runs[0], uint64(0)
		piece := RunOf(Range{First: r.First + p.skip, Count: min(blocks, r.Count-p.skip)})
		if p.skip += piece.Count; p.skip == r.Count {
			p.skip, rows = 0, 1
		}
		if piece.Count == r.Count && r.Count > 0 && r.Rows > 1 {
			rows = min(r.Rows, blocks/r.Count)
			piece.Rows, piece.Stride = rows, r.Stride
		}
		switch last := len(dst) - 1; {
		case piece.Count == 0:
		case last >= start && dst[last].Rows == 1 && piece.Rows == 1 && dst[last].End() == piece.First:
			dst[last].Count += piece.Count
		default:
			dst = append(dst, piece)
		}
		blocks -= piece.Rows * piece.Count
		if r.First, r.Rows = r.First+rows*r.Stride, r.Rows-rows; r.Rows == 0 {
			p.runs = p.runs[1:]
		}
	}
	return dst
}
