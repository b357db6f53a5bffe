package trace

import (
	"bytes"
	"cmp"
	"slices"
	"sync"
	"time"

	"github.com/rmastore/rmastore/internal/tracereport"
)

const (
	// maxSpans bounds what the timeline holds of each layer, and with it the tracer's
	// memory and the size of a report. Totals do not depend on it.
	maxSpans = 250_000
	// maxNames bounds the distinct phases of a program that makes names up.
	maxNames = 4096
)

// A timeline turns events into spans: it pairs each transfer with the call that
// completed it, and each phase's begin with its end.
type timeline struct {
	start clock

	mu        sync.Mutex
	names     []tracereport.Name // the functions, then the phases
	phaseName map[string]int32
	spans     []*span // those not yet handed over
	held      map[tracereport.Layer]int
	omitted   uint64
	processes map[uint32]*unfinished
}

// A span has a process id for its Process.
type span struct {
	tracereport.Span
	closed bool // its end is known, or never will be
}

// end keeps the first end: a request and a flush may both vouch for a transfer.
func (s *span) end(now time.Duration) {
	if !s.closed {
		s.closed, s.Duration = true, max(now-s.Start, 0)
	}
}

// unfinished is what one process has begun.
type unfinished struct {
	gaps      uint32
	phases    map[int32][]openPhase // by name, oldest first
	transfers transfers
}

type openPhase struct {
	*span
	thread uint32
}

func newTimeline(start clock) *timeline {
	t := &timeline{
		start: start, held: map[tracereport.Layer]int{}, phaseName: map[string]int32{}, processes: map[uint32]*unfinished{},
	}
	for _, f := range functions {
		t.names = append(t.names, f.name())
	}
	return t
}

func (t *timeline) add(e jobEvent) {
	t.mu.Lock()
	defer t.mu.Unlock()
	p, now := t.processes[e.Process], t.start.since(e.TimeNs)
	if p == nil || e.Gaps > p.gaps {
		p.giveUp() // what was lost may have been their ends
		p = &unfinished{gaps: e.Gaps, phases: map[int32][]openPhase{}, transfers: newTransfers()}
		t.processes[e.Process] = p
	}
	switch e.Kind {
	case jobKindKIND_TRANSPORT:
		t.open(e, int32(e.Call), e.Bytes).end(now)
	case jobKindKIND_READ:
		t.open(e, int32(e.Call), e.Bytes).end(now + time.Duration(e.Slot))
	case jobKindKIND_BEGIN, jobKindKIND_END:
		t.mark(p, e, now)
	case jobKindKIND_TRANSFER:
		p.transfers.begin(t.open(e, int32(e.Call), e.Bytes), e)
	case jobKindKIND_REQUEST:
		p.transfers.returned(e, now)
	case jobKindKIND_DONE, jobKindKIND_WAITED:
		p.transfers.done(e, now)
	case jobKindKIND_FREED:
		p.transfers.freed(e)
	case jobKindKIND_SYNCED:
		p.transfers.synced(e, t.start.since(e.Slot), now)
	case jobKindKIND_DOUBT:
		p.transfers.giveUp()
	}
}

func (p *unfinished) giveUp() {
	if p == nil {
		return
	}
	p.transfers.giveUp()
	for _, open := range p.phases {
		for _, phase := range open {
			phase.closed = true
		}
	}
}

// open returns a closed span if the timeline is full.
func (t *timeline) open(e jobEvent, name int32, size int64) *span {
	s := &span{Span: tracereport.Span{
		Process: int32(e.Process), Name: name, Target: e.Peer,
		Start: t.start.since(e.TimeNs), Duration: tracereport.NoEnd, Bytes: size,
	}}
	if layer := t.names[name].Layer; t.held[layer] < maxSpans {
		t.held[layer]++
		t.spans = append(t.spans, s)
	} else {
		t.omitted++
		s.closed = true
	}
	return s
}

func (t *timeline) mark(p *unfinished, e jobEvent, now time.Duration) {
	raw := order.AppendUint64(order.AppendUint64(order.AppendUint64(make([]byte, 0, 24), e.Object), e.Slot), uint64(e.Bytes))
	text, _, _ := bytes.Cut(raw, []byte{0})
	name, known := t.phaseName[string(text)]
	if !known {
		if len(t.names) == maxNames {
			t.omitted++
			return
		}
		name = int32(len(t.names))
		t.phaseName[string(text)] = name
		t.names = append(t.names, tracereport.Name{Layer: tracereport.Phases, Text: string(text)})
	}
	open := p.phases[name]
	if e.Kind == jobKindKIND_BEGIN {
		if len(open) < maxSpans {
			p.phases[name] = append(open, openPhase{t.open(e, name, 0), e.Thread})
		} else {
			t.omitted++
		}
		return
	}
	if len(open) == 0 {
		return // it began before the trace did
	}
	// The same thread's latest, unless a goroutine has moved between threads.
	match := len(open) - 1
	for i, phase := range slices.Backward(open) {
		if phase.thread == e.Thread {
			match = i
			break
		}
	}
	open[match].end(now)
	p.phases[name] = slices.Delete(open, match, match+1)
}

// cut hands over the closed spans, in the order of their starts, followed by copies
// of the open ones, and says how many those are.
func (t *timeline) cut(r *tracereport.Record) (open int) {
	t.mu.Lock()
	defer t.mu.Unlock()
	r.Names, r.Dropped.Spans = slices.Clone(t.names), t.omitted
	r.Spans = make([]tracereport.Span, 0, len(t.spans))
	t.spans = slices.DeleteFunc(t.spans, func(s *span) bool {
		if s.closed {
			t.held[t.names[s.Name].Layer]--
			r.Spans = append(r.Spans, s.Span)
		}
		return s.closed
	})
	slices.SortStableFunc(r.Spans, func(a, b tracereport.Span) int { return cmp.Compare(a.Start, b.Start) })
	for _, s := range t.spans {
		r.Spans = append(r.Spans, s.Span)
	}
	return len(t.spans)
}
