package launch

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/internal/launch/agent"
	"github.com/rmastore/rmastore/internal/launch/hosts"
)

const (
	// launcherPatience is how long the launcher gets to end the job by itself,
	// once all ranks have ended or some rank's shell has vanished.
	launcherPatience = time.Second
	// stopPatience is how long it gets to end ranks that no agent can reach.
	stopPatience = 10 * time.Second
)

// attempt is one start of the launcher.
type attempt struct {
	*supervisor
	number    int
	placement []Host // nil if the launcher places the ranks
	ledger    *ledger
	launched  time.Time

	cmd            *exec.Cmd
	exited         chan struct{} // closed when the launcher has
	stdout, stderr *filter

	// What watch and end find out, for the verdict.
	noticed    time.Time // when it became clear that the attempt was over
	launcherOK bool      // the launcher was still there then
	stalled    bool
	progressed bool // a version was committed
	troubled   map[*member]error
	ranks      []rankRecord
}

func (s *supervisor) newAttempt(placement []Host) *attempt {
	a := &attempt{supervisor: s, number: len(s.restarts), placement: placement, exited: make(chan struct{})}
	ranks := s.job.Ranks
	if placement != nil {
		ranks = hosts.Slots(placement)
	}
	a.ledger = &ledger{mark: fmt.Sprintf("%s-%d", s.fleet.setup.Run, a.number), changed: s.fleet.nudge, ranks: make([]rankRecord, ranks)}
	s.fleet.ledger.Store(a.ledger)

	mark, litter := []byte(recordStart+a.ledger.mark+" "), litterOf(s.launcher, s.ulfm())
	a.stdout = &filter{lock: &s.output, out: s.job.Stdout, mark: mark, record: a.ledger.enter, litter: litter}
	a.stderr = &filter{lock: &s.output, out: s.job.Stderr, mark: mark, record: a.ledger.enter, litter: litter, chatter: new(chatter)}
	return a
}

// ulfm reports whether the job runs with ULFM switched on.
func (s *supervisor) ulfm() bool { return s.launcher.ULFM && s.job.OnDeath == Continue }

// run returns once the attempt's processes are gone and all their output has been read.
func (a *attempt) run(ctx context.Context) (Result, error) {
	if err := a.execute(ctx); err != nil {
		return Result{}, err
	}
	a.stdout.flush()
	a.stderr.flush()
	a.ranks = a.ledger.snapshot()
	result := Result{Document: a.ledger.document, LauncherStatus: a.cmd.ProcessState.ExitCode()}
	if a.job.OnDeath == Restart {
		result.deathIsFatal, result.firstStatus = true, a.ledger.firstStatus
	}
	for _, rank := range a.ranks {
		result.Fates = append(result.Fates, rank.fate)
	}
	if result.Success() {
		return result, errors.Join(a.stdout.err, a.stderr.err)
	}
	return result, nil
}

func (a *attempt) execute(ctx context.Context) error {
	stdin, done, err := a.input.open()
	if err != nil {
		return err
	}
	defer done()
	outPipe, err := newPipe(a.stdout)
	if err != nil {
		return err
	}
	defer outPipe.drain()
	errPipe, err := newPipe(a.stderr)
	if err != nil {
		return err
	}
	defer errPipe.drain()

	if a.cmd, err = a.command(); err != nil {
		return err
	}
	a.cmd.Stdin, a.cmd.Stdout, a.cmd.Stderr = stdin, outPipe.writer, errPipe.writer
	// A SIGTERM to this process's group must reach the ranks as a warning, and not
	// end the launcher. But only the terminal's own group may read from it.
	a.cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: a.job.Signals != nil && !a.input.terminal()}
	if !a.covered() {
		a.cmd.SysProcAttr.Pdeathsig = syscall.SIGTERM // only the launcher can end its ranks if this process is killed
	}
	// The kernel takes the end of the starting thread for that of the parent, so keep it.
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	before := a.fleet.progress()
	a.launched = time.Now()
	a.noteHistory("")
	if err := a.cmd.Start(); err != nil {
		return fmt.Errorf("start %s: %w", a.launcher.Path, err)
	}
	go func() {
		_ = a.cmd.Wait() // its status is read later
		close(a.exited)
	}()
	a.watch(ctx)
	a.end(ctx)
	a.progressed = a.fleet.progress() != before
	return nil
}

// covered reports whether every rank will run on a host that has an agent.
func (a *attempt) covered() bool {
	if a.launcher.Kind == Other || a.launcher.Kind == Slurm && a.job.getenv("SLURM_JOB_ID") == "" {
		return false
	}
	return a.placement != nil && len(a.fleet.answering(a.placement)) == len(a.placement) || a.job.local()
}

// reachable reports whether agents can signal and kill all ranks.
func (a *attempt) reachable() bool {
	return a.covered() || !slices.ContainsFunc(a.ledger.snapshot(), func(r rankRecord) bool { return r.host == nil })
}

