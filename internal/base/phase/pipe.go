package phase

import (
	"encoding/binary"
	"time"
)

// PipeVariable holds a rank's number, a space, and the path of the pipe for its
// marks. The pipe exists only on a host whose tracer cannot place probes.
const PipeVariable = "RMASTORE_PHASES"

// A Mark is the begin or end of a phase, as it goes through the pipe.
type Mark struct {
	At            time.Duration // CLOCK_MONOTONIC
	PID, Thread   int32
	Attempt, Rank int32  // the rank is -1 if unknown
	Lost          uint32 // how many marks of this process found the pipe full so far
	Phase         Phase
	End           bool
}

// MarkBytes is the size of a Mark in the pipe. Writes of that size are never torn.
const MarkBytes = 32

var order = binary.LittleEndian

func (m Mark) encode() (b [MarkBytes]byte) {
	order.PutUint64(b[0:], uint64(m.At))
	for i, n := range [...]int32{m.PID, m.Thread, m.Attempt, m.Rank, int32(m.Lost)} {
		order.PutUint32(b[8+4*i:], uint32(n))
	}
	if b[28] = byte(m.Phase); m.End {
		b[29] = 1
	}
	return b
}

// DecodeMark reads MarkBytes. The Phase may be one that a later version has added.
func DecodeMark(b []byte) Mark {
	field := func(i int) int32 { return int32(order.Uint32(b[8+4*i:])) }
	return Mark{time.Duration(order.Uint64(b)), field(0), field(1), field(2), field(3), uint32(field(4)), Phase(b[28]), b[29] != 0}
}
