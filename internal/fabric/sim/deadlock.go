package sim

import (
	"fmt"
	"strings"

	"github.com/rmastore/rmastore/internal/fabric"
)

// A wait is what a blocked process is waiting for.
type wait struct {
	awaited     func() []*Process // nil if it is no rank
	cancellable bool
}

// A Deadlock is a job in which no rank can go on.
type Deadlock struct {
	// Waits has an entry for each rank that has neither died nor returned.
	Waits []Wait
}

// A Wait is what one rank of a [Deadlock] is stuck in.
type Wait struct {
	Rank fabric.WorldRank
	// Call is its last step.
	Call string
	// Polling says that it keeps looking for something, and is not blocked.
	Polling bool
	// Cancellable says that the end of its context would free it.
	Cancellable bool
	// Living, Dead and Returned are the ranks that it waits for.
	Living, Dead, Returned []fabric.WorldRank
}

func (d *Deadlock) Error() string {
	var text strings.Builder
	text.WriteString("deadlock:")
	for _, w := range d.Waits {
		verb := "waits"
		if w.Polling {
			verb = "polls"
		}
		fmt.Fprintf(&text, "\n  rank %d %s in %s", w.Rank, verb, w.Call)
		for i, ranks := range [...][]fabric.WorldRank{w.Living, w.Dead, w.Returned} {
			if len(ranks) > 0 {
				fmt.Fprintf(&text, ", for %sranks %v", [...]string{"", "dead ", "finished "}[i], ranks)
			}
		}
	}
	return text.String()
}

func (j *job) deadlock() *Deadlock {
	var d Deadlock
	for _, p := range j.processes {
		if p.Gone() {
			continue
		}
		w := Wait{Rank: p.rank, Call: p.call, Polling: p.polls > 0 && p.wait.awaited == nil, Cancellable: p.wait.cancellable}
		var awaited []*Process
		if p.wait.awaited != nil {
			awaited = p.wait.awaited()
		} else if p.polled != nil {
			awaited = p.polled()
		}
		for _, other := range awaited {
			switch {
			case other.dead:
				w.Dead = append(w.Dead, other.rank)
			case other.returned:
				w.Returned = append(w.Returned, other.rank)
			default:
				w.Living = append(w.Living, other.rank)
			}
		}
		d.Waits = append(d.Waits, w)
	}
	return &d
}
