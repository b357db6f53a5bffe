package tracereport

import (
	"cmp"
	"encoding/json"
	"io"
	"maps"
	"slices"
	"time"
)

// A Summary is a record without its timeline. Its keys are a public promise.
type Summary struct {
	Command    string    `json:"command"`
	Start      time.Time `json:"start"`
	DurationMs float64   `json:"duration_ms"`
	Nodes      []string  `json:"nodes"`

	MPI         MPISummary    `json:"mpi"`
	Transport   []Calls       `json:"transport"`
	Phases      []Phase       `json:"phases"`
	Links       []LinkSummary `json:"links"`
	RoCE        []RoCE        `json:"roce"`
	Tracepoints []Tracepoint  `json:"tracepoints"`

	Sources []Source `json:"sources"`
	Notes   []Note   `json:"notes"`
	Dropped Dropped  `json:"dropped"`
}

// Totals counts gets and puts, with their request and large-count forms.
type Totals struct {
	GetCalls uint64 `json:"get_calls"`
	GetBytes uint64 `json:"get_bytes"`
	PutCalls uint64 `json:"put_calls"`
	PutBytes uint64 `json:"put_bytes"`
}

// MPISummary is the MPI layer. Unless Traced, its zeros mean "unknown".
type MPISummary struct {
	Traced bool `json:"traced"`
	Totals
	Calls []Calls `json:"calls"`
	Ranks []Rank  `json:"ranks"`
	Pairs []Pair  `json:"pairs"`
}

// Calls totals one function.
type Calls struct {
	Name       string      `json:"name"`
	Calls      uint64      `json:"calls"`
	Bytes      uint64      `json:"bytes"`
	Completion *Completion `json:"completion,omitempty"`
}

// Completion describes the durations of the spans on the timeline.
type Completion struct {
	Timed      int     `json:"timed"`
	Unfinished int     `json:"unfinished"`
	MedianUs   float64 `json:"median_us"`
	P99Us      float64 `json:"p99_us"`
	MaxUs      float64 `json:"max_us"`
}

// A Rank is what one process issued.
type Rank struct {
	Process
	Totals
}

// A Pair is what one rank issued to one target.
type Pair struct {
	Rank   int `json:"rank"`
	Target int `json:"target"`
	Totals
}

// A Phase is every span of one name, over all processes.
type Phase struct {
	Name string `json:"name"`
	Completion
}

// A LinkSummary is a link and its busiest interval between two samples, in its
// busier direction.
type LinkSummary struct {
	Link
	PeakBytesPerSecond *float64 `json:"peak_bytes_per_second"`
	PeakLoad           *float64 `json:"peak_load"` // as a share of the link's rate
}

func (t *Totals) add(op string, f Flow) {
	if op == Get {
		t.GetCalls, t.GetBytes = t.GetCalls+f.Calls, t.GetBytes+f.Bytes
	} else {
		t.PutCalls, t.PutBytes = t.PutCalls+f.Calls, t.PutBytes+f.Bytes
	}
}

// Summarize works out the figures that every output shows.
func Summarize(r *Record) Summary {
	s := Summary{
		Command: r.Command, Start: r.Start, DurationMs: float64(r.Duration) / 1e6, Nodes: list(r.Nodes),
		MPI:       MPISummary{Traced: r.Unprobed < r.Recordings, Calls: []Calls{}, Ranks: []Rank{}},
		Transport: []Calls{}, Phases: []Phase{}, Links: []LinkSummary{},
		RoCE: list(r.RoCE), Tracepoints: list(r.Tracepoints), Sources: list(r.Sources), Notes: list(r.Notes), Dropped: r.Dropped,
	}
	for _, p := range r.Processes {
		s.MPI.Ranks = append(s.MPI.Ranks, Rank{Process: p})
	}
	calls, pairs := make([]Calls, len(r.Names)), map[[2]int]Pair{}
	for _, f := range r.Flows {
		calls[f.Name].Calls += f.Calls
		calls[f.Name].Bytes += f.Bytes
		if name := r.Names[f.Name]; name.Layer == MPI {
			s.MPI.add(name.Op, f)
			s.MPI.Ranks[f.Process].add(name.Op, f)
			if key := [2]int{r.Processes[f.Process].Rank, f.Target}; f.Target >= 0 {
				pair := Pair{key[0], key[1], pairs[key].Totals}
				pair.add(name.Op, f)
				pairs[key] = pair
			}
		}
	}
	s.MPI.Ranks = slices.DeleteFunc(s.MPI.Ranks, func(r Rank) bool { return r.Rank < 0 })
	slices.SortStableFunc(s.MPI.Ranks, func(a, b Rank) int { return cmp.Compare(a.Rank, b.Rank) })
	s.MPI.Pairs = list(slices.SortedFunc(maps.Values(pairs), func(a, b Pair) int {
		return cmp.Or(cmp.Compare(a.Rank, b.Rank), cmp.Compare(a.Target, b.Target))
	}))

	durations := make([][]time.Duration, len(r.Names))
	for _, span := range r.Spans {
		durations[span.Name] = append(durations[span.Name], span.Duration)
	}
	for i, name := range r.Names {
		calls[i].Name = name.Text
		switch {
		case name.Layer == Phases && len(durations[i]) > 0:
			s.Phases = append(s.Phases, Phase{name.Text, *completion(durations[i])})
		case name.Layer == MPI && calls[i].Calls > 0:
			calls[i].Completion = completion(durations[i])
			s.MPI.Calls = append(s.MPI.Calls, calls[i])
		case name.Layer == Transport && calls[i].Calls > 0:
			s.Transport = append(s.Transport, calls[i])
		}
	}
	for _, l := range r.Links {
		s.Links = append(s.Links, summarizeLink(l))
	}
	return s
}

// list makes an empty list [] in JSON, not null.
func list[T any](items []T) []T { return append([]T{}, items...) }

func completion(durations []time.Duration) *Completion {
	timed := slices.DeleteFunc(slices.Clone(durations), func(d time.Duration) bool { return d < 0 })
	c := &Completion{Timed: len(timed), Unfinished: len(durations) - len(timed)}
	if len(timed) > 0 {
		slices.Sort(timed)
		percentile := func(p int) float64 { return float64(timed[(len(timed)*p+99)/100-1]) / 1e3 }
		c.MedianUs, c.P99Us, c.MaxUs = percentile(50), percentile(99), percentile(100)
	}
	return c
}

// minInterval keeps a short last interval from posing as a peak: adapters update
// their counters only every few milliseconds.
const minInterval = 20 * time.Millisecond

// rates returns a link's traffic a second from sample i-1 to sample i.
func (l *Link) rates(i int) (sent, received float64) {
	a, b := l.Samples[i-1], l.Samples[i]
	seconds := max(b.At-a.At, minInterval).Seconds()
	return max(float64(b.Sent)-float64(a.Sent), 0) / seconds, max(float64(b.Received)-float64(a.Received), 0) / seconds
}

func summarizeLink(l Link) LinkSummary {
	s := LinkSummary{Link: l}
	s.Samples = nil
	if l.SentBytes == nil || len(l.Samples) < 2 {
		return s
	}
	peak := 0.0
	for i := 1; i < len(l.Samples); i++ {
		sent, received := l.rates(i)
		peak = max(peak, sent, received)
	}
	s.PeakBytesPerSecond = &peak
	if l.Gbps > 0 {
		s.PeakLoad = new(peak * 8 / (l.Gbps * 1e9))
	}
	return s
}

// WriteJSON writes the record's Summary.
func WriteJSON(w io.Writer, r *Record) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(Summarize(r))
}
