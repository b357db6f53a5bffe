package launch

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/rmastore/rmastore/internal/launch/hosts"
)

// Transport is how ranks reach each other. A pointer to one is a command-line flag.
type Transport int

const (
	// Auto is what RMASTORE_TRANSPORT names. Without that it is shared memory on
	// one node, and the MPI's own choice on several.
	Auto Transport = iota
	// SharedMemory works on one node only.
	SharedMemory
	// TCP is used even between ranks of one node. Gets are emulated over it.
	TCP
)

// TransportNames lists the text form of each Transport, in order.
var TransportNames = []string{"auto", "shm", "tcp"}

// String returns "auto", "shm" or "tcp".
func (t Transport) String() string { return TransportNames[t] }

// Set parses what String returns.
func (t *Transport) Set(text string) error {
	i := slices.Index(TransportNames, text)
	if i < 0 {
		return errors.New("want auto, shm or tcp")
	}
	*t = Transport(i)
	return nil
}

// Type names the flag's value in help.
func (*Transport) Type() string { return "name" }

// OnDeath is what becomes of a job when a rank dies. A pointer to one is a command-line flag.
type OnDeath string

const (
	// Continue leaves the survivors running, with the settings that let them. A restart is its fallback.
	Continue OnDeath = "continue"
	// Restart ends the job, and leaves MPI on its native settings.
	Restart OnDeath = "restart"
)

// String returns "continue", "restart" or, for the default, nothing.
func (d OnDeath) String() string { return string(d) }

// Set parses "continue" or "restart".
func (d *OnDeath) Set(text string) error {
	if OnDeath(text) != Continue && OnDeath(text) != Restart {
		return errors.New("want restart or continue")
	}
	*d = OnDeath(text)
	return nil
}

// Type names the flag's value in help.
func (*OnDeath) Type() string { return "action" }

// A Host is a machine, and the number of ranks that it has room for.
type Host = hosts.Host

// The times of a Job that sets none.
const (
	DefaultGrace        = 5 * time.Second
	DefaultWarningGrace = 30 * time.Second // as long as Slurm waits by default
	DefaultHostTimeout  = 10 * time.Second
)

// maxRanks is far beyond any machine, and keeps a slip of the finger from filling the memory.
const maxRanks = 1 << 24

// Job says what to start.
type Job struct {
	Ranks     int
	Program   []string // the program and its arguments, which reach it unchanged
	Transport Transport

	// Launcher is the command that starts the ranks, in place of RMASTORE_MPIRUN
	// or the one that [Detect] finds.
	Launcher string
	// LauncherArgs go to mpirun, after those of RMASTORE_MPIRUN_ARGS. What they
	// or the environment set is never overridden.
	LauncherArgs []string
	// Env holds NAME=VALUE pairs for the launcher and every rank, on top of
	// this process's environment.
	Env []string

	// Grace is how long the other ranks get to end by themselves after one has
	// failed. They may be waiting for it, and an MPI that tolerates deaths lets
	// them wait for ever. It is also how long the ranks get after SIGTERM.
	Grace time.Duration
	// Signals are passed on to the ranks. The job is not restarted after one.
	Signals <-chan os.Signal

	// Hosts are filled with ranks in order, and the slots that are left over are
	// spares. The default is what LauncherArgs name, the allocation, or this machine.
	Hosts []Host
	// HostTimeout is how long a host may be silent before it counts as lost.
	HostTimeout time.Duration

	// Restarts is how often the job may start again after a death or a stall.
	// With any, the ranks' stores keep resident copies.
	Restarts int
	OnDeath  OnDeath       // by default Restart if there are Restarts
	MinRanks int           // the fewest ranks of a restart; by default Ranks
	Stall    time.Duration // ends a job that commits no version for this long, unless 0
	// Forsake names hosts that the first restart treats as lost although they
	// answer, for a rehearsal. Their resident copies are removed.
	Forsake []string
	// OnRestart is called when a restart's ranks have started. It must not block.
	OnRestart func(Restarted)
	// Tracer, unless nil, records the job.
	Tracer Tracer

	Stdin          io.Reader // goes to rank 0; nil is empty
	Stdout, Stderr io.Writer // nil discards; never written to concurrently
}

