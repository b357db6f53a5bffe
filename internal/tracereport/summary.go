package tracereport

import (
	"cmp"
	"encoding/json"
	"io"
	"slices"
	"time"
)

// A Summary is a record without its timeline. Its keys are a public promise.
type Summary struct {
	Command    string    `json:"command"`
	Start      time.Time `json:"start"`
	DurationMs float64   `json:"duration_ms"`
	Nodes      []string  `json:"nodes"`

	// WholeJob is nil if the trace does not tell how large the job was.
	WholeJob   *bool      `json:"whole_job"`
	Gaps       []string   `json:"gaps"`
	Attempts   []Attempt  `json:"attempts"`
	Hosts      []Host     `json:"hosts"`
	Recoveries []Recovery `json:"recoveries"`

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

// Totals counts each kind of transfer, with their request and large-count forms.
type Totals struct {
	GetCalls uint64 `json:"get_calls"`
	GetBytes uint64 `json:"get_bytes"`
	PutCalls uint64 `json:"put_calls"`
	PutBytes uint64 `json:"put_bytes"`

	AccumulateCalls uint64 `json:"accumulate_calls"`
	AccumulateBytes uint64 `json:"accumulate_bytes"`
	AtomicCalls     uint64 `json:"atomic_calls"`
	AtomicBytes     uint64 `json:"atomic_bytes"`
	ReadCalls       uint64 `json:"read_calls"`
	ReadBytes       uint64 `json:"read_bytes"`

	// Unsized counts the calls whose bytes are missing from these figures.
	Unsized uint64 `json:"unsized,omitempty"`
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
	Unsized    uint64      `json:"unsized,omitempty"`
	Completion *Completion `json:"completion,omitempty"`

	op string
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
	Attempt int    `json:"attempt,omitempty"`
	World   string `json:"world,omitempty"`
	Rank    int    `json:"rank"`
	Target  int    `json:"target"`
	Totals
}

// A Phase is every span of one name, over all processes.
type Phase struct {
	Name string `json:"name"`
	Completion
}

// A kind is one of transfer, with the words for it.
type kind struct{ Op, Noun, Moved string }

var kinds = []kind{
	{Get, "get", "got"}, {Put, "put", "put"}, {Accumulate, "accumulate", "accumulated"},
	{Atomic, "atomic", "in atomics"}, {Read, "direct read", "read directly"},
}

// of returns the two figures of one kind. Those of an unknown kind go nowhere.
func (t *Totals) of(op string) (calls, bytes *uint64) {
	switch op {
	case Get:
		return &t.GetCalls, &t.GetBytes
	case Put:
		return &t.PutCalls, &t.PutBytes
	case Accumulate:
		return &t.AccumulateCalls, &t.AccumulateBytes
	case Atomic:
		return &t.AtomicCalls, &t.AtomicBytes
	case Read:
		return &t.ReadCalls, &t.ReadBytes
	}
	return new(uint64), new(uint64)
}

// used returns the kinds that were called.
func (t *Totals) used() []kind {
	return slices.DeleteFunc(slices.Clone(kinds), func(k kind) bool {
		calls, _ := t.of(k.Op)
		return *calls == 0
	})
}

func (t *Totals) add(op string, f Flow) {
	calls, bytes := t.of(op)
	*calls, *bytes, t.Unsized = *calls+f.Calls, *bytes+f.Bytes, t.Unsized+f.Unsized
}

// A world is the ranks that share a numbering: those of one start, or of one spawn.
type world struct {
	attempt int
	name    string
}

func (p *Process) world() world { return world{p.Attempt, p.World} }
func (p *Pair) world() world    { return world{p.Attempt, p.World} }

func (w world) compare(other world) int {
	return cmp.Or(cmp.Compare(w.attempt, other.attempt), cmp.Compare(w.name, other.name))
}

// A seat is a rank of a world.
type seat struct {
	world
	rank int
}

// Summarize works out the figures that every output shows.
func Summarize(r *Record) Summary {
	s := Summary{
		Command: r.Command, Start: r.Start, DurationMs: float64(r.Duration) / 1e6, Nodes: list(r.Nodes),
		MPI:       MPISummary{Traced: r.Unprobed < r.Recordings, Calls: []Calls{}, Ranks: []Rank{}},
		Transport: []Calls{}, Phases: []Phase{}, Links: []LinkSummary{},
		Attempts: list(r.Attempts), Hosts: list(r.Hosts),
		RoCE: list(r.RoCE), Tracepoints: list(r.Tracepoints), Sources: list(r.Sources), Notes: list(r.Notes), Dropped: r.Dropped,
	}
	s.WholeJob, s.Gaps = r.coverage()
	s.Recoveries = list(r.recoveries())
	for _, p := range r.Processes {
		s.MPI.Ranks = append(s.MPI.Ranks, Rank{Process: p})
	}
	calls, pairs := make([]Calls, len(r.Names)), map[[2]seat]int{}
	s.MPI.Pairs = []Pair{}
	for _, f := range r.Flows {
		calls[f.Name].Calls += f.Calls
		calls[f.Name].Bytes += f.Bytes
		calls[f.Name].Unsized += f.Unsized
		if name := r.Names[f.Name]; name.Layer == MPI {
			s.MPI.add(name.Op, f)
			s.MPI.Ranks[f.Process].add(name.Op, f)
			if p := &r.Processes[f.Process]; f.Target >= 0 {
				key := [2]seat{{p.world(), p.Rank}, {rank: f.Target}}
				if _, known := pairs[key]; !known {
					pairs[key] = len(s.MPI.Pairs)
					s.MPI.Pairs = append(s.MPI.Pairs, Pair{Attempt: p.Attempt, World: p.World, Rank: p.Rank, Target: f.Target})
				}
				s.MPI.Pairs[pairs[key]].add(name.Op, f)
			}
		}
	}
	s.MPI.Ranks = slices.DeleteFunc(s.MPI.Ranks, func(r Rank) bool { return r.Rank < 0 })
	slices.SortStableFunc(s.MPI.Ranks, func(a, b Rank) int {
		return cmp.Or(a.world().compare(b.world()), cmp.Compare(a.Rank, b.Rank))
	})
	slices.SortFunc(s.MPI.Pairs, func(a, b Pair) int {
		return cmp.Or(a.world().compare(b.world()), cmp.Compare(a.Rank, b.Rank), cmp.Compare(a.Target, b.Target))
	})

	durations := make([][]time.Duration, len(r.Names))
	for _, span := range r.Spans {
		durations[span.Name] = append(durations[span.Name], span.Duration)
	}
	for i, name := range r.Names {
		calls[i].Name, calls[i].op = name.Text, name.Op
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

// WriteJSON writes the record's Summary.
func WriteJSON(w io.Writer, r *Record) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(Summarize(r))
}