// watch returns when the attempt is over, or is to be ended.
func (a *attempt) watch(ctx context.Context) {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	beat := a.fleet.setup.Beat
	ticker := time.NewTicker(beat)
	defer ticker.Stop()

	var (
		was      situation
		idle     time.Duration // counted in beats, so that a suspended job has not stalled
		progress = a.fleet.progress()
	)
	defer func() {
		a.noticed = time.Now()
		if a.number > 0 && !was.running {
			a.announce(a.situation().running)
		}
	}()
	for {
		select {
		case <-a.exited:
			return
		case <-ctx.Done():
			return
		case signal := <-a.job.Signals:
			if a.forward(signal) {
				time.AfterFunc(cmp.Or(a.job.Grace, DefaultWarningGrace), stop)
			} else if signal == syscall.SIGTERM {
				return
			}
		case <-ticker.C:
			a.warnOfTracing()
			idle += beat
			if now := a.fleet.progress(); now != progress {
				progress, idle = now, 0
			}
			// After a warning the ranks spill, which may take long and commits nothing.
			if a.job.Stall > 0 && idle >= a.job.Stall && a.warned == nil && !was.over {
				a.stalled = true
				return
			}
		case <-a.fleet.wake:
			now := a.situation()
			if a.number > 0 && now.running && !was.running {
				a.announce(true)
			}
			if now.failed && !was.failed {
				time.AfterFunc(cmp.Or(a.job.Grace, DefaultGrace), stop)
			}
			if now.suspect && !was.suspect {
				time.AfterFunc(launcherPatience, stop)
			}
			if now.over && !was.over {
				// Open MPI 4 waits for ever once a rank on another node has died.
				go func() {
					a.output.awaitSilence(ctx, launcherPatience)
					stop()
				}()
			}
			if was = now; now.broken {
				return
			}
		}
	}
}

// situation is what the records and links say about an attempt in progress.
type situation struct {
	running bool // every rank has started
	over    bool // every rank has ended
	failed  bool // a rank has failed, and the others may be waiting for it
	suspect bool // a rank is gone without a word, as when the launcher is ending the job
	broken  bool // the job cannot go on
}

func (a *attempt) situation() situation {
	ranks, fatal := a.ledger.snapshot(), a.job.OnDeath == Restart
	s := situation{running: true, over: true}
	for _, r := range ranks {
		s.running = s.running && (r.host != nil || r.fate.Known)
		s.over = s.over && r.over()
		// Under ULFM the others hear of a crash and may still finish their work.
		s.failed = s.failed || r.fate.failed() && (r.fate.Signal == 0 || !a.ulfm())
		s.suspect = s.suspect || r.trouble == agent.Abandoned || r.trouble == agent.Vanished && (fatal || !a.launcher.Survives())
		// After a warning, a rank that it killed must not cost the others their time.
		s.broken = s.broken || r.trouble == agent.Orphaned || fatal && r.fate.Signal != 0 && (a.warned == nil || r.fate.Killed())
	}
	// Shells that hold keep the launcher waiting.
	s.broken = s.broken || s.over && s.failed && fatal
	for _, m := range a.fleet.members {
		s.broken = s.broken || m.err == nil && m.link.Err() != nil && a.needs(m, ranks)
	}
	return s
}

// needs reports whether the attempt cannot do without a host.
func (a *attempt) needs(m *member, ranks []rankRecord) bool {
	starting := false
	for _, r := range ranks {
		if r.host == m && !r.fate.Known {
			return true
		}
		starting = starting || r.host == nil && !r.fate.Known
	}
	return starting && (a.placement == nil || m.home ||
		slices.ContainsFunc(a.placement, func(host Host) bool { return a.fleet.byName[host.Name] == m }))
}

// forward passes a signal on to the ranks. It reports whether that is a
// SIGTERM for which they should now be given time.
func (a *attempt) forward(signal os.Signal) (terminating bool) {
	number, _ := signal.(syscall.Signal)
	a.warned = cmp.Or(a.warned, signal)
	if !a.reachable() {
		// A launcher passes on some signals, but for SIGTERM it ends the job.
		if number != syscall.SIGTERM {
			_ = a.cmd.Process.Signal(signal)
		}
		return false
	}
	a.fleet.signal(number)
	return number == syscall.SIGTERM && slices.ContainsFunc(a.ledger.snapshot(), func(r rankRecord) bool { return r.host != nil })
}

// end kills whatever is left of the attempt, on all hosts.
func (a *attempt) end(ctx context.Context) {
	a.launcherOK = !a.hasExited()
	if !a.situation().over || a.launcherOK {
		a.fleet.order(agent.Order{Do: agent.KillRanks})
	}
	if !a.hasExited() {
		// The ranks' last output is still on its way through the launcher.
		agent.AwaitIdle(a.cmd.Process.Pid)
		settle, cancel := context.WithTimeout(context.WithoutCancel(ctx), stopPatience)
		a.output.awaitSilence(settle, 15*time.Millisecond)
		cancel()
	}
	if !a.reachable() {
		_ = a.cmd.Process.Signal(syscall.SIGTERM)
		select {
		case <-a.exited:
		case <-time.After(stopPatience):
		}
	}
	a.troubled = a.fleet.killAll()
	_ = a.cmd.Process.Kill() // in case this host's agent could not
	<-a.exited
}

func (a *attempt) hasExited() bool {
	select {
	case <-a.exited:
		return true
	default:
		return false
	}
}
