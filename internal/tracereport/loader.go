package tracereport

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/rmastore/rmastore/internal/base/words"
)

// A Loader is the rank whose loads a recovery waited for, and what that waited for in turn.
type Loader struct {
	Who
	// From are the ranks, all of one node, on whose transfers it spent most time,
	// and Share is that part of its loads. They are absent if no transfer was timed.
	From     []int   `json:"from_ranks,omitempty"`
	FromNode string  `json:"from_node,omitempty"`
	Share    float64 `json:"share,omitempty"`
	// Link is the busier end of the way between the two nodes, if they differ.
	Link *BusyLink `json:"link,omitempty"`

	sentence string
}

// A BusyLink is a link during a load. Its figures are absent if the load was too
// short for the link's samples, or the link does not tell its rate.
type BusyLink struct {
	Node           string   `json:"node"`
	Name           string   `json:"name"`
	BytesPerSecond *float64 `json:"bytes_per_second,omitempty"`
	Load           *float64 `json:"load,omitempty"`
}

const (
	// saturated is the load from which a link is taken to be the limit.
	saturated = 0.7
	// dominant is the share of the time from one node that singles out one of its ranks.
	dominant = 0.75
)

// loader explains loads, the last to finish of all that ended at ends.
func (h history) loader(loads []Span, ends []time.Duration) *Loader {
	process, from, to := int(loads[0].Process), loads[0].Start, h.end(loads[len(loads)-1])
	l := &Loader{Who: *h.who(process)}
	var busy time.Duration
	for i, s := range loads {
		if i == 0 || s.Start >= h.end(loads[i-1]) {
			busy += max(s.Duration, 0)
		}
	}
	slices.Sort(ends)
	l.sentence = fmt.Sprintf("Loading waited for %v", l.Who)
	if lag := to - ends[(len(ends)-1)/2]; lag > 0 {
		l.sentence += fmt.Sprintf(", which finished %s after the median rank", duration(lag))
	}

	var transfers []Span
	untimed := false
	for _, s := range h.Spans {
		if op := h.Names[s.Name].Op; int(s.Process) == process && (op == Get || op == Read) && s.Start >= from && s.Start <= to {
			if untimed = untimed || s.Duration == NoEnd; s.Duration > 0 {
				s.Duration = min(s.Duration, to-s.Start)
				transfers = append(transfers, s)
			}
		}
	}
	switch partial := h.Dropped.Spans+h.Dropped.Events > 0; {
	case h.Processes[process].Untraced:
		l.sentence += ". Its gets were not traced, so the trace cannot tell whom it waited for."
	case len(transfers) == 0 && (untimed || partial):
		l.sentence += ". None of its gets was timed, so the trace cannot tell whom it waited for."
	case len(transfers) == 0:
		l.sentence += ". It read from no other rank."
	default:
		l.sentence += ". " + h.blame(l, transfers, busy, from, to)
		if partial || untimed {
			l.sentence += " Some transfers may be missing from that."
		}
	}
	return l
}

// blame finds the node that l's transfers took longest from, and says so.
func (h history) blame(l *Loader, transfers []Span, busy, from, to time.Duration) string {
	nodeOf := map[int]string{}
	for _, p := range h.Processes {
		if p.world() == h.Processes[l.process].world() {
			nodeOf[p.Rank] = p.Node
		}
	}
	byRank, byNode, direct, all := map[int]float64{}, map[string]float64{}, map[string]float64{}, 0.0
	for i, wait := range apportion(transfers) {
		target := int(transfers[i].Target)
		if all += wait; target < 0 {
			continue
		}
		byRank[target] += wait
		byNode[nodeOf[target]] += wait
		if h.Names[transfers[i].Name].Op == Read {
			direct[nodeOf[target]] += wait
		}
	}
	share := func(wait float64) float64 { return min(wait/float64(max(busy, 1)), 1) }
	if len(byNode) == 0 {
		return fmt.Sprintf("Of its %s in loads, %.0f%% went on gets from ranks that the trace cannot name.", duration(busy), 100*share(all))
	}
	l.FromNode = slices.MaxFunc(slices.Sorted(maps.Keys(byNode)), func(a, b string) int { return cmp.Compare(byNode[a], byNode[b]) })
	wait := byNode[l.FromNode]
	for _, rank := range slices.Sorted(maps.Keys(byRank)) {
		if nodeOf[rank] != l.FromNode {
			continue
		}
		if l.From = append(l.From, rank); byRank[rank] >= dominant*wait {
			l.From, wait = []int{rank}, byRank[rank]
			break
		}
	}
	l.Share = share(wait)

	how, where := "gets", " on "+l.FromNode
	if direct[l.FromNode] > byNode[l.FromNode]/2 {
		how = "direct reads"
	}
	switch l.FromNode {
	case "":
		where = "" // they are not in the trace
	case l.Node:
		where = " on the same node"
	default:
		where += h.describeLink(l, from, to)
	}
	text := fmt.Sprintf("Of its %s in loads, %.0f%% went on %s from %s%s.", duration(busy), 100*l.Share, how, shorten(words.Ranks(l.From), 60), where)
	if rest := 1 - share(all); rest > 0.5 {
		text += fmt.Sprintf(" For %.0f%% it waited for no transfer, as when it copies and verifies.", 100*rest)
	}
	return text
}

