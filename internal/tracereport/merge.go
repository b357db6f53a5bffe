package tracereport

import (
	"cmp"
	"slices"
)

// Merge puts records on one time axis by their wall clocks. It changes none.
//
// Several records may be of one node, as when each rank runs under its own
// tracer. They all saw that node's links, so only the longest speaks for those.
func Merge(records []Record) Record {
	records = slices.Clone(records)
	slices.SortStableFunc(records, func(a, b Record) int { return cmp.Compare(b.Duration, a.Duration) })
	var m Record
	for i, r := range records {
		if i == 0 || r.Start.Before(m.Start) {
			m.Start, m.Command = r.Start, r.Command
		}
	}
	for _, r := range records {
		m.addJob(&r)
		m.addNetwork(&r)
		m.Nodes = union(m.Nodes, r.Nodes)
		m.Sources = union(m.Sources, r.Sources)
		m.Notes = union(m.Notes, r.Notes)
		m.Duration = max(m.Duration, r.Start.Sub(m.Start)+r.Duration)
		m.Recordings += r.Recordings
		m.Unprobed += r.Unprobed
		m.Dropped.Events += r.Dropped.Events
		m.Dropped.Spans += r.Dropped.Spans
		m.Dropped.Counts += r.Dropped.Counts
		m.Dropped.Processes += r.Dropped.Processes
		m.Dropped.Sizes += r.Dropped.Sizes
	}
	slices.Sort(m.Nodes)
	slices.SortStableFunc(m.Links, func(a, b Link) int { return cmp.Compare(a.Node, b.Node) })
	return m
}

func (r *Record) addJob(from *Record) {
	shift, first := from.Start.Sub(r.Start), len(r.Processes)
	r.Names = union(r.Names, from.Names)
	names := make([]int, len(from.Names))
	for i, name := range from.Names {
		names[i] = slices.Index(r.Names, name)
	}
	for _, p := range from.Processes {
		if p.End != 0 {
			p.End += shift
		}
		r.Processes = append(r.Processes, p)
	}
	for _, f := range from.Flows {
		f.Process, f.Name = first+f.Process, names[f.Name]
		r.Flows = append(r.Flows, f)
	}
	for _, s := range from.Spans {
		s.Process, s.Name, s.Start = int32(first)+s.Process, int32(names[s.Name]), s.Start+shift
		r.Spans = append(r.Spans, s)
	}
}

// addNetwork takes the figures of the nodes that r does not have yet.
func (r *Record) addNetwork(from *Record) {
	shift := from.Start.Sub(r.Start)
	for _, l := range from.Links {
		if !slices.Contains(r.Nodes, l.Node) {
			l.Samples = slices.Clone(l.Samples)
			for i := range l.Samples {
				l.Samples[i].At += shift
			}
			r.Links = append(r.Links, l)
		}
	}
	for _, row := range from.RoCE {
		if !slices.Contains(r.Nodes, row.Node) {
			r.RoCE = append(r.RoCE, row)
		}
	}
	for _, t := range from.Tracepoints {
		if !slices.Contains(r.Nodes, t.Node) {
			r.Tracepoints = append(r.Tracepoints, t)
		}
	}
}

func union[T comparable](to, from []T) []T {
	for _, item := range from {
		if !slices.Contains(to, item) {
			to = append(to, item)
		}
	}
	return to
}
