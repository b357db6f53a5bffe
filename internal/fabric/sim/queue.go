package sim

import "time"

// An event calls do, or else resumes a process that has not run since it was queued.
type event struct {
	at      time.Duration
	order   uint64
	do      func()
	process *Process
	turn    uint64
}

func (e *event) before(o *event) bool { return e.at < o.at || e.at == o.at && e.order < o.order }

// A queue is a binary heap of events. container/heap would allocate for each.
type queue struct {
	heap   []event
	pushed uint64
}

func (q *queue) push(e event) {
	q.pushed++
	e.order = q.pushed
	i := len(q.heap)
	q.heap = append(q.heap, e)
	for ; i > 0 && e.before(&q.heap[(i-1)/2]); i = (i - 1) / 2 {
		q.heap[i] = q.heap[(i-1)/2]
	}
	q.heap[i] = e
}

func (q *queue) pop() event {
	last := len(q.heap) - 1
	first, e := q.heap[0], q.heap[last]
	i := 0
	for child := 1; child < last; i, child = child, 2*child+1 {
		if child+1 < last && q.heap[child+1].before(&q.heap[child]) {
			child++
		}
		if !q.heap[child].before(&e) {
			break
		}
		q.heap[i] = q.heap[child]
	}
	q.heap[i] = e
	q.heap = q.heap[:last]
	return first
}