// apportion shares each nanosecond among the transfers that were under way in
// it, by their bytes: one flush ends many, so their own times tell them apart too little.
func apportion(transfers []Span) []float64 {
	type edge struct {
		at       time.Duration
		transfer int
		sign     int64
	}
	var edges []edge
	for i, s := range transfers {
		edges = append(edges, edge{s.Start, i, 1}, edge{s.Start + s.Duration, i, -1})
	}
	slices.SortStableFunc(edges, func(a, b edge) int { return cmp.Compare(a.at, b.at) })
	var (
		waits   = make([]float64, len(transfers))
		perByte float64 // what one byte that had been under way all along would have got
		bytes   int64
	)
	for i, e := range edges {
		if bytes > 0 {
			perByte += float64(e.at-edges[i-1].at) / float64(bytes)
		}
		size := max(transfers[e.transfer].Bytes, 1)
		bytes += e.sign * size
		waits[e.transfer] -= float64(e.sign*size) * perByte
	}
	return waits
}

// describeLink sets l.Link, and returns a clause about it.
func (h history) describeLink(l *Loader, from, to time.Duration) string {
	sender, sent := h.busiest(l.FromNode, from, to, func(s step) float64 { return s.sent })
	receiver, received := h.busiest(l.Node, from, to, func(s step) float64 { return s.received })
	verb := "sent"
	if l.Link = sender; received > sent {
		l.Link, verb = receiver, "received"
	}
	link := l.Link
	switch {
	case link == nil:
		return ""
	case link.BytesPerSecond == nil:
		return fmt.Sprintf(", over link %s of %s", link.Name, link.Node)
	}
	text := fmt.Sprintf("link %s of %s, which %s %s/s", link.Name, link.Node, verb, humanize.IBytes(uint64(*link.BytesPerSecond)))
	if link.Load == nil {
		return ", over " + text
	}
	if text += fmt.Sprintf(", %.0f%% of its rate", 100**link.Load); *link.Load >= saturated {
		return ", held up by " + text
	}
	return ", over " + text
}

// busiest returns the node's link that carried most between two moments, and a
// figure by which to compare it with another node's.
func (h history) busiest(node string, from, to time.Duration, rate func(step) float64) (busiest *BusyLink, pressure float64) {
	most := 0.0
	for _, l := range h.Links {
		if l.Node != node || l.Name == "lo" || l.SentBytes == nil {
			continue
		}
		var carried, within, seconds float64
		for _, s := range l.steps() {
			length := (s.end - s.start).Seconds()
			if s.end > from && s.start < to {
				carried += rate(s) * length
			}
			if s.start >= from && s.end <= to {
				within, seconds = within+rate(s)*length, seconds+length
			}
		}
		if carried <= most {
			continue
		}
		// Without a rate to go by, every link is taken for one of 100 Gb/s.
		most, busiest, pressure = carried, &BusyLink{Node: node, Name: l.Name}, carried/cmp.Or(l.Gbps, 100)
		if seconds > 0 && seconds >= (to-from).Seconds()/2 {
			if busiest.BytesPerSecond = new(within / seconds); l.Gbps > 0 {
				busiest.Load = new(l.load(within / seconds))
			}
		}
	}
	return busiest, pressure
}
