package launch

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/internal/launch/agent"
	"github.com/rmastore/rmastore/internal/launch/hosts"
)

// Run starts the job, waits for it and reports each rank's fate. After a death it
// starts the job again, if the Job allows that, and says so on Job.Stderr. A job
// that ran and failed is not an error: ask the Result. The error says that the job
// could not be started, that its output could not be written, or that ctx ended it.
//
// However it ends, no process and no shared-memory file of the job is left on a
// host that answers.
func Run(ctx context.Context, job Job) (Result, error) {
	job, err := job.resolved()
	if err != nil {
		return Result{}, err
	}
	s := &supervisor{job: job, input: newInput(job.Stdin, job.Restarts > 0)}
	if s.hosts, err = job.hostList(); err != nil {
		return Result{}, err
	}
	setup, err := newSetup(job)
	if err != nil {
		return Result{}, err
	}
	s.fleet = newFleet(job, setup, s.hosts)
	defer func() {
		if err := s.fleet.close(); err != nil {
			s.say(err.Error())
		}
		s.speaking.Wait()
	}()

	// Both take some processes' time.
	var (
		finding   sync.WaitGroup
		launchErr error
	)
	finding.Go(func() { s.launcher, s.library, launchErr = launcherFor(job) })
	err = s.fleet.connect(ctx)
	finding.Wait()
	if err := cmp.Or(launchErr, err); err != nil {
		return Result{}, err
	}
	return s.run(ctx)
}

// newSetup names the job and its files.
func newSetup(job Job) (agent.Setup, error) {
	// Shared-memory and session files go there: an MPI that is killed does not remove them.
	parent := "/dev/shm"
	if unix.Access(parent, unix.W_OK) != nil {
		parent = os.TempDir()
	}
	name := strings.ToLower(rand.Text()[:16])
	setup := agent.Setup{Run: name, Scratch: filepath.Join(parent, "rmastore-mpi-"+name), Beat: beatFor(job), Traced: job.Tracer != nil}
	if job.Restarts == 0 && job.Stall == 0 {
		return setup, nil
	}
	dir, err := filepath.Abs(cmp.Or(job.getenv(resident.DirVariable), resident.DefaultDir))
	setup.Resident = resident.Job{Dir: dir, Name: "run-" + name}
	return setup, err
}

// supervisor is one call of Run.
type supervisor struct {
	job      Job
	launcher Launcher
	library  Library
	hosts    []Host // where ranks may run; nil if only the launcher knows
	fleet    *fleet
	input    *input

	output   outputLock
	speaking sync.WaitGroup
	spoken   chan struct{} // closed when the latest line has been written

	warned   os.Signal // the first that was forwarded
	restarts []Restarted
}

func (s *supervisor) run(ctx context.Context) (Result, error) {
	if s.job.OnDeath == Continue && s.job.Restarts > 0 && !s.launcher.Survives() {
		s.job.OnDeath = Restart // the fallback is all that this MPI has
	}
	placement, err := s.firstPlacement()
	if err != nil {
		return Result{}, err
	}
	for {
		s.warnOfTracing()
		a := s.newAttempt(placement)
		result, err := a.run(ctx)
		result.Restarts = s.restarts
		a.noteHistory("")
		if err != nil || result.Success() || result.Saved() {
			return result, err
		}
		if ctx.Err() != nil {
			return result, context.Cause(ctx)
		}
		verdict := a.verdict()
		a.noteHistory(verdict.cause)
		if a.number == 0 && s.job.Restarts > 0 {
			verdict.lost = append(verdict.lost, s.forsake()...)
		}
		next := hosts.Place(s.fleet.answering(s.hosts), placement, s.job.Ranks)
		if obstacle := s.obstacle(verdict, next); obstacle != "" || verdict.cause == "" || s.job.Restarts == 0 {
			result.Cause = a.explain(verdict, obstacle)
			return result, nil
		}
		if s.job.getenv("SLURM_JOB_ID") != "" && s.launcher.Kind != Slurm {
			// There mpirun goes by the allocation's order, whatever the hostfile's.
			slices.SortFunc(next, func(a, b Host) int { return cmp.Compare(s.fleet.byName[a.Name].order, s.fleet.byName[b.Name].order) })
		}
		placement = next
		s.restarts = append(s.restarts, Restarted{
			Attempt: len(s.restarts) + 1, Cause: verdict.cause, Dead: verdict.dead, Lost: verdict.lost,
			Ranks: hosts.Slots(next), Hosts: next, Noticed: a.noticed,
		})
	}
}

