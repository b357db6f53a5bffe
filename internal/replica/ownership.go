package replica

import (
	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/recovery"
)

// An Ownership lists the blocks that each worker is responsible for, by rank.
// It is never changed, so it may be shared. The runs' Bytes need not be set.
type Ownership [][]Run

// RunOf is a run of one row.
func RunOf(blocks Range) Run { return Run{Range: blocks, Rows: 1} }

// Of returns a rank's blocks, sorted and merged.
func (o Ownership) Of(rank int) []Range {
	var rows []Range
	for _, r := range o[rank] {
		for i := range r.Rows {
			rows = ranges.Append(rows, r.row(i))
		}
	}
	return ranges.Merge(rows)
}

// Without returns the ownership among the ranks in kept, which deal out the
// blocks of those in gone, and what each of them gains.
func (o Ownership) Without(gone, kept []int) (Ownership, [][]Range) {
	if len(gone) == 0 {
		return o, make([][]Range, len(kept))
	}
	// The deal depends on how much a survivor owns, and not on which blocks.
	owned, amounts := make([][]Range, len(o)), make([]Range, len(o))
	for _, rank := range gone {
		owned[rank] = o.Of(rank)
	}
	runs := 0
	for _, rank := range kept {
		for _, r := range o[rank] {
			amounts[rank].Count += r.Rows * r.Count
		}
		owned[rank], runs = amounts[rank:rank+1], runs+len(o[rank])
	}
	gains := recovery.NewOwners(owned).Share(gone, kept)
	after, all := make(Ownership, len(kept)), make([]Run, 0, runs+len(kept)+len(gone))
	for i, rank := range kept {
		start := len(all)
		all = append(all, o[rank]...)
		for _, gain := range gains[i] {
			if last := len(all) - 1; last < start || !all[last].extend(RunOf(gain)) {
				all = append(all, RunOf(gain))
			}
		}
		after[i] = all[start:len(all):len(all)]
	}
	return after, gains
}
