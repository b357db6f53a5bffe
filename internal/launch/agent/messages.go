// Package agent is a supervisor's presence on one host. A launcher cannot be
// asked whether a host still answers, does not pass on every signal, and may
// itself be dead or hung, so an agent does these things beside it: it relays how
// ranks end, shows that the host lives, and signals or kills the job's processes.
//
// An agent is this executable, started again with [Variable] set. It talks over
// its standard input and output, so any remote shell carries it. When its input
// ends it kills the job, removes the job's files and exits: it cannot outlive
// the supervisor, however that ends.
package agent

import (
	"encoding/json"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/internal/base/resident"
)

// The environment by which an agent knows itself and the job's processes.
const (
	// Variable turns a program that imports this package into an agent.
	Variable = "RMASTORE_AGENT"
	// LaunchVariable is given to the launcher, and so to all that it starts.
	// Its value begins with Setup.Run.
	LaunchVariable = "RMASTORE_LAUNCH"
	// MarkVariable has the same value, in the ranks and their children only.
	MarkVariable = "RMASTORE_MARK"
)

// FIFO is the file in Setup.Scratch to which each rank's shell writes lines of
// four words: its mark, then "start RANK PID", "exit RANK STATUS" or "signal RANK NUMBER".
const FIFO = "fates"

// PhaseFIFO is the file in Setup.Scratch that is set aside for a tracer.
const PhaseFIFO = "phases"

// Setup is the first message to an agent.
type Setup struct {
	Run      string        // names the job on every host
	Scratch  string        // a directory to make, and to remove at the end
	Resident resident.Job  // files to watch, and to remove at the end, unless it has no name
	Beat     time.Duration // how often to report
	Traced   bool          // each rank's shell stops after reporting its start
}

// An Order is what an agent is asked to do. It answers when it has done it.
type Order struct {
	Do      Action
	Signal  syscall.Signal `json:",omitempty"`
	Command []string       `json:",omitempty"`
}

// An Action is the kind of an Order.
type Action string

// The actions.
const (
	// Signal sends a signal to the ranks and their children.
	Signal Action = "signal"
	// KillRanks kills the ranks without the launcher's noticing, and lets its
	// daemons pass on the last output. No fate is reported for them.
	KillRanks Action = "kill ranks"
	// KillAll kills whatever the launcher has started here, itself included.
	KillAll Action = "kill all"
	// Forget removes the resident files, as a reboot would.
	Forget Action = "forget"
	// Trace starts Order.Command as the host's tracer.
	Trace Action = "trace"

	ping Action = "ping" // for the clock's reading in the answer
	quit Action = "quit"
)

// News is what an agent tells of a rank.
type News struct {
	Mark  string
	Event string // from the FIFO, or one of the constants
	Rank  string
	Value string
}

// What an agent finds out about a rank whose shell has not reported an end.
const (
	Vanished  = "vanished"  // the shell is gone
	Abandoned = "abandoned" // the shell is gone, and so is the launcher's daemon that started it
	Orphaned  = "orphaned"  // the shell has outlived that daemon
)

// A Piece is a line from a host's tracer, or else the news that it has ended.
type Piece struct {
	Data    []byte
	Failure string // why it ended
	Clock   Clock
}

// report is any message from an agent. Each shows that it lives.
type report struct {
	Progress uint64 // the mark of resident.Job.Progress
	News     *News  `json:",omitempty"`
	Done     bool   `json:",omitempty"` // answers the setup or an order
	Error    string `json:",omitempty"`

	Clock        time.Duration   `json:",omitempty"` // CLOCK_MONOTONIC, in an answer
	Trace        json.RawMessage `json:",omitempty"`
	TraceFailure string          `json:",omitempty"`
}

// reportStart sets reports apart from what login scripts print.
const reportStart = "rmastore-agent "
