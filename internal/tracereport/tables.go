package tracereport

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
)

// A table is one part of the summary, worded once for the terminal and for HTML.
type table struct {
	Title  string
	Source string
	Labels int // how many columns, from the left, are words and not figures
	Head   []string
	Rows   [][]string
}

func (t *table) add(cells ...string) { t.Rows = append(t.Rows, cells) }

const unknown = "-"

func count(n uint64) string { return humanize.Comma(int64(n)) }

func optional[T any](value *T, format func(T) string) string {
	if value == nil {
		return unknown
	}
	return format(*value)
}

func microseconds(us float64) string {
	switch {
	case us < 999.5:
		return fmt.Sprintf("%.3g µs", us)
	case us < 999.5e3:
		return fmt.Sprintf("%.3g ms", us/1e3)
	default:
		return fmt.Sprintf("%.2f s", us/1e6)
	}
}

func (c *Completion) cells() []string {
	if c.Timed == 0 {
		return []string{unknown, unknown, unknown, count(uint64(c.Unfinished))}
	}
	return []string{microseconds(c.MedianUs), microseconds(c.P99Us), microseconds(c.MaxUs), count(uint64(c.Unfinished))}
}

func (s *Summary) source(layer Layer) string {
	var hooks []string
	for _, source := range s.Sources {
		if source.Layer == layer {
			hooks = append(hooks, source.Hook)
		}
	}
	return strings.Join(hooks, "; ")
}

// tables returns those that have rows.
func (s *Summary) tables() []table {
	timing := []string{"median", "p99", "longest", "no end seen"}
	phases := table{"Phases", s.source(Phases), 1, append([]string{"phase", "times"}, timing...), nil}
	for _, p := range s.Phases {
		phases.add(append([]string{p.Name, count(uint64(p.Timed + p.Unfinished))}, p.cells()...)...)
	}
	calls := table{"MPI calls and their time to completion", s.source(MPI), 1, append([]string{"call", "calls", "bytes"}, timing...), nil}
	for _, c := range s.MPI.Calls {
		calls.add(append([]string{c.Name, count(c.Calls), humanize.IBytes(c.Bytes)}, c.Completion.cells()...)...)
	}
	transport := table{"Transport calls", s.source(Transport), 1, []string{"call", "calls", "bytes"}, nil}
	for _, c := range s.Transport {
		transport.add(c.Name, count(c.Calls), humanize.IBytes(c.Bytes))
	}
	drivers := table{"Driver events, whole node", "kernel tracepoints", 2, []string{"node", "tracepoint", "hits"}, nil}
	for _, t := range s.Tracepoints {
		drivers.add(t.Node, t.Name, count(t.Hits))
	}
	all := []table{phases, calls, s.rankTable(), transport, s.linkTable(), s.roceTable(), drivers}
	return slices.DeleteFunc(all, func(t table) bool { return len(t.Rows) == 0 })
}

func (s *Summary) rankTable() table {
	t := table{"Ranks", s.source(MPI), 3, []string{"rank", "node", "pid", "gets", "got", "puts", "put", "served", "killed by"}, nil}
	served := map[int]uint64{}
	for _, p := range s.MPI.Pairs {
		served[p.Target] += p.GetBytes
	}
	for _, r := range s.MPI.Ranks {
		t.add(strconv.Itoa(r.Rank), r.Node, strconv.Itoa(r.PID), count(r.GetCalls), humanize.IBytes(r.GetBytes),
			count(r.PutCalls), humanize.IBytes(r.PutBytes), humanize.IBytes(served[r.Rank]), r.Signal)
	}
	return t
}

