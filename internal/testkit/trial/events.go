package trial

import (
	"fmt"
	"slices"
	"strings"
	"time"
)

// Kind says what an Event is. They are listed in the order in which they come.
type Kind string

// What the ranks of programs/steps.c tell.
const (
	Started   Kind = "started"   // MPI is up
	Fresh     Kind = "fresh"     // there was nothing to restore; Note has what was skipped
	Holding   Kind = "holding"   // has restored, and waits to load; see [Job.Hold]
	Loaded    Kind = "loaded"    // has its blocks; Note is how many bytes came from disk
	Restored  Kind = "restored"  // all ranks found every byte right
	Committed Kind = "committed" // the submit of Step has returned
	Checked   Kind = "checked"   // all ranks have read the last step back, and will close

	Lost   Kind = "lost"   // the store said that blocks are gone
	Failed Kind = "failed" // any other error from the store
	Wrong  Kind = "wrong"
)

// An Event is one line from one rank.
type Event struct {
	Kind                 Kind
	Attempt, Rank, Ranks int
	Host                 string
	Step                 int
	Time                 time.Time
	Note                 string
}

// Events are in the order in which they were written.
type Events []Event

func parseEvents(text string) (events Events) {
	for line := range strings.Lines(text) {
		var (
			e    Event
			nano int64
		)
		if !strings.HasSuffix(line, "\n") {
			break // still being written
		}
		if _, err := fmt.Sscan(line, &e.Kind, &e.Attempt, &e.Rank, &e.Ranks, &e.Host, &e.Step, &nano); err != nil {
			events = append(events, Event{Kind: Wrong, Note: fmt.Sprintf("cannot read the event %q: %v", line, err)})
			continue
		}
		e.Time, e.Note = time.Unix(0, nano), strings.TrimSpace(strings.SplitN(line, " ", 8)[7])
		events = append(events, e)
	}
	return events
}

// Where returns the events that match.
func (all Events) Where(match func(Event) bool) Events {
	return slices.DeleteFunc(slices.Clone(all), func(e Event) bool { return !match(e) })
}

// Of returns the events of one kind.
func (all Events) Of(kind Kind) Events {
	return all.Where(func(e Event) bool { return e.Kind == kind })
}

// Since returns the events of one attempt and the later ones.
func (all Events) Since(attempt int) Events {
	return all.Where(func(e Event) bool { return e.Attempt >= attempt })
}

// Last returns the last event, or the zero Event.
func (all Events) Last() Event {
	if len(all) == 0 {
		return Event{}
	}
	return all[len(all)-1]
}

// Hosts returns the events' hosts, sorted, each once.
func (all Events) Hosts() (names []string) {
	for _, e := range all {
		names = append(names, e.Host)
	}
	slices.Sort(names)
	return slices.Compact(names)
}

// String gives one line for each run of events that say the same.
func (all Events) String() string {
	var text strings.Builder
	for i, e := range all {
		if i == 0 || e.Kind != all[i-1].Kind || e.Attempt != all[i-1].Attempt || e.Note != all[i-1].Note {
			fmt.Fprintf(&text, "\n%s attempt %d on %d ranks, step %d: %s %s; ranks", e.Time.Format("04:05.000"), e.Attempt, e.Ranks, e.Step, e.Kind, e.Note)
		}
		if i == 0 || e.Kind != Committed || all[i-1].Kind != Committed {
			fmt.Fprintf(&text, " %d@%s", e.Rank, e.Host)
		} else if i == len(all)-1 || all[i+1].Kind != Committed {
			fmt.Fprintf(&text, " and so on to step %d", e.Step)
		}
	}
	return text.String()
}
