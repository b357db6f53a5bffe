package agent

import (
	"bufio"
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"
)

// ErrSilent is why a link was given up whose other end neither answered nor hung up.
var ErrSilent = errors.New("no answer")

// Watch says how a link is watched.
type Watch struct {
	// Patience is how long the agent may be silent, and Startup how long before
	// its first word. A Patience of zero is for ever.
	Patience, Startup time.Duration
	News              func(News)  // called in order, and before the answer to a later order
	Trace             func(Piece) // likewise, after [Link.Trace]
	Lost              func()      // called when a link that was up has failed
}

// A Link is the supervisor's end of the connection to one agent.
type Link struct {
	cmd     *exec.Cmd
	input   io.WriteCloser
	stderr  lastLine
	answers chan string
	exited  chan struct{}

	up       context.Context
	fail     context.CancelCauseFunc
	ordering sync.Mutex
	reports  atomic.Uint64
	progress atomic.Uint64
	held     atomic.Bool

	asked, heard atomic.Pointer[time.Time] // when the latest order was sent, and report read
	bounds       bounds
}

// Dial runs cmd, which must start an agent, and returns once that is ready.
func Dial(ctx context.Context, cmd *exec.Cmd, setup Setup, watch Watch) (*Link, error) {
	l := &Link{cmd: cmd, answers: make(chan string, 1), exited: make(chan struct{})}
	var err error
	if l.input, err = cmd.StdinPipe(); err != nil {
		return nil, err
	}
	reports, output := io.Pipe()
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = output, &l.stderr, time.Second
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true} // out of reach of Ctrl-C
	if err := cmd.Start(); err != nil {
		return nil, err
	}
	l.up, l.fail = context.WithCancelCause(context.Background())
	go func() {
		_ = cmd.Wait() // a remote shell's status adds nothing to its last words
		_ = output.Close()
		close(l.exited)
	}()
	go l.read(reports, watch)
	if watch.Patience > 0 {
		go l.watchSilence(setup.Beat, watch.Patience, watch.Startup)
	}

	defer context.AfterFunc(ctx, func() { l.fail(context.Cause(ctx)) })()
	if err := l.exchange(setup); err != nil {
		l.hangUp(100 * time.Millisecond)
		return nil, err
	}
	context.AfterFunc(l.up, func() {
		_ = l.input.Close() // an agent that was only slow clears its host when it sees this
		watch.Lost()
	})
	return l, nil
}

func (l *Link) read(reports io.Reader, watch Watch) {
	lines := bufio.NewReader(reports)
	for {
		line, err := lines.ReadBytes('\n')
		if err != nil {
			l.fail(errors.New(l.stderr.or("the connection closed")))
			return
		}
		now := time.Now()
		var r report
		_, text, found := bytes.Cut(line, []byte(reportStart))
		if !found || json.Unmarshal(text, &r) != nil || l.Err() != nil {
			continue
		}
		l.reports.Add(1)
		l.heard.Store(&now)
		l.progress.Store(r.Progress)
		l.held.CompareAndSwap(false, r.Progress != 0)
		if r.News != nil {
			watch.News(*r.News)
		}
		if r.Trace != nil || r.TraceFailure != "" {
			watch.Trace(Piece{r.Trace, r.TraceFailure, l.bounds.clock(now)})
		}
		if r.Done {
			if asked := l.asked.Load(); asked != nil {
				l.bounds.add(*asked, now, r.Clock)
			}
			l.answers <- r.Error
		}
	}
}

// watchSilence counts beats and not time, so that it does not blame the agent
// for a while in which this process was itself suspended.
func (l *Link) watchSilence(beat, patience, startup time.Duration) {
	ticker := time.NewTicker(beat)
	defer ticker.Stop()
	var seen uint64
	for silent := time.Duration(0); ; silent += beat {
		if now := l.reports.Load(); now != seen {
			seen, silent = now, 0
		}
		if silent >= startup || silent >= patience && seen > 0 {
			l.fail(fmt.Errorf("%w for %v", ErrSilent, silent))
		}
		select {
		case <-ticker.C:
		case <-l.up.Done():
			return
		}
	}
}

// Do returns when the agent has carried out the order, or the link has failed.
// An agent that cannot carry it out is given up.
func (l *Link) Do(order Order) error { return l.exchange(order) }

// Trace has the agent start a tracer, and returns when that is ready or has
// failed. From then on the link keeps comparing the host's clock with its own.
func (l *Link) Trace(command []string) error {
	for range 8 {
		_ = l.Do(Order{Do: ping}) // a failure lasts
	}
	go func() {
		for l.Do(Order{Do: ping}) == nil {
			time.Sleep(time.Second)
		}
	}()
	return l.Do(Order{Do: Trace, Command: command})
}

func (l *Link) exchange(message any) error {
	l.ordering.Lock()
	defer l.ordering.Unlock()
	l.asked.Store(new(time.Now()))
	_ = json.NewEncoder(l.input).Encode(message) // read finds out why
	var problem string
	select {
	case problem = <-l.answers:
	case <-l.up.Done():
		select {
		case problem = <-l.answers: // its last
		default:
			return l.Err()
		}
	}
	if problem == "" {
		return nil
	}
	err := errors.New(problem)
	l.fail(err)
	return err
}

// Err is nil while the link is up, and then why it failed.
func (l *Link) Err() error { return context.Cause(l.up) }

// Held reports whether the host has ever been seen with a committed version.
func (l *Link) Held() bool { return l.held.Load() }

// Progress returns the latest mark of resident.Job.Progress on the host.
func (l *Link) Progress() uint64 { return l.progress.Load() }

// Heard returns when the agent last showed that it lives.
func (l *Link) Heard() time.Time { return *l.heard.Load() }

// Abandon gives the link up. The agent clears its host when it notices.
func (l *Link) Abandon() { l.fail(errors.New("abandoned")) }

// Close has the agent clear its host and exit. It is no error if the link had failed before.
func (l *Link) Close() error {
	if l.Err() != nil {
		l.hangUp(0)
		return nil
	}
	defer l.hangUp(2 * time.Second)
	return l.Do(Order{Do: quit})
}

// hangUp ends the command, by force once patience has run out.
func (l *Link) hangUp(patience time.Duration) {
	l.fail(errors.New("closed"))
	_ = l.input.Close()
	select {
	case <-l.exited:
		return
	default:
	}
	select {
	case <-l.exited:
	case <-time.After(patience):
		_ = syscall.Kill(-l.cmd.Process.Pid, syscall.SIGKILL)
		<-l.exited
	}
}

// lastLine keeps the end of what is written to it.
type lastLine struct {
	mu   sync.Mutex
	text []byte
}

func (l *lastLine) Write(p []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.text = append(l.text, p...)
	l.text = l.text[max(0, len(l.text)-1024):]
	return len(p), nil
}

// or returns the last line that has any text, or otherwise.
func (l *lastLine) or(otherwise string) string {
	l.mu.Lock()
	defer l.mu.Unlock()
	text := strings.TrimSpace(string(l.text))
	if text == "" {
		return otherwise
	}
	return text[strings.LastIndexByte(text, '\n')+1:]
}
