package tracereport

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"
)

// Merge puts records on one time axis by their wall clocks. It changes none.
//
// Several records may be of one node, as when each rank runs under its own
// tracer. They all saw that node's links, so only the longest speaks for those.
// No recording counts twice, whichever records it has been merged into before.
func Merge(records []Record) Record {
	var m Record
	records = m.withoutRepeats(records)
	slices.SortStableFunc(records, func(a, b Record) int { return cmp.Compare(b.Duration, a.Duration) })
	for i, r := range records {
		if i == 0 || r.Start.Before(m.Start) {
			m.Start, m.Command = r.Start, r.Command
		}
	}
	for _, r := range records {
		m.addJob(&r)
		m.addNetwork(&r)
		m.addHistory(&r)
		m.Nodes = union(m.Nodes, r.Nodes)
		m.Sources = union(m.Sources, r.Sources)
		m.Notes = union(m.Notes, r.Notes)
		m.Duration = max(m.Duration, r.Start.Sub(m.Start)+r.Duration)
		m.Recordings += r.Recordings
		m.Unprobed += r.Unprobed
		m.Dropped.Add(r.Dropped)
	}
	slices.Sort(m.Nodes)
	slices.SortStableFunc(m.Links, func(a, b Link) int { return cmp.Compare(a.Node, b.Node) })
	return m
}

// parts names the recordings in r. One is known by its node and the nanosecond
// of its start, and by a process in case a coarse clock gave two the same.
func (r *Record) parts() []string {
	if len(r.Parts) > 0 {
		return r.Parts
	}
	pid := 0
	if len(r.Processes) > 0 {
		pid = r.Processes[0].PID
	}
	return []string{fmt.Sprintf("%s %d %d", strings.Join(r.Nodes, ","), r.Start.UnixNano(), pid)}
}

// withoutRepeats returns records that share no recording, and notes in r what it left out.
func (r *Record) withoutRepeats(records []Record) (kept []Record) {
	records = slices.Clone(records)
	slices.SortStableFunc(records, func(a, b Record) int { return cmp.Compare(len(b.Parts), len(a.Parts)) })
	seen := map[string]bool{}
	for _, from := range records {
		parts := from.parts()
		fresh := slices.DeleteFunc(slices.Clone(parts), func(part string) bool { return seen[part] })
		name := fmt.Sprintf("the trace of %s from %s", someOf(from.Nodes), from.Start.Format(time.DateTime))
		switch len(fresh) {
		case len(parts):
			kept, r.Parts = append(kept, from), append(r.Parts, parts...)
			for _, part := range parts {
				seen[part] = true
			}
		case 0:
			r.Notes = union(r.Notes, []Note{{Text: name + " was given more than once, and counts once"}})
		default:
			r.Notes = union(r.Notes, []Note{{Text: name + " is left out, because part of it is in another file too; merge the original files"}})
		}
	}
	return kept
}

// addHistory appends the attempts of from to those that r has.
func (r *Record) addHistory(from *Record) {
	shift := func(t *time.Duration) {
		if *t != 0 {
			*t += from.Start.Sub(r.Start)
		}
	}
	for _, a := range from.Attempts {
		a.Deaths = slices.Clone(a.Deaths)
		for i := range a.Deaths {
			shift(&a.Deaths[i].At)
		}
		shift(&a.Launched)
		shift(&a.Running)
		shift(&a.Noticed)
		r.Attempts = append(r.Attempts, a)
	}
	for _, h := range from.Hosts {
		shift(&h.Until)
		r.Hosts = append(r.Hosts, h)
	}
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
		if len(from.Attempts) > 0 {
			p.Start, p.Attempt = p.Start+shift, p.Attempt+len(r.Attempts)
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
