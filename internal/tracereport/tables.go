package tracereport

import (
	"cmp"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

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

func duration(d time.Duration) string { return microseconds(us(d)) }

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
	calls := table{"Transfers and their time to completion", s.source(MPI), 1, append([]string{"call", "calls", "bytes"}, timing...), nil}
	for _, c := range s.MPI.Calls {
		calls.add(append([]string{c.Name, atLeast(s.short()) + count(c.Calls), c.size(s.short())}, c.Completion.cells()...)...)
	}
	transport := table{"Transport calls", s.source(Transport), 1, []string{"call", "calls", "bytes"}, nil}
	for _, c := range s.Transport {
		transport.add(c.Name, atLeast(s.short())+count(c.Calls), c.size(s.short()))
	}
	drivers := table{"Driver events, whole node", "kernel tracepoints", 2, []string{"node", "tracepoint", "hits"}, nil}
	for _, t := range s.Tracepoints {
		drivers.add(t.Node, t.Name, count(t.Hits))
	}
	all := []table{phases, calls, s.rankTable(), s.hostTable(), transport, s.linkTable(), s.roceTable(), drivers}
	return slices.DeleteFunc(all, func(t table) bool { return len(t.Rows) == 0 })
}

// rankTable has columns for the kinds of transfer that were used.
func (s *Summary) rankTable() table {
	t := table{"Ranks", cmp.Or(s.source(MPI), "rmastore run"), 3, []string{"rank", "node", "pid"}, nil}
	used, names := s.MPI.used(), Record{Attempts: s.Attempts}
	for _, k := range used {
		t.Head = append(t.Head, k.Noun+"s", k.Moved)
	}
	if len(used) > 0 {
		t.Head = append(t.Head, "served")
	}
	t.Head = append(t.Head, "end")
	served, unsized := map[seat]uint64{}, map[seat]bool{}
	for _, p := range s.MPI.Pairs {
		target := seat{p.world(), p.Target}
		served[target] += p.GetBytes + p.ReadBytes
		unsized[target] = unsized[target] || p.Unsized > 0
	}
	for _, r := range s.MPI.Ranks {
		row := []string{strconv.Itoa(r.Rank), r.Node, unknown}
		if name := names.worldName(r.world()); name != "" {
			row[0] += " (" + name + ")"
		}
		if r.PID != 0 {
			row[2] = strconv.Itoa(r.PID)
		}
		short := r.Fate == Lost || s.Dropped.Counts > 0
		for _, k := range used {
			if calls, bytes := r.of(k.Op); r.Untraced {
				row = append(row, unknown, unknown)
			} else {
				row = append(row, atLeast(short)+count(*calls), atLeast(short || r.Unsized > 0 && *calls > 0)+humanize.IBytes(*bytes))
			}
		}
		if who := (seat{r.world(), r.Rank}); len(used) > 0 {
			row = append(row, atLeast(s.short() || s.Dropped.Targets > 0 || unsized[who])+humanize.IBytes(served[who]))
		}
		t.add(append(row, r.ending())...)
	}
	return t
}

// atLeast goes before a figure that is known to lack something.
func atLeast(short bool) string {
	if short {
		return "≥ "
	}
	return ""
}

// size gives no figure where none of the calls had one.
func (c Calls) size(short bool) string {
	if c.Unsized == c.Calls {
		return unknown
	}
	return atLeast(short || c.Unsized > 0) + humanize.IBytes(c.Bytes)
}

func (s *Summary) hostTable() table {
	t := table{"Hosts", "rmastore run", 3, []string{"node", "probes", "record", "clock within"}, nil}
	for _, h := range s.Hosts {
		probes, record := "no", "whole"
		if h.Probed {
			probes = "yes"
		}
		if h.Until != 0 {
			record = "until " + duration(h.Until)
		}
		t.add(h.Node, probes, record, "±"+duration(h.ClockError))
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
