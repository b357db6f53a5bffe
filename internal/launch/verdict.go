package launch

import (
	"fmt"
	"os"
	"slices"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/internal/launch/agent"
)

// verdict says what befell an attempt that did not succeed.
type verdict struct {
	// cause names the deaths. It is empty if the program failed by itself, which a restart would not cure.
	cause string
	// beyondFates is set if the ranks' fates do not tell the cause.
	beyondFates bool
	dead        []int
	lost        []string
}

// verdict looks for a death first: when one rank dies, others often fail for it.
func (a *attempt) verdict() verdict {
	var (
		v      verdict
		causes []string
	)
	ranksWith := func(match func(rankRecord) bool) (ranks []int) {
		for rank, r := range a.ranks {
			if match(r) {
				ranks = append(ranks, rank)
			}
		}
		return ranks
	}
	for _, m := range a.fleet.members {
		err, ranks := a.troubled[m], ranksWith(func(r rankRecord) bool { return r.host == m && !r.fate.OK() })
		if err != nil && m.err != nil {
			v.lost = append(v.lost, m.String())
		}
		if err == nil || len(ranks) == 0 && !a.needs(m, a.ranks) {
			continue
		}
		cause := fmt.Sprintf("host %v was lost", m)
		if m.err == nil {
			cause = fmt.Sprintf("the connection to host %v broke", m)
		}
		if len(ranks) > 0 {
			cause += " with " + words.Ranks(ranks)
		}
		causes, v.dead, v.beyondFates = append(causes, fmt.Sprintf("%s (%v)", cause, err)), append(v.dead, ranks...), true
	}
	deaths := Result{Fates: make([]Fate, len(a.ranks))}
	for _, rank := range ranksWith(func(r rankRecord) bool { return a.troubled[r.host] == nil && a.isDeath(r.fate) }) {
		deaths.Fates[rank], v.dead = a.ranks[rank].fate, append(v.dead, rank)
	}
	causes = append(causes, deaths.phrases(func(f Fate) bool { return f.Known })...)
	if len(causes) == 0 {
		if cause := a.launcherTrouble(ranksWith); cause != "" {
			causes, v.beyondFates = []string{cause}, true
		}
	}
	slices.Sort(v.dead)
	v.cause = joinSome(causes)
	return v
}

// isDeath tells an end that came from outside from one that the program brought on itself.
func (a *attempt) isDeath(fate Fate) bool {
	if a.launcher.Kind == Slurm && a.stderr.chatter.aborted {
		return false // Slurm kills a step's processes one by one, so a shell may outlive its rank
	}
	switch fate.Signal {
	case syscall.SIGKILL, syscall.SIGTERM, syscall.SIGHUP:
		return true
	case syscall.SIGSEGV, syscall.SIGBUS, syscall.SIGILL:
		// Faulty memory and bugs inside MPI look like this too. A bug of the
		// program's comes again before the next version, and then counts as its own.
		return a.progressed
	}
	return false
}

// launcherTrouble explains an attempt in which no host or rank is known to have died.
func (a *attempt) launcherTrouble(ranksWith func(func(rankRecord) bool) []int) string {
	status, _ := a.cmd.ProcessState.Sys().(syscall.WaitStatus)
	var (
		orphaned = ranksWith(func(r rankRecord) bool { return r.trouble == agent.Orphaned })
		vanished = ranksWith(func(r rankRecord) bool { return r.trouble == agent.Vanished || r.trouble == agent.Abandoned })
		started  = ranksWith(func(r rankRecord) bool { return r.host != nil || r.fate.Known })
		failed   = ranksWith(func(r rankRecord) bool { return r.fate.failed() })
	)
	switch {
	case !a.launcherOK && status.Signaled():
		return "the launcher died by " + signalName(status.Signal())
	case a.stderr.chatter.aborted:
		return ""
	case len(orphaned) > 0:
		return fmt.Sprintf("the launcher's daemon on %v died", a.ranks[orphaned[0]].host)
	case a.stderr.chatter.bereaved:
		return "the launcher lost one of its daemons"
	case !a.launcherOK && status.ExitStatus() == 128+int(syscall.SIGKILL):
		return "a rank died by SIGKILL, with the shell that ran it"
	case len(failed) > 0:
		return ""
	case a.stalled:
		return fmt.Sprintf("no version was committed for %v", a.job.Stall)
	case a.launcherOK && len(vanished) > 0:
		return words.Ranks(vanished) + " vanished"
	case !a.launcherOK && len(started) == 0 && a.number > 0:
		return fmt.Sprintf("the launcher ended with status %d before any rank had started", status.ExitStatus())
	}
	return ""
}

// explain returns Result.Cause for the last attempt.
func (a *attempt) explain(v verdict, obstacle string) string {
	if !slices.ContainsFunc(a.ranks, func(r rankRecord) bool { return r.fate.failed() }) && v.cause == "" {
		// No rank is to blame, so the chatter may be the explanation after all.
		a.output.Lock()
		a.stderr.emit(a.stderr.chatter.aside)
		a.output.Unlock()
	}
	started := slices.ContainsFunc(a.ranks, func(r rankRecord) bool { return r.host != nil || r.fate.Known })
	switch {
	case obstacle != "":
		return v.cause + "; " + obstacle
	case a.warned == syscall.SIGTERM && slices.ContainsFunc(a.ranks, func(r rankRecord) bool { return !r.fate.Known }):
		return "it was ended after SIGTERM"
	case v.beyondFates:
		return v.cause
	case a.stderr.chatter.aborted:
		return "a rank called MPI_Abort"
	case !started:
		return a.fleet.absences()
	}
	return ""
}

func signalName(signal os.Signal) string {
	if number, ok := signal.(syscall.Signal); ok && unix.SignalName(number) != "" {
		return unix.SignalName(number)
	}
	return signal.String()
}