// linkTable puts the busiest link first.
func (s *Summary) linkTable() table {
	t := table{"Links, whole node", "", 2, []string{"node", "link", "sent", "received", "packets out", "packets in", "peak", "of rate"}, nil}
	value := func(p *float64) float64 { return *cmp.Or(p, new(float64)) }
	var sources []string
	for _, l := range slices.SortedStableFunc(slices.Values(s.Links), func(a, b LinkSummary) int {
		return cmp.Or(cmp.Compare(value(b.PeakLoad), value(a.PeakLoad)), cmp.Compare(value(b.PeakBytesPerSecond), value(a.PeakBytesPerSecond)))
	}) {
		sources = union(sources, []string{l.Source})
		t.add(l.Node, l.Name, optional(l.SentBytes, humanize.IBytes), optional(l.ReceivedBytes, humanize.IBytes),
			optional(l.SentPackets, count), optional(l.ReceivedPackets, count),
			optional(l.PeakBytesPerSecond, func(rate float64) string { return humanize.IBytes(uint64(rate)) + "/s" }),
			optional(l.PeakLoad, func(load float64) string { return fmt.Sprintf("%.1f%%", 100*load) }))
	}
	t.Source = strings.Join(sources, "; ")
	return t
}

// roceTable adds up each opcode's queue pairs, which the JSON has one by one.
func (s *Summary) roceTable() table {
	t := table{"RoCE packets, whole node", "", 4, []string{"node", "device", "direction", "opcode", "queue pairs", "packets", "bytes", "asked to read"}, nil}
	var (
		sources []string
		sum     RoCE
		pairs   uint64
	)
	key := func(r RoCE) [4]string { return [4]string{r.Node, r.Device, r.Direction, r.Opcode} }
	for i, r := range s.RoCE { // sorted by key
		sources = union(sources, []string{r.Source})
		sum.Packets, sum.Bytes, sum.ReadBytes, pairs = sum.Packets+r.Packets, sum.Bytes+r.Bytes, sum.ReadBytes+r.ReadBytes, pairs+1
		if i+1 == len(s.RoCE) || key(s.RoCE[i+1]) != key(r) {
			asked := ""
			if sum.ReadBytes > 0 {
				asked = humanize.IBytes(sum.ReadBytes)
			}
			t.add(r.Node, r.Device, r.Direction, r.Opcode, count(pairs), count(sum.Packets), humanize.IBytes(sum.Bytes), asked)
			sum, pairs = RoCE{}, 0
		}
	}
	t.Source = strings.Join(sources, "; ")
	return t
}

// headline says in a sentence what the MPI layer saw.
func (s *Summary) headline() string {
	switch m := s.MPI; {
	case !m.Traced:
		return "MPI calls were not traced."
	case s.source(MPI) == "":
		return "No process of the job on this node loaded an MPI library."
	case m.GetCalls+m.PutCalls == 0:
		return "The job made no MPI get or put."
	case m.PutCalls == 0:
		return moved(m.GetCalls, Get, m.GetBytes) + "."
	case m.GetCalls == 0:
		return moved(m.PutCalls, Put, m.PutBytes) + "."
	default:
		return moved(m.GetCalls, Get, m.GetBytes) + " and " + moved(m.PutCalls, Put, m.PutBytes) + "."
	}
}

func moved(calls uint64, op string, bytes uint64) string {
	if calls != 1 {
		op += "s"
	}
	return count(calls) + " " + op + " moved " + humanize.IBytes(bytes)
}

// caveats lists what is missing from the figures, and why.
func (s *Summary) caveats() []string {
	var texts, lines []string
	nodes := map[string][]string{}
	for _, n := range s.Notes {
		texts, nodes[n.Text] = union(texts, []string{n.Text}), append(nodes[n.Text], n.Node)
	}
	for _, text := range texts {
		if len(nodes[text]) < len(s.Nodes) {
			text = strings.Join(nodes[text], ", ") + ": " + text
		}
		lines = append(lines, text)
	}
	for _, d := range []struct {
		n    uint64
		what string
	}{
		{s.Dropped.Events, "events dropped, so the timeline has gaps; call totals are exact"},
		{s.Dropped.Spans, "spans beyond the timeline's limit; call totals are exact"},
		{s.Dropped.Counts, "calls or packets missing from the totals"},
		{s.Dropped.Processes, "processes that may not have been probed"},
		{s.Dropped.Sizes, "calls whose datatype could not be read, so their bytes are missing"},
	} {
		if d.n > 0 {
			lines = append(lines, d.what+": "+count(d.n))
		}
	}
	return lines
}
