// Package tracereport holds what a trace recorded, merges records, and writes
// them for people and tools: text, JSON, Chrome trace events and HTML.
package tracereport

import (
	"encoding/json"
	"fmt"
	"time"
)

// Layer is the part of the stack that a figure describes.
type Layer string

// The layers, from the top.
const (
	Phases    Layer = "phases"
	MPI       Layer = "mpi"
	Transport Layer = "transport"
	NIC       Layer = "nic"
)

// A Record is everything observed on one or more nodes. Times within it are
// nanoseconds after Start.
type Record struct {
	Command  string        `json:"command"`
	Start    time.Time     `json:"start"`
	Duration time.Duration `json:"duration_ns"`
	Nodes    []string      `json:"nodes"`
	// Unprobed counts the merged recordings that could not probe processes.
	Unprobed   int `json:"unprobed"`
	Recordings int `json:"recordings"`
	// Parts names the recordings in a merged record; see [Record.parts].
	Parts []string `json:"parts,omitempty"`

	// These two are known only to "rmastore run".
	Attempts []Attempt `json:"attempts,omitempty"`
	Hosts    []Host    `json:"hosts,omitempty"`

	Names     []Name    `json:"names"`
	Processes []Process `json:"processes"`
	Flows     []Flow    `json:"flows"`
	Spans     []Span    `json:"spans"`

	Links       []Link       `json:"links"`
	RoCE        []RoCE       `json:"roce"`
	Tracepoints []Tracepoint `json:"tracepoints"`

	Sources []Source `json:"sources"`
	Notes   []Note   `json:"notes"`
	Dropped Dropped  `json:"dropped"`
}

// A Name is a probed function or a phase.
type Name struct {
	Layer Layer  `json:"layer"`
	Text  string `json:"text"`
	Op    string `json:"op,omitempty"` // in the MPI layer, the kind of transfer
}

// The kinds of transfer.
const (
	Get        = "get"
	Put        = "put"
	Accumulate = "accumulate" // also one that fetches
	Atomic     = "atomic"     // on one element: fetch-and-op or compare-and-swap
	Read       = "read"       // the store's copy from a rank of the same node, with no MPI call
)

// What stands for a figure that could not be found out. A Target of -1 is none.
const (
	UnknownTarget = -2
	UnknownBytes  = -1
)

// A Process is a rank, or another process of the job that hit a probe.
type Process struct {
	Node   string        `json:"node"`
	PID    int           `json:"pid"`
	Rank   int           `json:"rank"` // in the world, or -1
	Name   string        `json:"name"`
	End    time.Duration `json:"end_ns,omitempty"` // 0 if it outlived the trace
	Signal string        `json:"signal,omitempty"` // that killed it

	// World is empty for the ranks that a launcher started. Those that they
	// spawned have a label, the same on every node.
	World     string `json:"world,omitempty"`
	WorldSize int    `json:"world_size,omitempty"` // 0 if unknown

	// The rest is known only to "rmastore run".
	Attempt int           `json:"attempt,omitempty"` // index into Attempts
	Start   time.Duration `json:"start_ns,omitempty"`
	// Fate is Lost or Stopped for one that neither exited nor died by itself.
	Fate string `json:"fate,omitempty"`
	// Untraced says that it had no probes, so its calls are unknown.
	Untraced bool `json:"untraced,omitempty"`
}

// The fates of a Process.
const (
	Lost    = "lost"    // with its host
	Stopped = "stopped" // with the rest of the job
)

// An Attempt is one start of a job. A time that never came is 0.
type Attempt struct {
	Number   int           `json:"number"` // 0 for the first
	Ranks    int           `json:"ranks"`
	Launched time.Duration `json:"launched_ns"`
	Running  time.Duration `json:"running_ns,omitempty"` // all ranks had started
	Noticed  time.Duration `json:"noticed_ns,omitempty"` // that Cause had ended it
	Cause    string        `json:"cause,omitempty"`
	Deaths   []Death       `json:"deaths,omitempty"`
}

// A Death is that of a rank, or the loss of a host with its ranks.
type Death struct {
	At     time.Duration `json:"at_ns"` // for a host, when it was last heard
	Node   string        `json:"node"`
	Ranks  []int         `json:"ranks"`
	Signal string        `json:"signal,omitempty"` // empty for a host
}

// A Host is how far one node was traced.
type Host struct {
	Node   string `json:"node"`
	Probed bool   `json:"probed"`
	// Until is where its record breaks off, or 0 if that is whole.
	Until time.Duration `json:"until_ns,omitempty"`
	// ClockError is the most by which its times may be off.
	ClockError time.Duration `json:"clock_error_ns"`
}

// A Flow totals one process's calls of one function with one target. Flows are
// counted in the kernel, so they are complete even where Spans are not.
type Flow struct {
	Process int    `json:"process"` // index into Processes
	Name    int    `json:"name"`    // index into Names
	Target  int    `json:"target"`  // a rank of the caller's world, -1 or UnknownTarget
	Calls   uint64 `json:"calls"`
	Bytes   uint64 `json:"bytes"`
	Unsized uint64 `json:"unsized,omitempty"` // calls whose bytes are unknown
}

