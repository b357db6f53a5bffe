// Package history runs the real protocol and replica code on the simulator, as
// a fault-tolerant program would, and checks every answer against a model.
//
// A [Plan] is the whole input of a history, so running it again repeats it
// exactly. docs/simulator.md says what is checked, and how to replay a failure.
package history

import (
	"fmt"
	"strings"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/fabric/sim"
	"github.com/rmastore/rmastore/internal/protocol"
)

// A Plan is a series of launches on one cluster.
type Plan struct {
	Seed uint64
	// Stores configures the store that Open makes, and then its siblings. Any
	// SpillDir stands for a new directory. Replicas and Parity are cut to the number of workers.
	Stores []protocol.Config
	// Resident names the job, which turns resident copies on.
	Resident bool
	Launches []Launch
}

// A Launch is one job: Open, the script, and Close.
type Launch struct {
	sim.Traits
	Nodes  []int // by rank
	Spares int
	// LostNodes lose their memory before the job starts.
	LostNodes []int
	Script    []Op
	Faults    []Fault
	// Repairs makes a Repair follow each recovery.
	Repairs bool
	// Resigns makes the last spare call Close in place of Await. It needs ReportsDeaths.
	Resigns bool
}

// An OpKind is what the workers do in one line of a script. A line that a death
// cuts short is not tried again.
type OpKind string

// The kinds of [Op].
const (
	Submit  OpKind = "Submit"
	Start   OpKind = "Start"
	Load    OpKind = "Load" // some blocks of some version
	LoadAll OpKind = "LoadAll"
	Repair  OpKind = "Repair"
	Scrub   OpKind = "Scrub"
	Spill   OpKind = "Spill"
	Flush   OpKind = "Flush"
	Restore OpKind = "Restore"
	// Agree follows a collective of the program's own.
	Agree OpKind = "Agree"
	// Die kills Op.Rank while no rank is in a call, and Dismiss declares it lost
	// while it lives.
	Die     OpKind = "Die"
	Dismiss OpKind = "Dismiss"
	// Rot flips a bit in Op.Rank's memory, and Misplace overwrites one of its
	// copies with another, checksums and all.
	Rot      OpKind = "Rot"
	Misplace OpKind = "Misplace"
	// Crash kills the whole job, once all workers have come to it.
	Crash OpKind = "Crash"
	// Stall is LoadAll while Op.Rank is outside MPI for longer than a get waits.
	Stall OpKind = "Stall"
)

// A Twist is something that Op.Rank does wrong in a collective call.
type Twist string

// The twists of an [Op].
const (
	// Refuses submits an error, and Omits leaves a gap in the blocks.
	Refuses Twist = "refuses"
	Omits   Twist = "omits"
	// Misnames, in [Dismiss], first names a rank that does not exist.
	Misnames Twist = "misnames"
	// Cancels comes with a context that has ended.
	Cancels Twist = "cancels"
	// GivesUp has its context end while the others keep it waiting.
	GivesUp Twist = "gives up"
)

// An Op is one line of a script.
type Op struct {
	Kind  OpKind
	Store int
	Rank  fabric.WorldRank
	Twist Twist
	// Bytes is about how much a submit stores. With 0, it changes a few blocks of
	// the version before.
	Bytes int
	// Unbounded passes a context that cannot end.
	Unbounded bool
}

// A FaultKind is what a [Fault] does.
type FaultKind string

// The kinds of [Fault].
const (
	KillRank FaultKind = "kill the rank"
	KillNode FaultKind = "lose the node"
	KillJob  FaultKind = "kill the job"
	// Cancel ends the context of the collective call that the rank is in, if any.
	Cancel FaultKind = "cancel the call"
	// Starve fails the rank's next request for memory.
	Starve FaultKind = "starve the rank"
)

// The values of Fault.From that are no line of the script.
const (
	FromOpen     = -1
	FromPrevious = -2 // the fault before it in the list
)

// A Fault strikes at one rank's Step-th step, counted from 0, after any rank has
// reached line From of the script.
type Fault struct {
	Kind       FaultKind
	Rank       fabric.WorldRank
	From, Step int
}

func (p Plan) String() string {
	var text strings.Builder
	fmt.Fprintf(&text, "seed %d, resident %t", p.Seed, p.Resident)
	for i, config := range p.Stores {
		fmt.Fprintf(&text, "\nstore %d: %+v", i, config)
	}
	for i, l := range p.Launches {
		fmt.Fprintf(&text, "\nlaunch %d: nodes %v, %d spares, lost nodes %v, repairs %t, resigns %t, %+v",
			i, l.Nodes, l.Spares, l.LostNodes, l.Repairs, l.Resigns, l.Traits)
		for line, op := range l.Script {
			fmt.Fprintf(&text, "\n  %2d %+v", line, op)
		}
		for _, f := range l.Faults {
			fmt.Fprintf(&text, "\n  %+v", f)
		}
	}
	return text.String()
}
