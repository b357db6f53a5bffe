package jobtrace

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/rmastore/rmastore/internal/base/phase"
	"github.com/rmastore/rmastore/internal/tracereport"
)

// A Recording is a trace of this host in progress. Names and processes keep their
// indexes from one record to the next. All figures but the spans are cumulative.
type Recording interface {
	// Follow adds processes and their descendants.
	Follow(pids ...int)
	// Cut hands over the spans so far. The last open of them have not ended, and will come again.
	Cut() (r tracereport.Record, open int)
	// Finish is the last Cut.
	Finish() tracereport.Record
}

// Record begins a recording, and returns its [Options.Origin]. Package trace sets
// this, so that it need not export what only the rmastore command can use.
var Record func(noCompletion bool) (recording Recording, origin time.Duration, err error)

// Options are those of [Serve].
type Options struct {
	Origin time.Duration // the recording's start, on CLOCK_MONOTONIC
	Pipe   string        // where to take the store's phases if the recording has no probes
	Spans  int           // how many of a layer may be sent at once; see sender.ration
}

const (
	reportInterval = 100 * time.Millisecond
	// flowPause spaces the reports of a host with many flows, which each has to read.
	flowPause = 20 * time.Microsecond
	// maxLine keeps a line short, since the host's signs of life wait behind it.
	maxLine = 4096
	// maxOpen bounds the unfinished spans, which are sent again and again.
	maxOpen = 2048
	// refillTime is how long a host takes to earn Options.Spans again.
	refillTime = 2 * time.Minute
)

// Serve is the tracer that package agent describes. It finishes the recording before it returns.
func Serve(in io.Reader, out io.Writer, recording Recording, o Options) error {
	first, _ := recording.Cut()
	if first.Unprobed > 0 {
		recording = withPhasePipe(recording, o.Pipe, o.Origin)
	}
	s := newSender(out, o)
	s.send(first, 0, false)

	requests := readRequests(in)
	due := time.NewTimer(reportInterval)
	defer due.Stop()
	report := func() {
		r, open := recording.Cut()
		s.send(r, open, false)
		due.Reset(max(reportInterval, flowPause*time.Duration(len(r.Flows))))
	}
	for s.err == nil {
		select {
		case <-due.C:
			report()
		case r, more := <-requests:
			if !more {
				s.send(recording.Finish(), 0, true)
				return s.err
			}
			batch := []request{r}
			for len(requests) > 0 {
				batch = append(batch, <-requests)
			}
			var pids []int
			for _, r := range batch {
				if pids = append(pids, r.pid); r.attempt > s.attempt {
					report() // whoever has been seen so far is of the old attempt
					s.attempt = r.attempt
					clear(s.spent)
				}
			}
			recording.Follow(pids...)
			for _, pid := range pids {
				_, s.err = fmt.Fprintln(out, "following", pid)
			}
		}
	}
	recording.Finish()
	return s.err
}

type request struct{ attempt, pid int }

func readRequests(in io.Reader) <-chan request {
	requests := make(chan request, 4096)
	go func() {
		defer close(requests)
		for lines := bufio.NewScanner(in); lines.Scan(); {
			var r request
			if _, err := fmt.Sscan(lines.Text(), &r.attempt, &r.pid); err == nil {
				requests <- r
			}
		}
	}()
	return requests
}

// A sender remembers what it has sent.
type sender struct {
	Options
	out     io.Writer
	err     error
	attempt int

	names, sources, notes int
	processes             []tracereport.Process
	flows                 map[[3]int]uint64        // the calls of each
	sampled               map[string]time.Duration // each link's latest sample
	until                 time.Duration

	spent    map[tracereport.Layer]float64
	withheld uint64
}

func newSender(out io.Writer, o Options) *sender {
	return &sender{Options: o, out: out, flows: map[[3]int]uint64{}, sampled: map[string]time.Duration{}, spent: map[tracereport.Layer]float64{}}
}

func (s *sender) write(p piece) {
	if p.Version, p.Origin = version, s.Origin; s.err == nil {
		s.err = json.NewEncoder(s.out).Encode(p)
	}
}

