package jobtrace

import (
	"bytes"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/launch/agent"
	"github.com/rmastore/rmastore/internal/tracereport"
)

const sec = time.Second

// A host sends cuts of one rank to a collector, as its tracer and agent would.
type host struct {
	*sender
	r tracereport.Record
}

type writerFunc func([]byte)

func (w writerFunc) Write(line []byte) (int, error) { w(bytes.Clone(line)); return len(line), nil }

// The names of a host.
const (
	get int32 = iota
	recovery
)

// newHost returns one whose tracer started with the collector, when its clock read origin.
func newHost(c *Collector, name string, rank int, origin time.Duration, spans int) *host {
	take, clock := c.Open(name, false), agent.Clock{Zero: c.record.Start.Add(-origin), Error: 7}
	h := &host{sender: newSender(writerFunc(func(line []byte) { take(agent.Piece{Data: line, Clock: clock}) }), Options{Origin: origin, Spans: spans})}
	h.r.Names = []tracereport.Name{{Layer: tracereport.MPI, Text: "MPI_Get", Op: tracereport.Get}, {Layer: tracereport.Phases, Text: "recover"}}
	h.r.Processes = []tracereport.Process{{PID: 10, Rank: rank}}
	h.r.Flows, h.r.Links = []tracereport.Flow{{Target: 1 - rank}}, []tracereport.Link{{Name: "eth0"}}
	return h
}

// report sends gets that were made just now, after the other spans.
func (h *host) report(at time.Duration, gets int, last bool, spans ...tracereport.Span) {
	h.r.Duration = at
	h.r.Flows[0].Calls += uint64(gets)
	h.r.Links[0].Samples = append(h.r.Links[0].Samples, tracereport.Sample{At: at})
	r := h.r
	r.Flows = slices.Clone(r.Flows)
	r.Spans = slices.Concat(spans, slices.Repeat([]tracereport.Span{{Name: get, Start: at, Duration: 1}}, gets))
	r.Spans = append(r.Spans, tracereport.Span{Name: get, Start: at, Duration: tracereport.NoEnd})
	h.send(r, 1, last)
}

func newJob() (*Collector, launch.Attempt) {
	c := NewCollector("job", nil)
	c.record.Start = time.Now().Add(-time.Hour)
	at := c.record.Start.Add
	a := launch.Attempt{Launched: at(1), Ranks: []launch.RankHistory{{Host: "a", Started: at(2)}, {Host: "b", Started: at(3)}}}
	c.Note(a)
	return c, a
}

func TestALostHostLeavesWhatItHadSent(t *testing.T) {
	c, attempt := newJob()
	a, b := newHost(c, "a", 0, 5*time.Hour, 1e6), newHost(c, "b", 1, time.Minute, 1e6)
	for _, h := range []*host{a, b} {
		h.report(sec, 2, false)
		h.report(2*sec, 3*maxLine, false)
	}
	a.r.Processes[0].End, a.r.Processes[0].Signal = 4*sec, "SIGKILL"
	a.report(5*sec, 1, true)
	at := c.record.Start.Add
	attempt.Noticed, attempt.Cause, attempt.Lost = at(3*sec), "host b was lost", map[string]time.Time{"b": at(2100 * time.Millisecond)}
	c.Note(attempt)

	r := c.Record()
	s := tracereport.Summarize(r)
	each := uint64(2 + 3*maxLine)
	if s.MPI.Ranks[0].GetCalls != each+1 || s.MPI.Ranks[1].GetCalls != each || len(r.Spans) != int(2*each+1+2) || *s.WholeJob {
		t.Errorf("%+v, with %d spans", s.MPI.Ranks, len(r.Spans))
	}
	if want := []tracereport.Host{{Node: "a", Probed: true, ClockError: 7}, {Node: "b", Probed: true, Until: 2 * sec, ClockError: 7}}; !slices.Equal(r.Hosts, want) {
		t.Errorf("hosts %+v", r.Hosts)
	}
	// The rank that the supervisor killed did not die.
	if p := r.Processes; p[0].Fate != tracereport.Stopped || p[0].Signal != "" || p[1].Fate != tracereport.Lost || len(r.Attempts[0].Deaths) != 1 {
		t.Errorf("%+v, %+v", p, r.Attempts)
	}
	for _, span := range r.Spans {
		if span.Start != sec && span.Start != 2*sec && span.Start != 5*sec {
			t.Fatalf("%+v is not on the collector's clock", span)
		}
	}
	if len(r.Links[0].Samples) != 3 || r.Links[1].Samples[1].At != 2*sec {
		t.Errorf("links %+v", r.Links)
	}
}

func TestARecoveryAfterAFloodIsKept(t *testing.T) {
	c, attempt := newJob()
	c.held = 200
	a := newHost(c, "a", 0, 0, 100)
	flood := func(from, to time.Duration) {
		for at := from; at < to; at += 10 * sec {
			a.report(at, 1000, false)
			c.thinning.Wait()
		}
	}
	flood(sec, 20*time.Minute)
	const death = 20 * time.Minute
	a.report(death+sec, 90, false, tracereport.Span{Name: recovery, Start: death, Duration: 2 * sec})
	attempt.Ranks[1].Ended, attempt.Ranks[1].Fate = c.record.Start.Add(death), launch.Fate{Known: true, Signal: syscall.SIGKILL}
	c.Note(attempt)
	flood(death+10*sec, 50*time.Minute)

	r := c.Record()
	s, kept := tracereport.Summarize(r), 0
	for _, span := range r.Spans {
		if span.Start == death+sec {
			kept++
		}
	}
	// Beside the gets there is the phase, and a get that is still open.
	if kept != 90 || len(s.Recoveries) != 1 || len(r.Spans) > 2*c.held+20 || uint64(len(r.Spans)-2)+r.Dropped.Spans != s.MPI.GetCalls {
		t.Errorf("%d gets of the recovery are kept; %d spans, %d dropped, %d calls", kept, len(r.Spans), r.Dropped.Spans, s.MPI.GetCalls)
	}
}

func TestABadTracerCostsOnlyItsHost(t *testing.T) {
	for line, want := range map[string]string{
		`{"version":9}`:                                   "speaks version 9",
		`{"version":1,"spans":[[0,0,0,0,0,0]]}`:           "damaged",
		`{"version":1,"flows":[{"process":-1}]}`:          "damaged",
		`{"version":1,"state":{"processes":{"4":{}}}}`:    "damaged",
		`{"version":1,"state":{"open":[[3,0,0,0,-1,0]]}}`: "damaged",
		`{"version":"one"}`:                               "cannot unmarshal",
	} {
		c, _ := newJob()
		newHost(c, "a", 0, 0, 10).report(sec, 1, true)
		c.Open("b", false)(agent.Piece{Data: []byte(line)})
		said, s := strings.Join(c.Warnings(), "\n"), tracereport.Summarize(c.Record())
		if !strings.HasPrefix(said, "trace on b: ") || !strings.Contains(said, want) || !slices.Equal(s.Gaps, []string{"rank 1 of 2 was not traced"}) {
			t.Errorf("%s: said %q, with gaps %q", line, said, s.Gaps)
		}
	}
}
