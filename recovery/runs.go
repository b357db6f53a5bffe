package recovery

import (
	"cmp"
	"slices"

	"github.com/rmastore/rmastore/layout"
)

// normalize sorts and merges runs in place, and drops the empty ones.
func normalize(runs []layout.Range) []layout.Range {
	slices.SortFunc(runs, func(a, b layout.Range) int { return cmp.Compare(a.First, b.First) })
	merged := runs[:0]
	for _, run := range runs {
		if run.Count > 0 {
			merged = appendMerged(merged, run)
		}
	}
	return merged
}

// appendMerged appends run, or joins it to the last run if it starts within
// that or right after it.
func appendMerged(runs []layout.Range, run layout.Range) []layout.Range {
	if n := len(runs); n > 0 {
		if last := &runs[n-1]; last.First <= run.First && run.First <= last.End() {
			last.Count = max(last.End(), run.End()) - last.First
			return runs
		}
	}
	return append(runs, run)
}

func countBlocks(runs []layout.Range) (blocks uint64) {
	for _, run := range runs {
		blocks += run.Count
	}
	return blocks
}
