package agent

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"syscall"
	"time"
)

// A tracer is a command that an agent runs beside the ranks. It is a process of
// its own so that it alone needs privileges, and its failure costs the job nothing.
//
// It gets the path for [PhaseFIFO] as its last argument. For each rank it reads
// a line "ATTEMPT PID" that names the rank's shell, and writes "following PID"
// when the shell may go on. Any other line that it writes is JSON for the
// supervisor, and the first says that it is ready. It ends when its input does.
type tracer struct {
	cmd    *exec.Cmd
	input  io.WriteCloser
	exited chan struct{} // closed when all that it wrote has been passed on

	mu      sync.Mutex
	waiting map[int]chan struct{} // by the pid of a shell
	hung    bool
}

// tracerPatience is how long a tracer may take over anything before it is killed.
const tracerPatience = 30 * time.Second

// startTracer is [Trace]. What goes wrong is reported, and is no error.
func (s *server) startTracer(command []string) {
	cmd := exec.Command(command[0], append(command[1:], s.Scratch+"/"+PhaseFIFO)...)
	cmd.Env = slices.DeleteFunc(os.Environ(), func(pair string) bool { return strings.HasPrefix(pair, Variable+"=") })
	var stderr lastLine
	lines, output := io.Pipe()
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = output, &stderr, time.Second
	t := &tracer{cmd: cmd, exited: make(chan struct{}), waiting: map[int]chan struct{}{}}
	var err error
	if t.input, err = cmd.StdinPipe(); err == nil {
		err = cmd.Start()
	}
	if err != nil {
		s.send(report{TraceFailure: err.Error()})
		return
	}
	go func() { _ = output.CloseWithError(cmd.Wait()) }()
	ready := make(chan struct{})
	go func() {
		err := t.relay(lines, s.send, sync.OnceFunc(func() { close(ready) }))
		t.mu.Lock()
		failure := stderr.or(err.Error())
		if t.hung {
			failure = fmt.Sprintf("it did not answer for %v", tracerPatience)
		}
		t.mu.Unlock()
		if err == io.EOF { //nolint:errorlint // the pipe's own, for a tracer that succeeded
			failure = "it ended early" // which the supervisor heeds only if it did
		}
		s.send(report{TraceFailure: failure})
		close(t.exited)
		s.wakeRanks()
	}()
	t.await(ready)
	s.mu.Lock()
	defer s.mu.Unlock()
	s.tracer = t
}

func (t *tracer) relay(output io.Reader, send func(report), ready func()) error {
	lines := bufio.NewReader(output)
	for {
		line, err := lines.ReadBytes('\n')
		if err != nil {
			return err
		}
		var pid int
		if line[0] == '{' && json.Valid(line) {
			send(report{Trace: line})
			ready()
		} else if _, err := fmt.Sscanf(string(line), "following %d", &pid); err == nil {
			t.mu.Lock()
			if following := t.waiting[pid]; following != nil {
				close(following)
				delete(t.waiting, pid)
			}
			t.mu.Unlock()
		}
	}
}

// await returns when done is closed or the tracer has gone, if need be by force.
func (t *tracer) await(done <-chan struct{}) {
	select {
	case <-done:
	case <-t.exited:
	case <-time.After(tracerPatience):
		t.mu.Lock()
		t.hung = true
		t.mu.Unlock()
		if t.cmd.Process.Kill() == nil {
			<-t.exited
		}
	}
}

func (t *tracer) follow(attempt string, pid int) {
	following := make(chan struct{})
	t.mu.Lock()
	t.waiting[pid] = following
	t.mu.Unlock()
	_, _ = fmt.Fprintln(t.input, attempt, pid) // one that does not read has gone, or is about to be killed
	t.await(following)
}

// stop returns when the tracer's last words have been passed on.
func (t *tracer) stop() {
	_ = t.input.Close() // it may have gone
	t.await(nil)
}

// admit lets the shell of a traced rank, which stops itself after reporting its
// start, go on once the tracer follows it.
func (s *server) admit(sh *shell, t *tracer) {
	if t != nil {
		t.follow(strings.TrimPrefix(sh.mark, s.Run+"-"), sh.pid)
	}
	for pause := 100 * time.Microsecond; ; pause = min(2*pause, 100*time.Millisecond) {
		s.mu.Lock()
		s.catchUp() // a shell also stops after reporting a failure
		now, alive := sh.now()
		over := !alive || sh.doomed || sh.ended
		if !over && now.state == 'T' {
			sh.signal(syscall.SIGCONT)
			over = true
		}
		s.mu.Unlock()
		if over {
			return
		}
		time.Sleep(pause)
	}
}

// wakeRanks continues the ranks that a tracer had stopped, to place its probes, when it died.
func (s *server) wakeRanks() {
	time.Sleep(100 * time.Millisecond) // for a stop that is still on its way
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, p := range family(s.ranks.programs()) {
		if p.state == 'T' {
			p.signal(syscall.SIGCONT)
		}
	}
}
