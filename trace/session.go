package trace

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/probing"
	"github.com/rmastore/rmastore/internal/tracereport"
)

// pollInterval is how often the tracer looks at what does not wake it.
const pollInterval = 50 * time.Millisecond

// A session is one recording in progress.
type session struct {
	log     *logbook
	start   time.Time
	origin  clock
	network *network
	job     *job // nil if processes cannot be probed
}

// newSession takes what to advise if privileges are lacking, or nothing for the usual.
func newSession(config Config, remedy string) (*session, error) {
	node, err := os.Hostname()
	if err != nil {
		return nil, err
	}
	var now unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_MONOTONIC, &now); err != nil {
		return nil, fmt.Errorf("read the clock: %w", err)
	}
	s := &session{log: &logbook{node: node, remedy: remedy}, start: time.Now(), origin: clock(now.Nano())}
	if s.network, err = watchNetwork(s.log, s.start, "/sys", config.Devices); err != nil {
		return nil, err
	}
	if s.job, err = newJob(s.log, s.origin, config); err != nil {
		s.log.missing("MPI calls, transport calls and phases", err)
	}
	return s, nil
}

func (s *session) launch(cmd *exec.Cmd) error {
	if s.job == nil {
		return cmd.Start()
	}
	return s.job.launch(cmd)
}

func (s *session) adopt(pids ...int) {
	if s.job != nil {
		s.job.adopt(pids...)
	}
}

func (s *session) record(command string) tracereport.Record {
	r := tracereport.Record{Command: command, Start: s.start.UTC(), Nodes: []string{s.log.node}, Recordings: 1}
	if s.job == nil {
		r.Unprobed = 1
	}
	return r
}

// finish removes every probe and returns what they saw.
func (s *session) finish(command string) *Trace {
	r := s.record(command)
	s.network.finish(&r)
	r.Duration = time.Since(s.start)
	if s.job != nil {
		s.job.finish(&r)
	}
	s.log.fill(&r)
	return &Trace{r}
}

// A clock is the kernel's monotonic time at the start of the recording.
type clock int64

func (c clock) since(kernelNs uint64) time.Duration { return time.Duration(int64(kernelNs) - int64(c)) }

// A logbook collects, once each, where figures came from and what was missed.
type logbook struct {
	node   string
	remedy string // for a lack of privilege, if not the usual

	mu      sync.Mutex
	sources []tracereport.Source
	notes   []tracereport.Note
}

func (l *logbook) fill(r *tracereport.Record) {
	l.mu.Lock()
	defer l.mu.Unlock()
	r.Sources, r.Notes = slices.Clone(l.sources), slices.Clone(l.notes)
}

func (l *logbook) source(layer tracereport.Layer, hook string) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if source := (tracereport.Source{Layer: layer, Hook: hook}); !slices.Contains(l.sources, source) {
		l.sources = append(l.sources, source)
	}
}

func (l *logbook) notef(format string, args ...any) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if note := (tracereport.Note{Node: l.node, Text: fmt.Sprintf(format, args...)}); !slices.Contains(l.notes, note) {
		l.notes = append(l.notes, note)
	}
}

// missing notes that something goes unrecorded, and what would mend that.
func (l *logbook) missing(what string, cause error) {
	if !errors.Is(cause, os.ErrPermission) || isVerifierError(cause) {
		l.notef("%s are not traced: %v", what, cause)
		return
	}
	if l.remedy != "" {
		l.notef("%s are not traced: permission denied. %s", what, l.remedy)
		return
	}
	self, err := os.Executable()
	if err != nil {
		self = os.Args[0]
	}
	l.notef("%s are not traced: permission denied. Run as root, or grant it: sudo setcap %s %s", what, probing.Grant, self)
}
