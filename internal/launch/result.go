package launch

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/internal/base/words"
)

// Fate is how one rank ended.
type Fate struct {
	// Known is false for a rank that never started, or was ended from outside
	// together with the shell that watched it: by the MPI, by Run, or with its node.
	Known bool
	// Signal is what killed the rank, or 0 if it exited. As in any shell, an exit
	// status of 128 plus a fatal signal's number reads as that signal.
	Signal syscall.Signal
	// ExitCode is the status that the rank exited with, if Signal is 0.
	ExitCode int
}

// OK reports whether the rank exited with status 0.
func (f Fate) OK() bool { return f == Fate{Known: true} }

// Killed reports whether the rank died by SIGKILL, the death that a job may survive.
func (f Fate) Killed() bool { return f.Signal == syscall.SIGKILL }

// failed reports whether the rank is known to have ended in any other way.
func (f Fate) failed() bool { return f.Known && !f.OK() && !f.Killed() }

// String returns a phrase to follow "rank 3".
func (f Fate) String() string {
	switch {
	case !f.Known:
		return "ended with the job"
	case f.Killed():
		return "died by SIGKILL"
	case f.Signal != 0:
		return fmt.Sprintf("died by signal %d (%v)", int(f.Signal), f.Signal)
	}
	return fmt.Sprintf("exited with status %d", f.ExitCode)
}

// Result is how a job ended.
type Result struct {
	Fates []Fate // by rank
	// Document is what a rank passed to [Deliver], or nil. Of several it is the last.
	Document []byte
	// LauncherStatus is mpirun's exit status. It means little.
	LauncherStatus int
	// Cause says why the job failed, where Fates do not: a lost host, say.
	Cause string
	// Restarts lists the job's restarts. All else here is about the last start.
	Restarts []Restarted

	deathIsFatal bool
	firstStatus  int
}

// Restarted describes one restart.
type Restarted struct {
	Attempt int      // 1 for the first
	Cause   string   // what died, such as "rank 3 died by SIGKILL"
	Dead    []int    // the ranks that died, as they were numbered before
	Lost    []string // the hosts that were newly lost
	Ranks   int      // how many were started
	Hosts   []Host   // where, in rank order

	Noticed time.Time     // when Run learned of the death
	Took    time.Duration // from then until all new ranks had been started
}

// Success reports whether at least one rank exited with status 0 and every
// other did too or, unless the job was to end at a death, died by SIGKILL.
func (r Result) Success() bool {
	survivors := len(r.ranks(Fate.OK))
	return survivors > 0 && (survivors == len(r.Fates) || !r.deathIsFatal && survivors+len(r.Killed()) == len(r.Fates))
}

// ExitSaved is the status by which a rank says that the job has saved its state
// and stops on purpose. It is EX_TEMPFAIL.
const ExitSaved = 75

// Saved reports whether a rank exited with [ExitSaved], and none with another
// failure. Saving is collective, so it does not matter how the others were ended.
func (r Result) Saved() bool {
	return slices.ContainsFunc(r.Fates, func(f Fate) bool { return f.ExitCode == ExitSaved }) &&
		!slices.ContainsFunc(r.Fates, func(f Fate) bool { return f.ExitCode != 0 && f.ExitCode != ExitSaved })
}

// Killed lists the ranks that died by SIGKILL.
func (r Result) Killed() []int { return r.ranks(Fate.Killed) }

// ExitCode is 0 on success. Otherwise it is the status of the lowest rank that
// exited with one, or 1. If the job was to end at a death, it is that of the first
// such rank: MPI's native settings make the others fail for its sake.
func (r Result) ExitCode() int {
	if r.Success() {
		return 0
	}
	if r.firstStatus != 0 {
		return r.firstStatus
	}
	for _, fate := range r.Fates {
		if fate.ExitCode != 0 {
			return fate.ExitCode
		}
	}
	return 1
}

// Err is nil on success, and otherwise says in one line what became of the ranks.
func (r Result) Err() error {
	switch {
	case r.Success():
		return nil
	case r.Cause != "":
		return errors.New("the job failed: " + r.Cause)
	case len(r.ranks(func(f Fate) bool { return f.Known })) == 0:
		return fmt.Errorf("the job failed: mpirun ended with status %d before any rank had finished", r.LauncherStatus)
	}
	return errors.New("the job failed: " + r.String())
}

// String groups the ranks by fate: "ranks 0,2-3 exited with status 0; rank 1 died by SIGKILL".
func (r Result) String() string {
	return strings.Join(r.phrases(func(Fate) bool { return true }), "; ")
}

// phrases has one for each fate that matches.
func (r Result) phrases(match func(Fate) bool) []string {
	var phrases []string
	seen := map[Fate]bool{}
	for _, fate := range r.Fates {
		if match(fate) && !seen[fate] {
			seen[fate] = true
			phrases = append(phrases, words.Ranks(r.ranks(func(f Fate) bool { return f == fate }))+" "+fate.String())
		}
	}
	return phrases
}

func (r Result) ranks(match func(Fate) bool) []int {
	var ranks []int
	for rank, fate := range r.Fates {
		if match(fate) {
			ranks = append(ranks, rank)
		}
	}
	return ranks
}
