package tracereport

import (
	"cmp"
	"slices"
	"time"
)

// Thin keeps at most limit spans of each layer, and counts the others as dropped.
// It keeps those of the ranks that recoveries waited for, then the longest within
// recoveries, then the nearest to a recovery or to the end, where the next may begin.
func (r *Record) Thin(limit int) {
	counts := map[Layer]int{}
	for _, s := range r.Spans {
		counts[r.Names[s.Name].Layer]++
	}
	if len(r.Spans) <= limit || !slices.ContainsFunc(r.Names, func(n Name) bool { return counts[n.Layer] > limit }) {
		return
	}
	recoveries := r.recoveries()
	type ranked struct {
		distance time.Duration
		span     int
	}
	order := make([]ranked, len(r.Spans))
	for i, s := range r.Spans {
		end := r.end(s)
		distance := max(r.Duration-end, 1)
		for _, v := range recoveries {
			switch gap := max(v.Start-end, s.Start-v.End); {
			case gap > 0:
				distance = min(distance, gap)
			case v.Loader != nil && v.Loader.process == int(s.Process):
				distance = -1 << 62
			default:
				distance = min(distance, s.Start-end)
			}
		}
		order[i] = ranked{distance, i}
	}
	slices.SortFunc(order, func(a, b ranked) int { return cmp.Compare(a.distance, b.distance) })
	keep := make([]bool, len(r.Spans))
	clear(counts)
	for _, o := range order {
		layer := r.Names[r.Spans[o.span].Name].Layer
		counts[layer]++
		keep[o.span] = counts[layer] <= limit
	}
	var kept []Span
	for i, s := range r.Spans {
		if keep[i] {
			kept = append(kept, s)
		}
	}
	r.Dropped.Spans += uint64(len(r.Spans) - len(kept))
	r.Spans = kept
}
