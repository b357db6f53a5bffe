package agent

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"sync"
	"syscall"
	"time"
)

// Here, and not in main, so that any program that starts jobs can be their agent.
func init() {
	if os.Getenv(Variable) == "" {
		return
	}
	// These are meant for the job, and its files must be removed after it.
	signal.Ignore(syscall.SIGHUP, syscall.SIGINT, syscall.SIGTERM, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGPIPE)
	serve(os.Stdin, os.Stdout)
	os.Exit(0)
}

// server is an agent at work.
type server struct {
	Setup
	release func() // ends the hold on the resident files

	output sync.Mutex
	out    io.Writer

	mu      sync.Mutex // held while the FIFO is read or an order is carried out
	ranks   ranks
	scratch *os.File // locked; nil if another agent serves this host under another name
	fifo    *os.File
	partial []byte  // of a line from the FIFO
	tracer  *tracer // nil unless one was started
}

func serve(in io.Reader, out io.Writer) {
	orders := json.NewDecoder(in)
	s := &server{out: out, release: func() {}}
	if orders.Decode(&s.Setup) != nil || s.Run == "" {
		return
	}
	s.ranks = ranks{run: s.Run, tell: func(news News) { s.send(report{News: &news}) }}
	if s.Traced {
		s.ranks.started = func(sh *shell) { go s.admit(sh, s.tracer) }
	}
	if err := s.open(); err != nil {
		_ = s.close() // err is the cause
		s.answer(err)
		return
	}
	s.answer(nil)
	go s.every(func() { s.send(report{}) })
	go s.every(func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.ranks.check(s.catchUp)
	})
	for {
		var order Order
		if orders.Decode(&order) != nil || order.Do == quit {
			s.answer(s.close())
			return
		}
		s.answer(s.obey(order))
	}
}

func (s *server) every(do func()) {
	for range time.Tick(s.Beat) {
		do()
	}
}

func (s *server) answer(err error) {
	r := report{Done: true, Clock: monotonic()}
	if err != nil {
		r.Error = err.Error()
	}
	s.send(r)
}

func (s *server) send(r report) {
	s.output.Lock()
	defer s.output.Unlock()
	if s.Resident.Name != "" {
		r.Progress, _ = s.Resident.Progress() // files that cannot be read show none
	}
	text, _ := json.Marshal(r)
	_, _ = fmt.Fprintf(s.out, "%s%s\n", reportStart, text) // if nobody reads, the input ends too
}

// open makes the host ready for ranks.
func (s *server) open() error {
	if s.Resident.Name != "" {
		release, err := s.Resident.Hold()
		if err != nil {
			return fmt.Errorf("no place for resident copies: %w", err)
		}
		s.release = release
	}
	// It exists if an earlier agent was killed, or the host goes by two names.
	if err := os.Mkdir(s.Scratch, 0o700); err != nil && !errors.Is(err, fs.ErrExist) {
		return err
	}
	dir, err := os.OpenFile(s.Scratch, os.O_RDONLY|syscall.O_DIRECTORY|syscall.O_NOFOLLOW, 0)
	if err != nil {
		return err
	}
	var stat syscall.Stat_t
	if err := syscall.Fstat(int(dir.Fd()), &stat); err != nil || int(stat.Uid) != os.Geteuid() {
		return errors.Join(fmt.Errorf("%s belongs to another user", s.Scratch), dir.Close())
	}
	if errors.Is(syscall.Flock(int(dir.Fd()), syscall.LOCK_EX|syscall.LOCK_NB), syscall.EWOULDBLOCK) {
		return dir.Close()
	}
	s.scratch = dir

	path := filepath.Join(s.Scratch, FIFO)
	if err := syscall.Mkfifo(path, 0o600); err != nil && !errors.Is(err, fs.ErrExist) {
		return fmt.Errorf("make %s: %w", path, err)
	}
	// Open for writing too, so that there is no end of file between ranks.
	if s.fifo, err = os.OpenFile(path, os.O_RDWR|syscall.O_NONBLOCK, 0); err != nil {
		return err
	}
	raw, err := s.fifo.SyscallConn()
	if err != nil {
		return err
	}
	go func() {
		_ = raw.Read(func(uintptr) bool { // called whenever there is more, for as long as the agent lives
			s.mu.Lock()
			defer s.mu.Unlock()
			s.catchUp()
			return false
		})
	}()
	return nil
}

// catchUp enters all that has been written to the FIFO.
func (s *server) catchUp() {
	if s.fifo == nil {
		return
	}
	buffer := make([]byte, 4096)
	for {
		n, _ := syscall.Read(int(s.fifo.Fd()), buffer) // Fd leaves alone a file that was opened not to block
		if n <= 0 {
			return
		}
		s.partial = append(s.partial, buffer[:n]...)
		end := bytes.LastIndexByte(s.partial, '\n') + 1
		for line := range bytes.Lines(s.partial[:end]) {
			s.ranks.enter(string(line))
		}
		s.partial = s.partial[end:]
	}
}

func (s *server) obey(order Order) error {
	if order.Do == Trace && s.scratch != nil {
		s.startTracer(order.Command)
	}
	if order.Do == Trace || order.Do == ping {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.scratch == nil {
		return nil
	}
	s.catchUp()
	switch order.Do {
	case Signal:
		s.ranks.signal(order.Signal)
	case KillRanks:
		s.ranks.check(s.catchUp)
		return s.ranks.kill()
	case KillAll:
		err := s.ranks.killAll()
		s.emptyScratch()
		return err
	case Forget:
		return s.Resident.Clear()
	}
	return nil
}

// emptyScratch removes the shared memory and session files of an MPI that was killed.
func (s *server) emptyScratch() {
	entries, _ := os.ReadDir(s.Scratch)
	for _, entry := range entries {
		if entry.Name() != FIFO && entry.Name() != PhaseFIFO {
			_ = os.RemoveAll(filepath.Join(s.Scratch, entry.Name())) // close tries again, and reports
		}
	}
}

// close leaves nothing of the job on this host.
func (s *server) close() error {
	s.mu.Lock() // for good
	s.release()
	var errs []error
	if s.scratch != nil {
		s.catchUp()
		errs = append(errs, s.ranks.killAll())
		if s.tracer != nil {
			s.tracer.stop()
		}
		errs = append(errs, os.RemoveAll(s.Scratch))
	}
	if s.Resident.Name != "" {
		errs = append(errs, s.Resident.Clear())
	}
	return errors.Join(errs...)
}
