package launch

import (
	"time"

	"github.com/rmastore/rmastore/internal/launch/agent"
)

// A Tracer records a job on all its hosts. Its methods are called from several
// goroutines, and must not block.
type Tracer interface {
	// Command returns what the agents run; package agent says what that must do.
	Command(hosts int) []string
	// Open is called for each start of the command, and returns what takes its
	// output. Ranks are not expected on an idle host.
	Open(host string, idle bool) func(agent.Piece)
	// Warnings returns what the user should know, and has not been told yet.
	Warnings() []string
	// Note is called when an attempt is launched, and again whenever more is known.
	Note(Attempt)
}

// An Attempt is the history of one start of a job. A time that has not come is zero.
type Attempt struct {
	Number   int
	Launched time.Time // the launcher was started
	Noticed  time.Time // it became clear that the attempt was over
	Cause    string    // as in [Restarted]; empty if nothing died
	Ranks    []RankHistory
	Lost     map[string]time.Time // when each host that was lost was last heard
}

// A RankHistory is what became of one rank. Its times are when Run heard of it.
type RankHistory struct {
	Host           string // empty if it never started, or did where there is no agent
	Started, Ended time.Time
	Fate           Fate
}

// warnOfTracing prints what is amiss with the tracers.
func (s *supervisor) warnOfTracing() {
	if s.job.Tracer != nil {
		for _, warning := range s.job.Tracer.Warnings() {
			s.say(warning)
		}
	}
}

// noteHistory tells the job's Tracer what is known of the attempt.
func (a *attempt) noteHistory(cause string) {
	if a.job.Tracer == nil || a.launched.IsZero() {
		return
	}
	history := Attempt{Number: a.number, Launched: a.launched, Noticed: a.noticed, Cause: cause, Lost: map[string]time.Time{}}
	for _, r := range a.ledger.snapshot() {
		rank := RankHistory{Started: r.started, Ended: r.ended, Fate: r.fate}
		if r.host != nil {
			rank.Host = r.host.String()
		}
		history.Ranks = append(history.Ranks, rank)
	}
	for m := range a.troubled {
		history.Lost[m.String()] = m.heard
	}
	a.job.Tracer.Note(history)
}