func (s *sender) send(r tracereport.Record, open int, last bool) {
	ended := len(r.Spans) - open
	st := &state{
		Probed: r.Unprobed == 0, Names: r.Names[s.names:], Processes: s.changed(r.Processes), Open: someOpen(&r, r.Spans[ended:]),
		Sources: r.Sources[s.sources:], Notes: r.Notes[s.notes:], Dropped: r.Dropped, RoCE: r.RoCE, Tracepoints: r.Tracepoints,
	}
	s.names, s.sources, s.notes = len(r.Names), len(r.Sources), len(r.Notes)
	for _, l := range r.Links {
		latest, known := s.sampled[l.Name]
		if len(l.Samples) > 0 {
			s.sampled[l.Name] = l.Samples[len(l.Samples)-1].At
		}
		l.Samples = slices.DeleteFunc(slices.Clone(l.Samples), func(sample tracereport.Sample) bool { return known && sample.At <= latest })
		st.Links = append(st.Links, l)
	}
	spans := s.ration(&r, ended)
	st.Dropped.Spans += s.withheld
	flows := slices.DeleteFunc(r.Flows, func(f tracereport.Flow) bool {
		key := [3]int{f.Process, f.Name, f.Target}
		same := s.flows[key] == f.Calls
		s.flows[key] = f.Calls
		return same && !last // its bytes may have been read a moment before its calls
	})

	s.until = max(r.Duration, 1)
	if len(flows)+len(spans) <= maxLine {
		s.write(piece{State: st, Flows: flows, Spans: spans, Until: s.until, Last: last})
		return
	}
	s.write(piece{State: st})
	for some := range slices.Chunk(flows, maxLine) {
		s.write(piece{Flows: some})
	}
	for some := range slices.Chunk(spans, maxLine) {
		s.write(piece{Spans: some})
	}
	s.write(piece{Until: s.until, Last: last})
}

// changed gives each process its attempt, and returns those that are not as last sent.
func (s *sender) changed(processes []tracereport.Process) map[int]tracereport.Process {
	changed := map[int]tracereport.Process{}
	for i, p := range processes {
		if i == len(s.processes) {
			s.processes = append(s.processes, tracereport.Process{Attempt: s.attempt})
		}
		if !p.Untraced { // the pipe tells the attempt itself
			p.Attempt = s.processes[i].Attempt
		}
		if p != s.processes[i] {
			s.processes[i], changed[i] = p, p
		}
	}
	return changed
}

// someOpen prefers phases, and then the latest.
func someOpen(r *tracereport.Record, open []tracereport.Span) []tracereport.Span {
	var phases, others []tracereport.Span
	for _, span := range open {
		if r.Names[span.Name].Layer == tracereport.Phases {
			phases = append(phases, span)
		} else {
			others = append(others, span)
		}
	}
	all := append(others, phases...)
	return all[max(len(all)-maxOpen, 0):]
}

// ration returns those of the first ended spans that may be sent. A host that
// makes spans without pause must not flood the supervisor, but a recovery must
// not find the ration used up: so each begins with a full one.
func (s *sender) ration(r *tracereport.Record, ended int) []tracereport.Span {
	recovering := func(span tracereport.Span) bool {
		name := r.Names[span.Name]
		return name.Layer == tracereport.Phases && (name.Text == phase.Recover.String() || name.Text == phase.Restore.String())
	}
	earned := float64(s.Spans) * float64(r.Duration-s.until) / float64(refillTime)
	for layer, spent := range s.spent {
		s.spent[layer] = max(spent-earned, 0)
	}
	if slices.ContainsFunc(r.Spans[:ended], recovering) {
		clear(s.spent)
	}
	var sent []tracereport.Span
	for _, span := range r.Spans[:ended] {
		if layer := r.Names[span.Name].Layer; s.spent[layer]+1 <= float64(s.Spans) || recovering(span) {
			s.spent[layer]++
			sent = append(sent, span)
		} else {
			s.withheld++
		}
	}
	return sent
}
