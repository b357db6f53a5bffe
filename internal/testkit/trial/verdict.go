package trial

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"time"
)

// An Outcome is how a run ended. The first two are right.
type Outcome int

// The outcomes, from best to worst.
const (
	Finished Outcome = iota
	// Reported is a loss of data that could not be avoided, and was told.
	Reported
	// GaveUp is a job that ended with an error although it could have gone on.
	GaveUp
	LeftBehind
	Crashed
	Hung
	WrongResult
	Outcomes // how many there are
)

func (o Outcome) String() string {
	return [Outcomes]string{"finished", "loss correctly reported", "gave up", "left something behind", "crashed", "hung", "wrong"}[o]
}

// goCrash matches the last words of the Go runtime, in the command or in the library.
var goCrash = regexp.MustCompile(`(?m)^(panic: |fatal error: |SIG[A-Z]+: |goroutine \d+ .*\]:$)`)

// GoCrashed reports whether output shows a crash of Go code.
func GoCrashed(output string) bool { return goCrash.MatchString(output) }

// Verdict waits for the command to end, and judges all that has happened.
// Processes and files get up to grace to go away.
func (j *Job) Verdict(grace time.Duration) (_ Outcome, why string) {
	status := j.Wait()
	spills := slices.ContainsFunc(j.Settings, func(s string) bool { return strings.HasPrefix(s, "spill=") })
	outcome, why := record{j.Events(), j.losses, j.Replicas, j.stripes(), spills, status, j.Output()}.judge()
	switch {
	case outcome == WrongResult:
	case j.ctx.Err() != nil && status == -1:
		return Hung, "the command did not end in time"
	case outcome < LeftBehind:
		if left := j.Cluster.Leftovers(grace); left != nil {
			return LeftBehind, strings.Join(left, "\n")
		}
	}
	return outcome, why
}

// A record is what a verdict rests on.
type record struct {
	events   Events
	losses   []loss
	replicas int
	stripes  stripes
	spills   bool
	status   int
	output   string
}

func (r record) judge() (Outcome, string) {
	outcome := Finished
	for i, e := range r.events {
		before := r.events[:i].Where(func(old Event) bool { return old.Attempt < e.Attempt })
		switch how, why := r.judgeEvent(e, before); how {
		case WrongResult:
			return how, fmt.Sprintf("attempt %d, rank %d: %s", e.Attempt, e.Rank, why)
		case Reported:
			outcome = how
		}
	}
	last := r.events.Since(r.events.Last().Attempt)
	switch checked := last.Of(Checked); {
	case GoCrashed(r.output):
		return Crashed, "Go code crashed"
	case r.status == 0 && len(last.Of(Lost)) > 0:
		return WrongResult, "status 0 after a loss"
	case r.status == 0 && len(checked) == 0:
		return WrongResult, "status 0, but the program did not reach its end"
	case r.status != 0 && len(last.Of(Lost)) == 0:
		return GaveUp, fmt.Sprintf("status %d %s", r.status, last.Of(Failed).Last().Note)
	}
	return outcome, ""
}

// judgeEvent compares the start of an attempt with how far the earlier ones got.
func (r record) judgeEvent(e Event, before Events) (Outcome, string) {
	// An attempt goes on from where it began, which may be before an earlier one's end.
	saved := before.Where(func(old Event) bool { return old.Kind == Committed || old.Kind == Restored || old.Kind == Fresh })
	step := 0
	for _, old := range saved.Since(saved.Last().Attempt) {
		step = max(step, old.Step)
	}
	switch {
	case e.Kind == Wrong:
		return WrongResult, e.Note
	case e.Kind == Loaded && e.Note != "0" && !r.spills:
		return WrongResult, e.Note + " bytes came from disk"
	case e.Kind == Restored && e.Step > step+1: // a submit may commit and not return
		return WrongResult, fmt.Sprintf("restored step %d, but only step %d was reached", e.Step, step)
	case e.Kind != Lost && (e.Kind != Fresh && e.Kind != Restored || e.Step >= step):
		return Finished, ""
	}
	// It is behind, or cannot go on.
	switch {
	case len(before.Of(Checked)) > 0 && e.Kind != Restored:
		// Closing the store gives the copies up.
		if e.Kind == Fresh {
			return Finished, ""
		}
	case !r.mayBeLost(before, e.Time):
		return WrongResult, fmt.Sprintf("%s at step %d, although step %d could be had from living hosts: %s", e.Kind, e.Step, step, e.Note)
	case r.stripes.parity.K > 0 && strings.HasPrefix(e.Note, "restore: ") && !listsRightly(e.Note, r.lossLists(before, e.Time)):
		return WrongResult, "the wrong blocks are listed as lost: " + e.Note
	case e.Kind != Lost && e.Note == "":
		return WrongResult, fmt.Sprintf("went back from step %d to %d without a word", step, e.Step)
	}
	return Reported, ""
}

// mayBeLost reports whether, at that time, as many hosts of the attempt that
// last committed were lost as its blocks had copies on, or with parity, more
// of some stripe than it could spare.
func (r record) mayBeLost(before Events, at time.Time) bool {
	if r.stripes.parity.K > 0 {
		return len(r.lossLists(before, at)) > 0
	}
	attempt := before.Of(Committed).Last().Attempt
	started := before.Of(Started).Where(func(e Event) bool { return e.Attempt == attempt })
	holders, gone := started.Hosts(), 0
	for _, l := range r.losses {
		if l.at.Before(at) && slices.Contains(holders, l.host) {
			gone++
		}
	}
	return gone > 0 && gone >= min(r.replicas, len(holders))
}
