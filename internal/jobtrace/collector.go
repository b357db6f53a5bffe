package jobtrace

import (
	"cmp"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/launch/agent"
	"github.com/rmastore/rmastore/internal/tracereport"
)

// How many spans of a layer there may be.
const (
	reportSpans = 250_000   // in the end
	heldSpans   = 1_000_000 // after each thinning, while it is not yet known which will matter
	burstSpans  = 4_000_000 // sent by all hosts at once
)

// A Collector is the [launch.Tracer] of one job.
type Collector struct {
	tracer []string
	held   int // heldSpans, unless a test has less patience

	mu       sync.Mutex
	record   tracereport.Record // names, processes and final spans, as they arrive
	streams  []*stream
	attempts []launch.Attempt
	warnings map[string][]string // the hosts of which each has not been said yet
	thinAt   int
	thinning sync.WaitGroup
}

// A stream is the output of one start of a host's tracer.
type stream struct {
	host string
	idle bool

	began, until time.Duration // 0 until it has reported
	probed       bool
	finished     bool
	failure      string
	clockError   time.Duration

	names, processes []int32 // their indexes in the collector's record
	flows            map[[3]int]tracereport.Flow
	open             []tracereport.Span
	rest             tracereport.Record // links, notes and the like
}

// NewCollector returns one whose hosts run tracer, a command that calls [Serve]
// and takes --spans. command is the job's, for the report.
func NewCollector(command string, tracer []string) *Collector {
	return &Collector{
		tracer: tracer, held: heldSpans, warnings: map[string][]string{},
		record: tracereport.Record{Command: command, Start: time.Now()},
	}
}

// Command shares the spans out among the hosts.
func (c *Collector) Command(hosts int) []string {
	return append(slices.Clone(c.tracer), "--spans", strconv.Itoa(min(max(burstSpans/hosts, 10_000), reportSpans)))
}

// Note keeps the latest word on each attempt.
func (c *Collector) Note(a launch.Attempt) {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.attempts = append(c.attempts[:min(a.Number, len(c.attempts))], a)
}

// Warnings says the same of many hosts once.
func (c *Collector) Warnings() (lines []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, text := range slices.Sorted(maps.Keys(c.warnings)) {
		where := words.Count(len(c.warnings[text]), "host")
		if hosts := slices.Sorted(slices.Values(c.warnings[text])); len(hosts) <= 4 {
			where = strings.Join(hosts, ",")
		}
		lines = append(lines, "trace on "+where+": "+text)
	}
	clear(c.warnings)
	return lines
}

func (c *Collector) warn(s *stream, text string) {
	if !s.idle {
		c.warnings[text] = append(c.warnings[text], s.host)
	}
}

// Open begins a stream.
func (c *Collector) Open(host string, idle bool) func(agent.Piece) {
	s := &stream{host: host, idle: idle, flows: map[[3]int]tracereport.Flow{}}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.streams = append(c.streams, s)
	return func(from agent.Piece) {
		var p piece
		err := errors.New(from.Failure)
		if from.Data != nil {
			err = json.Unmarshal(from.Data, &p)
		}
		c.mu.Lock()
		defer c.mu.Unlock()
		if s.finished || s.failure != "" {
			return
		}
		if err == nil {
			err = c.take(s, &p, from.Clock)
		}
		if err != nil {
			s.failure = fmt.Sprintf("the tracer failed (%v); the job goes on without it", err)
			c.warn(s, s.failure)
		}
	}
}

func (c *Collector) take(s *stream, p *piece, clock agent.Clock) error {
	if p.Version != version {
		return fmt.Errorf("it speaks version %d, and this rmastore version %d", p.Version, version)
	}
	shift := clock.Zero.Add(p.Origin).Sub(c.record.Start)
	s.clockError = max(s.clockError, clock.Error)
	if p.State != nil {
		if err := c.takeState(s, p.State, shift); err != nil {
			return err
		}
	}
	for _, f := range p.Flows {
		if !s.knows(f.Process, f.Name) {
			return errDamaged
		}
		f.Process, f.Name = int(s.processes[f.Process]), int(s.names[f.Name])
		s.flows[[3]int{f.Process, f.Name, f.Target}] = f
	}
	if err := s.adopt(p.Spans, shift); err != nil {
		return err
	}
	c.record.Spans = append(c.record.Spans, p.Spans...)
	if p.Until != 0 {
		s.until, s.finished = max(p.Until+shift, 1), p.Last
		s.began = cmp.Or(s.began, s.until)
	}
	if c.thinAt >= 0 && len(c.record.Spans) > max(c.thinAt, 2*c.held) {
		c.thin()
	}
	return nil
}

var errDamaged = errors.New("its output is damaged")

func (s *stream) knows(process, name int) bool {
	return process >= 0 && process < len(s.processes) && name >= 0 && name < len(s.names)
}

