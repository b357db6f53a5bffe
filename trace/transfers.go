package trace

import (
	"slices"
	"time"
)

// transfers are those of one process that no call has completed yet. Where the
// call that did cannot be told, a transfer is closed without an end.
type transfers struct {
	byWindow  map[uint64]map[int32][]*span // and by target, oldest first
	latest    map[uint32]*span             // by thread, until its call returns
	byRequest map[uint64]*span
	shared    map[uint64]*sharedRequest
}

// A sharedRequest is the handle that MPI gives to every transfer that is complete
// when its call returns. Only where the program keeps it tells them apart.
type sharedRequest struct {
	bySlot map[uint64][]finished
	count  int
	// Of the wait in progress: completions that were in no transfer's own slot.
	strays int
}

type finished struct {
	*span
	returned time.Duration
}

func newTransfers() transfers {
	return transfers{
		byWindow: map[uint64]map[int32][]*span{}, latest: map[uint32]*span{},
		byRequest: map[uint64]*span{}, shared: map[uint64]*sharedRequest{},
	}
}

func (t *transfers) giveUp() {
	for _, targets := range t.byWindow {
		for _, spans := range targets {
			for _, s := range spans {
				s.closed = true
			}
		}
	}
	*t = newTransfers()
}

// settle ends s at a call's return, unless that call failed.
func settle(s *span, e jobEvent, now time.Duration) {
	if e.Flags&jobFlagFLAG_FAILED == 0 {
		s.end(now)
	}
	s.closed = true
}

func (t *transfers) begin(s *span, e jobEvent) {
	t.latest[e.Thread] = s
	if e.Target < 0 { // MPI_PROC_NULL
		s.end(s.Start)
	}
	if s.closed = s.closed || e.Flags&jobFlagFLAG_UNTIMED != 0; s.closed {
		return
	}
	if t.byWindow[e.Object] == nil {
		t.byWindow[e.Object] = map[int32][]*span{}
	}
	spans := t.byWindow[e.Object][e.Target]
	if len(spans) == cap(spans) { // a program that only waits never has them removed otherwise
		spans = slices.DeleteFunc(spans, func(s *span) bool { return s.closed })
		spans = slices.Grow(spans, len(spans))
	}
	t.byWindow[e.Object][e.Target] = append(spans, s)
}

// returned learns a transfer's request.
func (t *transfers) returned(e jobEvent, now time.Duration) {
	s := t.latest[e.Thread]
	delete(t.latest, e.Thread)
	switch {
	case s == nil:
	case e.Flags&jobFlagFLAG_FAILED != 0:
		s.closed = true
	case e.Flags&jobFlagFLAG_SHARED != 0:
		r := t.shared[e.Object]
		if r == nil {
			r = &sharedRequest{bySlot: map[uint64][]finished{}}
			t.shared[e.Object] = r
		}
		r.bySlot[e.Slot] = append(r.bySlot[e.Slot], finished{s, now})
		if r.count++; r.count > maxSpans {
			r.endAll(func(f finished) { f.end(f.returned) })
		}
	default:
		if earlier := t.byRequest[e.Object]; earlier != nil {
			earlier.closed = true // so it was completed unseen
		}
		t.byRequest[e.Object] = s
	}
}

// done takes a request that a wait or test call completed, or the end of that call.
// Most are of sends and receives.
func (t *transfers) done(e jobEvent, now time.Duration) {
	if e.Kind == jobKindKIND_DONE {
		if s := t.byRequest[e.Object]; s != nil {
			delete(t.byRequest, e.Object)
			settle(s, e, now)
		} else if r := t.shared[e.Object]; r != nil {
			r.done(e, now)
		}
	}
	if e.Flags&jobFlagFLAG_MORE != 0 {
		return
	}
	for _, r := range t.shared {
		// The program has moved the requests. If it waited for only some, which is
		// anyone's guess; but each transfer was complete when its own call returned.
		if r.strays >= r.count {
			r.endAll(func(f finished) { f.end(now) })
		} else if r.strays > 0 {
			r.endAll(func(f finished) { f.end(f.returned) })
		}
		r.strays = 0
	}
}

func (r *sharedRequest) done(e jobEvent, now time.Duration) {
	if there := r.bySlot[e.Slot]; len(there) == 1 {
		there[0].end(now)
		delete(r.bySlot, e.Slot)
		r.count--
	} else {
		r.strays++
	}
}

func (r *sharedRequest) endAll(end func(finished)) {
	if r.count == 0 {
		return
	}
	for _, list := range r.bySlot {
		for _, f := range list {
			end(f)
		}
	}
	r.bySlot, r.count = map[uint64][]finished{}, 0
}

// freed leaves a transfer to its flush, and the handle to whatever gets it next.
func (t *transfers) freed(e jobEvent) {
	delete(t.byRequest, e.Object)
	if r := t.shared[e.Object]; r != nil {
		if there := r.bySlot[e.Slot]; len(there) == 1 {
			delete(r.bySlot, e.Slot)
			r.count--
		} else {
			r.endAll(func(f finished) { f.end(f.returned) })
		}
	}
}

// synced ends what was issued to the target, or to all if that is negative, before
// a synchronising call began.
func (t *transfers) synced(e jobEvent, began, now time.Duration) {
	targets := t.byWindow[e.Object]
	settleTarget := func(target int32) {
		left := slices.DeleteFunc(targets[target], func(s *span) bool {
			if s.Start <= began {
				settle(s, e, now)
			}
			return s.closed
		})
		if len(left) == 0 {
			delete(targets, target)
		} else {
			targets[target] = left
		}
	}
	if e.Target >= 0 {
		settleTarget(e.Target)
		return
	}
	for target := range targets {
		settleTarget(target)
	}
}