// NoEnd is the Duration of a Span whose end was not seen.
const NoEnd time.Duration = -1

// A Span is one transfer, transport call or phase on the timeline.
type Span struct {
	Process, Name, Target int32 // as in Flow
	Start, Duration       time.Duration
	Bytes                 int64
}

// MarshalJSON writes an array, since a record may have very many spans.
func (s Span) MarshalJSON() ([]byte, error) {
	return fmt.Appendf(nil, "[%d,%d,%d,%d,%d,%d]", s.Process, s.Name, s.Target, s.Start, s.Duration, s.Bytes), nil
}

// UnmarshalJSON reads what MarshalJSON writes.
func (s *Span) UnmarshalJSON(text []byte) error {
	var f [6]int64
	err := json.Unmarshal(text, &f)
	*s = Span{int32(f[0]), int32(f[1]), int32(f[2]), time.Duration(f[3]), time.Duration(f[4]), f[5]}
	return err
}

// A Link is a network device or an RDMA port. Its figures are the whole node's,
// not only the job's. One that the device does not report is nil.
type Link struct {
	Node            string   `json:"node"`
	Name            string   `json:"name"`
	Source          string   `json:"source"`
	Gbps            float64  `json:"gbps,omitempty"`
	SentBytes       *uint64  `json:"sent_bytes"`
	ReceivedBytes   *uint64  `json:"received_bytes"`
	SentPackets     *uint64  `json:"sent_packets"`
	ReceivedPackets *uint64  `json:"received_packets"`
	Samples         []Sample `json:"samples,omitempty"`
	// Refresh is how often the driver updates the counters, if that is seldom.
	Refresh time.Duration `json:"refresh_ns,omitempty"`
}

// A Sample is a link's traffic since the trace began: in bytes, or in packets
// if the link does not count bytes.
type Sample struct {
	At       time.Duration `json:"at_ns"`
	Sent     uint64        `json:"sent"`
	Received uint64        `json:"received"`
}

// RoCE totals the packets of one opcode to one queue pair.
type RoCE struct {
	Node      string `json:"node"`
	Device    string `json:"device"`
	Direction string `json:"direction"` // "sent" or "received"
	Source    string `json:"source"`
	Opcode    string `json:"opcode"`
	QueuePair uint32 `json:"queue_pair"`
	Packets   uint64 `json:"packets"`
	Bytes     uint64 `json:"bytes"`      // of UDP payload
	ReadBytes uint64 `json:"read_bytes"` // that READ requests asked for
}

// A Tracepoint is a driver's event and how often it fired on a node.
type Tracepoint struct {
	Node string `json:"node"`
	Name string `json:"name"`
	Hits uint64 `json:"hits"`
}

// A Source is a hook or a file that a layer's figures came from.
type Source struct {
	Layer Layer  `json:"layer"`
	Hook  string `json:"hook"`
}

// A Note says what a node could not observe, and what would let it. One
// without a node is about the whole trace.
type Note struct {
	Node string `json:"node"`
	Text string `json:"text"`
}

// Dropped counts what is missing from a record.
type Dropped struct {
	Events    uint64 `json:"events"`    // lost between kernel and tracer; totals are unaffected
	Spans     uint64 `json:"spans"`     // beyond the timeline's limit; totals are unaffected
	Counts    uint64 `json:"counts"`    // calls and packets missing from the totals
	Processes uint64 `json:"processes"` // that may not have been probed
	Sizes     uint64 `json:"sizes"`     // calls counted with no bytes, their datatype being unreadable
	Targets   uint64 `json:"targets"`   // calls whose target's world rank is unknown
}

// Add adds other's counts.
func (d *Dropped) Add(other Dropped) {
	d.Events += other.Events
	d.Spans += other.Spans
	d.Counts += other.Counts
	d.Processes += other.Processes
	d.Sizes += other.Sizes
	d.Targets += other.Targets
}

// end returns when s ended. A phase with no end seen lasted as long as its process.
func (r *Record) end(s Span) time.Duration {
	switch p := r.Processes[s.Process]; {
	case s.Duration >= 0:
		return s.Start + s.Duration
	case r.Names[s.Name].Layer != Phases:
		return s.Start
	case p.End != 0:
		return max(p.End, s.Start)
	}
	return max(r.Duration, s.Start)
}

// check makes sure that a record from a file can be indexed safely.
func (r *Record) check() error {
	valid := func(process, name int) bool {
		return process >= 0 && process < len(r.Processes) && name >= 0 && name < len(r.Names)
	}
	for i, p := range r.Processes {
		if p.Attempt < 0 || p.Attempt > max(len(r.Attempts)-1, 0) {
			return fmt.Errorf("process %d refers to an attempt that is not there", i)
		}
	}
	for i, f := range r.Flows {
		if !valid(f.Process, f.Name) {
			return fmt.Errorf("flow %d refers to a process or name that is not there", i)
		}
	}
	for i, s := range r.Spans {
		if !valid(int(s.Process), int(s.Name)) {
			return fmt.Errorf("span %d refers to a process or name that is not there", i)
		}
	}
	return nil
}