// adopt gives spans the collector's indexes and time.
func (s *stream) adopt(spans []tracereport.Span, shift time.Duration) error {
	for i, span := range spans {
		if !s.knows(int(span.Process), int(span.Name)) {
			return errDamaged
		}
		spans[i].Process, spans[i].Name, spans[i].Start = s.processes[span.Process], s.names[span.Name], span.Start+shift
	}
	return nil
}

func (c *Collector) takeState(s *stream, st *state, shift time.Duration) error {
	r := &c.record
	for _, name := range st.Names {
		if !slices.Contains(r.Names, name) {
			r.Names = append(r.Names, name)
		}
		s.names = append(s.names, int32(slices.Index(r.Names, name)))
	}
	for _, i := range slices.Sorted(maps.Keys(st.Processes)) {
		p := st.Processes[i]
		if i < 0 || i > len(s.processes) || p.Attempt < 0 || p.Attempt >= len(c.attempts) {
			return errDamaged
		}
		if p.Node = s.host; p.End != 0 {
			p.End += shift
		}
		if i == len(s.processes) {
			s.processes, r.Processes = append(s.processes, int32(len(r.Processes))), append(r.Processes, p)
		}
		r.Processes[s.processes[i]] = p
	}
	if err := s.adopt(st.Open, shift); err != nil {
		return err
	}
	for _, l := range st.Links {
		for i := range l.Samples {
			l.Samples[i].At += shift
		}
		l.Node = s.host
		if i := slices.IndexFunc(s.rest.Links, func(old tracereport.Link) bool { return old.Name == l.Name }); i >= 0 {
			l.Samples = append(s.rest.Links[i].Samples, l.Samples...)
			s.rest.Links[i] = l
		} else {
			s.rest.Links = append(s.rest.Links, l)
		}
	}
	for _, note := range st.Notes {
		s.rest.Notes = append(s.rest.Notes, tracereport.Note{Node: s.host, Text: note.Text})
		if s.began == 0 && !st.Probed {
			c.warn(s, note.Text)
		}
	}
	s.probed, s.open = st.Probed, st.Open
	s.rest.Sources = append(s.rest.Sources, st.Sources...)
	s.rest.Dropped, s.rest.RoCE, s.rest.Tracepoints = st.Dropped, st.RoCE, st.Tracepoints
	return nil
}

// thin bounds the memory of a long job. It works aside, since a host whose
// pieces were kept waiting would seem silent.
func (c *Collector) thin() {
	r := c.assemble()
	r.Spans, r.Dropped = c.record.Spans, tracereport.Dropped{}
	c.record.Spans, c.thinAt = nil, -1
	c.thinning.Go(func() {
		r.Thin(c.held)
		c.mu.Lock()
		defer c.mu.Unlock()
		c.record.Spans, c.thinAt = append(r.Spans, c.record.Spans...), len(r.Spans)+c.held
		c.record.Dropped.Add(r.Dropped)
	})
}

// Record returns the trace, once the job is over. It is nil if none was launched.
func (c *Collector) Record() *tracereport.Record {
	c.thinning.Wait()
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.attempts) == 0 {
		return nil
	}
	r := c.assemble()
	r.Spans = slices.Clone(c.record.Spans)
	for _, s := range c.streams {
		r.Spans = append(r.Spans, s.open...)
		r.Flows = slices.AppendSeq(r.Flows, maps.Values(s.flows))
		if slices.Contains(r.Nodes, s.host) {
			addRest(r, s)
		}
	}
	slices.SortFunc(r.Flows, func(a, b tracereport.Flow) int {
		return cmp.Or(cmp.Compare(a.Process, b.Process), cmp.Compare(a.Name, b.Name), cmp.Compare(a.Target, b.Target))
	})
	r.Thin(reportSpans)
	r.Start = r.Start.UTC()
	return r
}

func addRest(r *tracereport.Record, s *stream) {
	r.Links = append(r.Links, s.rest.Links...)
	for _, row := range s.rest.RoCE {
		row.Node = s.host
		r.RoCE = append(r.RoCE, row)
	}
	for _, t := range s.rest.Tracepoints {
		t.Node = s.host
		r.Tracepoints = append(r.Tracepoints, t)
	}
	sources, notes := s.rest.Sources, s.rest.Notes
	if !s.probed && len(s.processes) > 0 {
		sources = append(sources, tracereport.Source{Layer: tracereport.Phases, Hook: "the store's own marks"})
	}
	for _, source := range sources {
		if !slices.Contains(r.Sources, source) {
			r.Sources = append(r.Sources, source)
		}
	}
	if s.failure != "" {
		notes = append(notes, tracereport.Note{Node: s.host, Text: s.failure})
	}
	r.Notes = append(r.Notes, notes...)
	r.Dropped.Add(s.rest.Dropped)
}
