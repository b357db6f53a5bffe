// Package ranges works on lists of runs, such as of blocks, bytes or pages. A
// merged list is sorted, and none of its runs is empty or touches another.
package ranges

import (
	"cmp"
	"slices"
	"sort"

	"github.com/rmastore/rmastore/layout"
)

// Merge makes runs a merged list, in place. It returns nil if they are all empty.
func Merge(runs []layout.Range) []layout.Range {
	slices.SortFunc(runs, func(a, b layout.Range) int { return cmp.Compare(a.First, b.First) })
	merged := runs[:0]
	for _, run := range runs {
		if run.Count > 0 {
			merged = Append(merged, run)
		}
	}
	if len(merged) == 0 {
		return nil
	}
	return merged
}

// Append appends run, or joins it to the last run if it starts within that or
// right after it.
func Append(runs []layout.Range, run layout.Range) []layout.Range {
	if n := len(runs); n > 0 {
		if last := &runs[n-1]; last.First <= run.First && run.First <= last.End() {
			last.Count = max(last.End(), run.End()) - last.First
			return runs
		}
	}
	return append(runs, run)
}

// Count is the sum of the runs' lengths.
func Count(runs []layout.Range) (total uint64) {
	for _, run := range runs {
		total += run.Count
	}
	return total
}

// Within returns those runs of a merged list that meet r.
func Within(merged []layout.Range, r layout.Range) []layout.Range {
	if r.Count == 0 {
		return nil
	}
	merged = merged[sort.Search(len(merged), func(i int) bool { return merged[i].End() > r.First }):]
	return merged[:sort.Search(len(merged), func(i int) bool { return merged[i].First >= r.End() })]
}

// Overlap reports whether r meets a merged list.
func Overlap(merged []layout.Range, r layout.Range) bool { return len(Within(merged, r)) > 0 }

// Covering returns the units of the given size that bytes lo to hi touch.
func Covering(lo, hi, unit uint64) layout.Range {
	return layout.Range{First: lo / unit, Count: (hi+unit-1)/unit - lo/unit}
}
