package recovery

import (
	"cmp"
	"slices"

	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/layout"
)

// Owners tracks which process is responsible for which blocks. That is apart
// from who holds their copies. Processes have ids from 0 that never change.
// It is not safe for concurrent use.
type Owners struct {
	owned [][]layout.Range // by id; sorted and merged
}

// NewOwners returns the state in which process i owns owned[i]. It keeps no
// reference to its argument.
func NewOwners(owned [][]layout.Range) *Owners {
	o := &Owners{owned: make([][]layout.Range, len(owned))}
	for id, runs := range owned {
		o.give(id, runs)
	}
	return o
}

// Of returns the blocks that a process owns, sorted and merged, in a slice that
// is the caller's to keep.
func (o *Owners) Of(id int) []layout.Range { return slices.Clone(o.owned[id]) }

// Move gives all that one process owns to another, such as the spare that takes
// its place.
func (o *Owners) Move(from, to int) {
	runs := o.owned[from]
	o.owned[from] = nil
	o.give(to, runs)
}

// Share deals the blocks of the dead to the survivors, and returns what each
// one gains, indexed like survivors.
//
// The blocks are taken in order and cut into one piece for each survivor.
// Pieces differ by at most one block, and the larger go to those who own least,
// so that rounding does not pile up over many failures. With no survivors
// nothing changes.
func (o *Owners) Share(dead, survivors []int) [][]layout.Range {
	shares := make([][]layout.Range, len(survivors))
	if len(survivors) == 0 {
		return shares
	}
	var orphans []layout.Range
	for _, id := range dead {
		orphans = append(orphans, o.owned[id]...)
		o.owned[id] = nil
	}
	orphans = ranges.Merge(orphans)

	for i, quota := range o.quotas(ranges.Count(orphans), survivors) {
		for quota > 0 {
			run := &orphans[0]
			piece := layout.Range{First: run.First, Count: min(quota, run.Count)}
			shares[i] = append(shares[i], piece)
			quota -= piece.Count
			run.First += piece.Count
			if run.Count -= piece.Count; run.Count == 0 {
				orphans = orphans[1:]
			}
		}
		o.give(survivors[i], shares[i])
	}
	return shares
}

// quotas returns how many of so many blocks each survivor gets.
func (o *Owners) quotas(blocks uint64, survivors []int) []uint64 {
	n := uint64(len(survivors))
	quota := slices.Repeat([]uint64{blocks / n}, len(survivors))
	if blocks%n == 0 {
		return quota
	}
	owns := make([]uint64, n)
	poorest := make([]int, n)
	for i, id := range survivors {
		owns[i], poorest[i] = ranges.Count(o.owned[id]), i
	}
	slices.SortFunc(poorest, func(a, b int) int { return cmp.Or(cmp.Compare(owns[a], owns[b]), a-b) })
	for _, i := range poorest[:blocks%n] {
		quota[i]++
	}
	return quota
}

func (o *Owners) give(id int, runs []layout.Range) {
	if len(runs) > 0 {
		o.owned[id] = ranges.Merge(append(o.owned[id], runs...))
	}
}
