package trial

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/hosts"
	"github.com/rmastore/rmastore/layout"
)

// A Job is programs/steps.c on a cluster, through all its attempts.
type Job struct {
	Cluster *hosts.Cluster
	Kit     Kit
	// Dir is an empty directory. Commands run there.
	Dir string
	// Replicas or Parity, and other NAME=VALUE settings of the program.
	Replicas int
	Parity   layout.Parity
	Settings []string

	cmd    *exec.Cmd
	ctx    context.Context
	ended  chan struct{}
	losses []loss
}

// A loss is a host that was killed or unplugged.
type loss struct {
	host string
	at   time.Time // just before
}

// Program returns the words that start one rank.
func (j *Job) Program() []string {
	return slices.Concat([]string{j.Kit.Path("steps"), "dir=" + j.Dir, fmt.Sprint("replicas=", j.Replicas), "parity=" + j.Parity.String()}, j.Settings)
}

// Run starts the program under "rmastore run" with these flags.
func (j *Job) Run(ctx context.Context, flags ...string) error {
	return j.Start(ctx, slices.Concat([]string{j.Kit.Path("rmastore"), "run"}, flags, []string{"--"}, j.Program())...)
}

// Start starts a command on the login host. It is killed when ctx ends. Another
// may be started once it has ended.
func (j *Job) Start(ctx context.Context, words ...string) error {
	// Not a pipe, which the processes of an unplugged host could hold open.
	output, err := os.OpenFile(j.OutputPath(), os.O_WRONLY|os.O_APPEND|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer func() { _ = output.Close() }()
	cmd, ended := j.Cluster.Command(ctx, words[0], words[1:]...), make(chan struct{})
	cmd.Dir, cmd.Stdout, cmd.Stderr = j.Dir, output, output
	if err := cmd.Start(); err != nil {
		return err
	}
	j.cmd, j.ctx, j.ended = cmd, ctx, ended
	go func() {
		_ = cmd.Wait() // Wait reads the status
		close(ended)
	}()
	return nil
}

// Signal sends a signal to the command.
func (j *Job) Signal(signal os.Signal) error { return j.cmd.Process.Signal(signal) }

// Wait returns the command's exit status once it has ended; -1 if by a signal.
func (j *Job) Wait() int {
	<-j.ended
	return j.cmd.ProcessState.ExitCode()
}

// ErrEnded says that the command ended before what was awaited.
var ErrEnded = errors.New("the job ended first")

// Await waits until the events so far satisfy done.
func (j *Job) Await(done func(Events) bool) error {
	for over := false; !done(j.Events()); {
		if over {
			return ErrEnded
		}
		select {
		case <-j.ended:
			over = true
		case <-time.After(4 * time.Millisecond):
		}
	}
	return nil
}

// Events returns what the ranks have told so far.
func (j *Job) Events() Events {
	text, _ := os.ReadFile(filepath.Join(j.Dir, "events")) // the first event makes it
	return parseEvents(string(text))
}

// OutputPath names the file that the commands' output is appended to.
func (j *Job) OutputPath() string { return filepath.Join(j.Dir, "output") }

// Output returns what the commands have printed.
func (j *Job) Output() string {
	text, _ := os.ReadFile(j.OutputPath()) // Start made it
	return string(text)
}

// Finish lets a program with no number of steps end.
func (j *Job) Finish() error { return os.WriteFile(filepath.Join(j.Dir, "finish"), nil, 0o600) }

// Hold makes later attempts wait between restoring and loading, until Release.
func (j *Job) Hold() error { return os.WriteFile(filepath.Join(j.Dir, "hold"), nil, 0o600) }

// Release ends a Hold.
func (j *Job) Release() error { return os.Remove(filepath.Join(j.Dir, "hold")) }

// Kill is [hosts.Cluster.Kill], noted for the verdict.
func (j *Job) Kill(host string) error {
	j.losses = append(j.losses, loss{host, time.Now()})
	return j.Cluster.Kill(host)
}

// Unplug is [hosts.Cluster.Unplug], noted for the verdict.
func (j *Job) Unplug(host string) error {
	j.losses = append(j.losses, loss{host, time.Now()})
	return j.Cluster.Unplug(host)
}

// Ranks returns the processes of the program on a host.
func (j *Job) Ranks(host string) []hosts.Process {
	return slices.DeleteFunc(j.Cluster.Processes(host), func(p hosts.Process) bool { return p.Args[0] != j.Kit.Path("steps") })
}

// String tells all that is known, for the report of a failure.
func (j *Job) String() string {
	var text strings.Builder
	for _, l := range j.losses {
		fmt.Fprintf(&text, "%s %s was lost\n", l.at.Format("04:05.000"), l.host)
	}
	return fmt.Sprintf("%sevents:%v\noutput:\n%s", &text, j.Events(), j.Output())
}