// resolved returns the job with its defaults and the environment's choices filled in.
func (j Job) resolved() (Job, error) {
	if j.Ranks < 1 {
		return j, fmt.Errorf("a job needs at least one rank, not %d", j.Ranks)
	}
	switch {
	case j.Ranks > maxRanks:
		return j, fmt.Errorf("a job can have at most %d ranks, not %d", maxRanks, j.Ranks)
	case j.MinRanks < 0 || j.MinRanks > j.Ranks:
		return j, fmt.Errorf("the fewest ranks of a restart must be from 1 to %d, not %d", j.Ranks, j.MinRanks)
	case j.Restarts < 0 || j.Grace < 0 || j.Stall < 0 || j.HostTimeout < 0:
		return j, errors.New("a job's restarts and times cannot be negative")
	}
	if len(j.Program) == 0 {
		return j, errors.New("no program to run")
	}
	path, err := findProgram(j.Program[0])
	if err != nil {
		return j, err
	}
	j.Program = append([]string{path}, j.Program[1:]...)

	if name := j.getenv("RMASTORE_TRANSPORT"); j.Transport == Auto && name != "" {
		if err := j.Transport.Set(name); err != nil {
			return j, fmt.Errorf("RMASTORE_TRANSPORT=%s: %w", name, err)
		}
	}
	extra, err := SplitWords(j.getenv("RMASTORE_MPIRUN_ARGS"))
	if err != nil {
		return j, fmt.Errorf("RMASTORE_MPIRUN_ARGS: %w", err)
	}
	var given []string
	if j.Launcher, given, err = splitLauncher(cmp.Or(j.Launcher, j.getenv("RMASTORE_MPIRUN"))); err != nil {
		return j, err
	}
	j.LauncherArgs = slices.Concat(given, extra, j.LauncherArgs)
	if len(j.Hosts) > 0 && j.hasOption(slices.Concat(hostOptions, hostfileOptions)...) && !j.hasPlaceholder() {
		return j, errors.New("the hosts are given twice: by --hosts, and among the launcher's arguments")
	}

	j.MinRanks, j.HostTimeout = cmp.Or(j.MinRanks, j.Ranks), cmp.Or(j.HostTimeout, DefaultHostTimeout)
	if j.OnDeath == "" && j.Restarts > 0 {
		j.OnDeath = Restart
	}
	j.OnDeath = cmp.Or(j.OnDeath, Continue)
	return j, nil
}

// findProgram looks on PATH and then, as mpirun does, in the working directory.
func findProgram(name string) (string, error) {
	path, err := exec.LookPath(name)
	if err != nil && !strings.Contains(name, "/") {
		if here, hereErr := exec.LookPath("./" + name); hereErr == nil {
			path, err = here, nil
		}
	}
	if err != nil {
		for errors.Unwrap(err) != nil {
			err = errors.Unwrap(err)
		}
		return "", fmt.Errorf("cannot run %s: %w", name, err)
	}
	return filepath.Abs(path)
}

// lookupEnv is os.LookupEnv as the launcher will see it.
func (j Job) lookupEnv(name string) (string, bool) {
	for _, pair := range slices.Backward(j.Env) {
		if value, ok := strings.CutPrefix(pair, name+"="); ok {
			return value, true
		}
	}
	return os.LookupEnv(name)
}

func (j Job) getenv(name string) string {
	value, _ := j.lookupEnv(name)
	return value
}

// SplitWords splits launcher arguments at white space. Single or double quotes
// keep a word together; nothing is expanded.
func SplitWords(text string) ([]string, error) {
	var (
		words  []string
		word   strings.Builder
		inWord bool
		quote  rune
	)
	for _, c := range text + " " {
		switch {
		case quote != 0 && c == quote:
			quote = 0
		case quote == 0 && (c == '\'' || c == '"'):
			quote, inWord = c, true
		case quote != 0 || !unicode.IsSpace(c):
			word.WriteRune(c)
			inWord = true
		case inWord:
			words = append(words, word.String())
			word.Reset()
			inWord = false
		}
	}
	if quote != 0 {
		return nil, fmt.Errorf("no closing %c in %q", quote, text)
	}
	return words, nil
}
