// Package trace records the one-sided traffic of an MPI job on one Linux node,
// with eBPF. The job needs no rebuilding, and may use Open MPI or MPICH's family.
//
// A trace has four layers: each one-sided MPI call, with its time to completion;
// calls into UCX and PSM2; traffic on network devices and RDMA ports; and the
// phases that a program marks with the USDT probes phase:begin and phase:end,
// whose argument is a name. Only the job's own processes are probed.
//
// Probing needs root or capabilities. Without them a trace holds what anyone
// may read, and says what to grant. No probe outlives the call that placed it.
package trace

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/internal/tracereport"
)

// Config adjusts a recording. The zero value suits most.
type Config struct {
	// Devices limits the network layer to these network devices ("eth0") and RDMA
	// adapters or ports ("mlx5_0", "mlx5_0:1"). Empty means all that carry traffic.
	Devices []string

	// NoCompletion leaves flush, wait and test calls unprobed, so transfers are
	// counted but not timed. It is for programs that make very many such calls.
	NoCompletion bool

	// perfEvents makes tests take the path of kernels without multi-uprobe links.
	perfEvents bool
}

// A Trace is a finished recording. It is safe for concurrent use.
type Trace struct{ record tracereport.Record }

// How long a command gets to end after its context has: first by itself, since
// a terminal's interrupt reaches it too, and then after SIGTERM.
const (
	interruptGrace = time.Second
	terminateGrace = 10 * time.Second
)

// Run starts cmd and traces it and its descendants until it exits. A command
// that runs and fails is no error here: see cmd.ProcessState. When ctx ends, Run
// terminates the command and returns what it has.
//
// The command and each rank are stopped briefly as they start, so that probes
// are in place before their first call.
func Run(ctx context.Context, cmd *exec.Cmd, config Config) (*Trace, error) {
	s, err := newSession(config, "")
	if err != nil {
		return nil, err
	}
	if err := s.launch(cmd); err != nil {
		s.finish("")
		return nil, err
	}
	exited := make(chan struct{})
	stop := context.AfterFunc(ctx, func() {
		for _, step := range []struct {
			after  time.Duration
			signal os.Signal
		}{{interruptGrace, syscall.SIGTERM}, {terminateGrace, syscall.SIGKILL}} {
			select {
			case <-exited:
				return
			case <-time.After(step.after):
				_ = cmd.Process.Signal(step.signal) // it may just have exited
			}
		}
	})
	defer stop()
	err = cmd.Wait()
	close(exited)
	t := s.finish(strings.Join(cmd.Args, " "))
	if _, failed := errors.AsType[*exec.ExitError](err); err != nil && !failed && !errors.Is(err, exec.ErrWaitDelay) {
		return nil, err
	}
	return t, nil
}

// Attach traces a running process and its descendants, present and future,
// until that process exits or ctx ends. The job goes on afterwards.
func Attach(ctx context.Context, pid int, config Config) (*Trace, error) {
	root, ok := readStat(pid)
	if !ok {
		return nil, fmt.Errorf("no process has pid %d", pid)
	}
	if pid == os.Getpid() {
		return nil, errors.New("a process cannot trace itself")
	}
	command := strings.Join(procStrings(pid, "cmdline"), " ")
	s, err := newSession(config, "")
	if err != nil {
		return nil, err
	}
	s.adopt(pid)
	poll := time.NewTicker(pollInterval)
	defer poll.Stop()
	for ctx.Err() == nil && root.running() {
		<-poll.C
	}
	return s.finish(command), nil
}

// Read reads what [Trace.WriteChrome] wrote.
func Read(r io.Reader) (*Trace, error) {
	record, err := tracereport.ReadChrome(r)
	if err != nil {
		return nil, err
	}
	return &Trace{record}, nil
}

// Merge combines the traces of a job's nodes, aligned by their wall clocks. A
// recording that is given twice, also within a merged trace, counts once.
func Merge(traces ...*Trace) *Trace {
	records := make([]tracereport.Record, len(traces))
	for i, t := range traces {
		records[i] = t.record
	}
	return &Trace{tracereport.Merge(records)}
}

// WriteText writes a summary for a terminal.
func (t *Trace) WriteText(w io.Writer) error { return tracereport.WriteText(w, &t.record) }

// WriteJSON writes the summary as the document that docs/tracing.md describes.
// Keys may be added to it, but none will be removed.
func (t *Trace) WriteJSON(w io.Writer) error { return tracereport.WriteJSON(w, &t.record) }

// WriteChrome writes the whole trace in the Chrome trace event format, which
// Perfetto opens and [Read] reads back.
func (t *Trace) WriteChrome(w io.Writer) error { return tracereport.WriteChrome(w, &t.record) }

// WriteHTML writes a report that needs no other file and no network.
func (t *Trace) WriteHTML(w io.Writer) error { return tracereport.WriteHTML(w, &t.record) }