// firstPlacement is nil if the launcher is to place the ranks.
func (s *supervisor) firstPlacement() ([]Host, error) {
	absences := s.fleet.absences()
	if !s.job.placesRanks() {
		// A refusal may mean only that the launcher has another way in, and if not
		// it will say so. But it would wait for ever for a host that is silent.
		if remote := s.fleet.members[1:]; slices.ContainsFunc(remote, func(m *member) bool { return m.err == nil }) &&
			slices.ContainsFunc(remote, func(m *member) bool { return errors.Is(m.err, agent.ErrSilent) }) {
			return nil, errors.New(absences)
		}
		return nil, nil
	}
	placement := hosts.Place(s.fleet.answering(s.hosts), nil, s.job.Ranks)
	switch room := hosts.Slots(placement); {
	case absences == "":
	case room >= s.job.MinRanks && (room == s.job.Ranks || s.job.Restarts > 0):
		s.say(fmt.Sprintf("%s; starting %s", absences, describePlacement(placement)))
	case s.job.Restarts == 0 && len(placement) == 0:
		return hosts.Place(s.hosts, nil, s.job.Ranks), nil // the launcher may have another way in
	default:
		return nil, fmt.Errorf("%s, which leaves %s for %s", absences, words.Count(room, "slot"), words.Count(s.job.MinRanks, "rank"))
	}
	return placement, nil
}

// forsake gives up the hosts of Job.Forsake, and returns their names.
func (s *supervisor) forsake() (names []string) {
	s.hosts = slices.DeleteFunc(s.hosts, func(host Host) bool {
		m := s.fleet.byName[host.Name]
		if m.problem() != nil || !slices.ContainsFunc(s.job.Forsake, func(name string) bool { return sameHost(name, host.Name) }) {
			return false
		}
		_ = m.link.Do(agent.Order{Do: agent.Forget}) // it is left out either way
		names = append(names, host.Name)
		return true
	})
	return names
}

// obstacle says why a job that met a death cannot start again on next, if it was meant to.
func (s *supervisor) obstacle(v verdict, next []Host) string {
	if s.warned == nil {
		select {
		case s.warned = <-s.job.Signals:
		default:
		}
	}
	switch room := hosts.Slots(next); {
	case s.job.Restarts == 0 || v.cause == "":
		return ""
	case s.warned != nil:
		return "no restart after " + signalName(s.warned)
	case len(s.restarts) == s.job.Restarts:
		return "no restart is left after " + words.Count(s.job.Restarts, "restart")
	case s.fleet.members[0].err != nil:
		return "no restart: this host's agent failed: " + s.fleet.members[0].err.Error()
	case room < s.job.MinRanks:
		return fmt.Sprintf("no restart: the hosts that are left have %s, and the job needs %d (--min-ranks)", words.Count(room, "slot"), s.job.MinRanks)
	}
	return ""
}

// announce completes the record of the latest restart, and prints its line.
func (s *supervisor) announce(running bool) {
	r := &s.restarts[len(s.restarts)-1]
	r.Took = time.Since(r.Noticed)
	outcome := "started"
	if !running {
		outcome = "had not all started"
	}
	s.say(fmt.Sprintf("restart %d of %d: %s; %s %s after %.2f s",
		r.Attempt, s.job.Restarts, r.Cause, describePlacement(r.Hosts), outcome, r.Took.Seconds()))
	if s.job.OnRestart != nil {
		s.job.OnRestart(*r)
	}
}

func describePlacement(placement []Host) string {
	where := words.Count(len(placement), "host")
	if len(placement) <= 4 {
		var names []string
		for _, host := range placement {
			names = append(names, host.Name)
		}
		where = strings.Join(names, ",")
	}
	return words.Count(hosts.Slots(placement), "rank") + " on " + where
}

// say prints a line of this package's own. It does not wait for a slow reader.
func (s *supervisor) say(text string) {
	if s.job.Stderr == nil {
		return
	}
	before, spoken := s.spoken, make(chan struct{})
	s.spoken = spoken
	s.speaking.Go(func() {
		defer close(spoken)
		if before != nil {
			<-before
		}
		s.output.Lock()
		defer s.output.Unlock()
		line := "rmastore: " + text
		if s.output.midLine {
			line, s.output.midLine = "\n"+line, false
		}
		_, _ = fmt.Fprintln(s.job.Stderr, line) // the job's own output reports a broken stream
	})
}

// Become replaces this process, already a rank, with program. It returns only on failure.
func Become(program []string) error {
	path, err := findProgram(program[0])
	if err != nil {
		return err
	}
	return fmt.Errorf("cannot run %s: %w", program[0], unix.Exec(path, program, os.Environ()))
}
