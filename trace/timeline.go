package trace

import (
	"bytes"
	"slices"
	"time"

	"github.com/rmastore/rmastore/internal/tracereport"
)

const (
	// maxSpans bounds each layer of the timeline, and with it the tracer's memory
	// and the size of a report. Totals do not depend on it.
	maxSpans = 250_000
	// maxNames bounds the distinct phases of a program that makes names up.
	maxNames = 4096
)

// A timeline turns events into spans: it pairs each transfer with the call that
// completed it, and each phase's begin with its end.
type timeline struct {
	start   clock
	names   []tracereport.Name // the functions, then the phases
	spans   []tracereport.Span // with process ids, not yet indexes
	omitted uint64

	kept      map[tracereport.Layer]int
	phaseName map[string]int32
	// What is unfinished, as indexes into spans, oldest first.
	byWindow  map[handle][]transfer
	byRequest map[handle][]pendingRequest
	bySlot    map[handle]int // transfers whose request has not been read yet
	phases    map[handle][]openPhase
}

// A handle is an MPI handle, an address or a name's index, in one process.
type handle struct {
	process uint32
	value   uint64
}

type transfer struct {
	span   int
	target int32
}

type pendingRequest struct {
	span int
	slot uint64
}

type openPhase struct {
	span   int
	thread uint32
}

func newTimeline(start clock) *timeline {
	t := &timeline{
		start: start, kept: map[tracereport.Layer]int{}, phaseName: map[string]int32{},
		byWindow: map[handle][]transfer{}, byRequest: map[handle][]pendingRequest{},
		bySlot: map[handle]int{}, phases: map[handle][]openPhase{},
	}
	for _, f := range functions {
		t.names = append(t.names, f.name())
	}
	return t
}

func (t *timeline) add(e jobEvent) {
	object, slot, now := handle{e.Process, e.Object}, handle{e.Process, e.Slot}, t.start.since(e.TimeNs)
	switch e.Kind {
	case jobKindKIND_TRANSFER:
		span, ok := t.open(e, int32(e.Call), e.Bytes)
		if !ok {
			return
		}
		if e.Target < 0 { // MPI_PROC_NULL
			t.end(span, now)
			return
		}
		t.byWindow[object] = append(t.byWindow[object], transfer{span, e.Target})
		if e.Slot != 0 {
			t.bySlot[slot] = span
		}
	case jobKindKIND_TRANSPORT:
		if span, ok := t.open(e, int32(e.Call), e.Bytes); ok {
			t.end(span, now)
		}
	case jobKindKIND_REQUEST:
		if span, ok := t.bySlot[slot]; ok {
			delete(t.bySlot, slot)
			t.byRequest[object] = append(t.byRequest[object], pendingRequest{span, e.Slot})
		}
	case jobKindKIND_DONE:
		t.requestDone(object, slot, now)
	case jobKindKIND_SYNCED:
		t.synced(object, e.Target, t.start.since(e.Slot), now)
	case jobKindKIND_BEGIN, jobKindKIND_END:
		t.mark(e, now)
	}
}

func (t *timeline) open(e jobEvent, name int32, size uint64) (span int, ok bool) {
	layer := t.names[name].Layer
	if t.kept[layer] == maxSpans {
		t.omitted++
		return 0, false
	}
	t.kept[layer]++
	t.spans = append(t.spans, tracereport.Span{
		Process: int32(e.Process), Name: name, Target: e.Peer,
		Start: t.start.since(e.TimeNs), Duration: tracereport.NoEnd, Bytes: int64(size),
	})
	return len(t.spans) - 1, true
}

// end keeps the first end: a request and a flush may both vouch for a transfer.
func (t *timeline) end(span int, now time.Duration) {
	if s := &t.spans[span]; s.Duration == tracereport.NoEnd {
		s.Duration = max(now-s.Start, 0)
	}
}

// requestDone goes by the handle, since a program may copy it elsewhere, and
// then by the slot, since Open MPI gives all finished transfers the same handle.
func (t *timeline) requestDone(request, slot handle, now time.Duration) {
	// Another thread may wait before the issuing one has met its next probe.
	if span, ok := t.bySlot[slot]; ok {
		delete(t.bySlot, slot)
		t.end(span, now)
		return
	}
	pending := t.byRequest[request]
	if len(pending) == 0 {
		return // a send or a receive
	}
	const searchLimit = 1024
	i := max(slices.IndexFunc(pending[:min(len(pending), searchLimit)], func(r pendingRequest) bool { return r.slot == slot.value }), 0)
	t.end(pending[i].span, now)
	copy(pending[1:], pending[:i])
	if t.byRequest[request] = pending[1:]; len(pending) == 1 {
		delete(t.byRequest, request)
	}
}

// synced ends what was issued to target, or to all if that is negative, before
// a synchronising call began.
func (t *timeline) synced(window handle, target int32, began, now time.Duration) {
	t.byWindow[window] = slices.DeleteFunc(t.byWindow[window], func(p transfer) bool {
		if t.spans[p.span].Start <= began && (target < 0 || target == p.target) {
			t.end(p.span, now)
		}
		return t.spans[p.span].Duration != tracereport.NoEnd
	})
}

func (t *timeline) mark(e jobEvent, now time.Duration) {
	raw := order.AppendUint64(order.AppendUint64(order.AppendUint64(make([]byte, 0, 24), e.Object), e.Slot), e.Bytes)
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
	key := handle{e.Process, uint64(name)}
	open := t.phases[key]
	if e.Kind == jobKindKIND_BEGIN {
		if span, ok := t.open(e, name, 0); ok {
			t.phases[key] = append(open, openPhase{span, e.Thread})
		}
		return
	}
	if len(open) == 0 {
		return // it began before the trace did
	}
	// The same thread's latest, unless a goroutine has moved between threads.
	match := len(open) - 1
	for i, p := range open {
		if p.thread == e.Thread {
			match = i
		}
	}
	t.end(open[match].span, now)
	t.phases[key] = slices.Delete(open, match, match+1)
}
