package agent

import (
	"os"
	"slices"
	"strconv"
	"strings"
	"syscall"
)

// shell is the process that runs one rank and reports its end.
type shell struct {
	process
	mark, rank string
	daemon     process // the launcher's, which started it
	ended      bool    // it has reported an end, or has been reported gone
	doomed     bool    // its rank was killed by order, which is no news
	orphaned   bool    // it has been reported as that
}

// ranks are the job's ranks on this host.
type ranks struct {
	run     string
	shells  []*shell
	tell    func(News)
	started func(*shell) // may be nil
}

// enter takes a line of the FIFO.
func (r *ranks) enter(line string) {
	words := strings.Fields(line)
	if len(words) != 4 {
		return
	}
	news := News{Mark: words[0], Event: words[1], Rank: words[2], Value: words[3]}
	if news.Event == "start" {
		pid, _ := strconv.Atoi(news.Value)
		s := &shell{mark: news.Mark, rank: news.Rank}
		s.process, _ = readProcess(pid)
		s.daemon, _ = readProcess(s.parent)
		r.shells = append(r.shells, s)
		if r.started != nil {
			r.started(s)
		}
	}
	for _, s := range r.shells {
		if news.Event != "start" && s.mark == news.Mark && s.rank == news.Rank {
			if s.ended = true; s.doomed {
				return
			}
		}
	}
	r.tell(news)
}

// check tells what shells cannot report themselves. catchUp enters the lines
// that have been written, so that a shell that ended in order is not called gone.
func (r *ranks) check(catchUp func()) {
	var gone []*shell
	for _, s := range r.shells {
		switch now, alive := s.now(); {
		case s.doomed:
		case !alive:
			gone = append(gone, s)
		case now.parent != s.parent && !now.dying && !s.orphaned && (!s.ended || now.state == 'T'):
			s.orphaned = true
			r.tell(News{Mark: s.mark, Event: Orphaned, Rank: s.rank})
		}
	}
	catchUp()
	for _, s := range gone {
		if s.ended {
			continue
		}
		s.ended = true
		event := Vanished
		if daemon, alive := s.daemon.now(); !alive || daemon.dying {
			event = Abandoned
		}
		r.tell(News{Mark: s.mark, Event: event, Rank: s.rank})
	}
}

// programs returns a test for the ranks themselves, without their shells.
func (r *ranks) programs() func(process) bool {
	living, groups := map[int]bool{}, map[int]bool{}
	for _, s := range r.shells {
		// A pid is not used again while a group has it as its id.
		now, exists := readProcess(s.pid)
		living[s.pid] = exists && now.born == s.born
		groups[s.pid] = s.pid > 1 && s.group == s.pid && (!exists || now.born == s.born)
	}
	return func(p process) bool {
		return !living[p.pid] && (living[p.parent] || groups[p.group] || p.carries(MarkVariable, r.run))
	}
}

func (r *ranks) signal(signal syscall.Signal) {
	for _, p := range family(r.programs()) {
		p.signal(signal)
	}
}

// kill is [KillRanks].
func (r *ranks) kill() error {
	for _, s := range r.shells {
		s.doomed = true // a launcher that is ending the job wakes it again
		s.signal(syscall.SIGSTOP)
	}
	err := killFamily(r.programs())
	waited := map[int]bool{}
	for _, s := range r.shells {
		if !waited[s.daemon.pid] {
			waited[s.daemon.pid] = true
			AwaitIdle(s.daemon.pid)
		}
	}
	return err
}

// daemonNames are the launchers' daemons that serve one job, as /proc shortens
// them. Started through ssh, they do not carry the job's variables.
var daemonNames = []string{"orted", "prted", "hydra_pmi_proxy"}

// killAll is [KillAll].
func (r *ranks) killAll() error {
	self, _ := readProcess(os.Getpid())
	born := map[int]uint64{}
	for _, s := range r.shells {
		born[s.pid] = s.born
		// One that is older than this agent belongs to a standing PRRTE, which serves other jobs too.
		if slices.Contains(daemonNames, s.daemon.name) && s.daemon.born >= self.born {
			born[s.daemon.pid] = s.daemon.born
		}
	}
	isProgram := r.programs()
	err := killFamily(func(p process) bool {
		when, known := born[p.pid]
		return known && when == p.born || p.carries(LaunchVariable, r.run) || isProgram(p)
	})
	r.shells = nil
	return err
}
