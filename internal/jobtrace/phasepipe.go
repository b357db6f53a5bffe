package jobtrace

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/phase"
	"github.com/rmastore/rmastore/internal/tracereport"
)

// A phasePipe adds the store's phases to a recording that has no probes. The
// ranks write them to a named pipe, which takes no privilege.
type phasePipe struct {
	Recording
	origin  time.Duration
	fd      int
	stop    chan struct{}
	reading sync.WaitGroup

	mu      sync.Mutex
	buffer  []byte
	writers map[[2]int32]*marker // by attempt and pid
	order   []*marker
	ended   []tracereport.Span
	dropped tracereport.Dropped
}

// A marker is a process that marks phases.
type marker struct {
	tracereport.Process
	index int32
	lost  uint32
	open  []phase.Mark
}

const (
	pipeBytes = 1 << 20 // the most that Linux grants anyone by default
	// pipePause lets marks gather, so that a rank seldom has to wake the reader.
	pipePause = 10 * time.Millisecond
	// maxHeld bounds the spans between two cuts.
	maxHeld = 250_000
)

// withPhasePipe returns the recording as it is if there can be no pipe.
func withPhasePipe(recording Recording, path string, origin time.Duration) Recording {
	if err := unix.Mkfifo(path, 0o600); err != nil && !errors.Is(err, fs.ErrExist) {
		return recording
	}
	fd, err := unix.Open(path, unix.O_RDWR|unix.O_NONBLOCK|unix.O_CLOEXEC|unix.O_NOFOLLOW, 0)
	if err != nil {
		return recording
	}
	enlarge(fd)
	p := &phasePipe{
		Recording: recording, origin: origin, fd: fd, stop: make(chan struct{}),
		buffer: make([]byte, pipeBytes), writers: map[[2]int32]*marker{},
	}
	p.reading.Go(func() {
		for {
			select {
			case <-p.stop:
				return
			case <-time.After(pipePause):
				p.read()
			}
		}
	})
	return p
}

func (p *phasePipe) read() {
	p.mu.Lock()
	defer p.mu.Unlock()
	n, _ := unix.Read(p.fd, p.buffer) // an empty pipe is an error
	for at := 0; at+phase.MarkBytes <= n; at += phase.MarkBytes {
		if m := phase.DecodeMark(p.buffer[at:]); m.Phase < phase.Count {
			p.add(m)
		}
	}
}

func (p *phasePipe) add(m phase.Mark) {
	w := p.writers[[2]int32{m.Attempt, m.PID}]
	if w == nil {
		name, _ := os.ReadFile(fmt.Sprintf("/proc/%d/comm", m.PID)) // it may have ended
		w = &marker{index: int32(len(p.order)), Process: tracereport.Process{
			PID: int(m.PID), Rank: int(m.Rank), Name: strings.TrimSpace(string(name)), Attempt: int(m.Attempt), Untraced: true,
		}}
		p.writers[[2]int32{m.Attempt, m.PID}], p.order = w, append(p.order, w)
	}
	if m.Lost > w.lost {
		// The next end need not belong to any of the begins so far.
		p.dropped.Events += uint64(m.Lost - w.lost)
		w.lost, w.open = m.Lost, nil
	}
	if !m.End {
		w.open = append(w.open, m)
		return
	}
	// The same thread's latest, unless a goroutine has moved between threads.
	match := -1
	for i, begin := range w.open {
		if begin.Phase == m.Phase && (match < 0 || begin.Thread == m.Thread || w.open[match].Thread != m.Thread) {
			match = i
		}
	}
	if match < 0 {
		return
	}
	if len(p.ended) < maxHeld {
		p.ended = append(p.ended, p.span(w, w.open[match], m.At-w.open[match].At))
	} else {
		p.dropped.Spans++
	}
	w.open = slices.Delete(w.open, match, match+1)
}

func (p *phasePipe) span(w *marker, begin phase.Mark, length time.Duration) tracereport.Span {
	return tracereport.Span{Process: w.index, Name: int32(begin.Phase), Target: -1, Start: begin.At - p.origin, Duration: length}
}

func (p *phasePipe) fill(r *tracereport.Record) (open int) {
	p.read()
	p.mu.Lock()
	defer p.mu.Unlock()
	for each := range phase.Count {
		r.Names = append(r.Names, tracereport.Name{Layer: tracereport.Phases, Text: each.String()})
	}
	r.Spans, p.ended = p.ended, nil
	for _, w := range p.order {
		r.Processes = append(r.Processes, w.Process)
		for _, begin := range w.open {
			r.Spans, open = append(r.Spans, p.span(w, begin, tracereport.NoEnd)), open+1
		}
	}
	r.Dropped.Add(p.dropped)
	return open
}

func (p *phasePipe) Cut() (tracereport.Record, int) {
	r, _ := p.Recording.Cut()
	open := p.fill(&r)
	return r, open
}

func (p *phasePipe) Finish() tracereport.Record {
	close(p.stop)
	p.reading.Wait()
	r := p.Recording.Finish()
	p.fill(&r)
	_ = unix.Close(p.fd) // nothing was written to it
	return r
}
