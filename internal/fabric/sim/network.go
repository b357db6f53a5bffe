package sim

import (
	"math/bits"
	"slices"
	"sort"
	"time"
)

// A Network takes the place of random delays, for a job that is run to see what
// it costs. Each node has one full-duplex link to a switch that never blocks and
// buffers all that arrives. A rank's own work takes no time.
type Network struct {
	// Latency is that of a message, one way.
	Latency time.Duration
	// Gap is the least time between two messages or gets of one rank.
	Gap time.Duration
	// BytesPerSecond is the rate of a link, in each direction.
	BytesPerSecond float64
	// DataTags says that messages with lower tags carry data, and the others control.
	DataTags int
}

// TimeFor is how long a link takes to carry so many bytes.
func (n *Network) TimeFor(bytes int) time.Duration {
	return time.Duration(float64(bytes) / n.BytesPerSecond * 1e9)
}

// Cost counts one rank's use of a [Network].
type Cost struct {
	// Control is what it has sent in collectives, and in messages without data.
	Control Count
	// Sent is its other messages. Got and Served are its gets, and others' from it.
	Sent, Got, Served Count
	// Peers is how many other ranks any of these went to or came from.
	Peers int
	// LinkOut and LinkIn are the bytes of messages and gets that left or entered its node.
	LinkOut, LinkIn int
}

// A Count is a number of messages or gets, and their bytes.
type Count struct{ Calls, Bytes int }

func (c *Count) add(calls, bytes int) { c.Calls, c.Bytes = c.Calls+calls, c.Bytes+bytes }

// TakeCost returns what p has cost since the last call.
func (p *Process) TakeCost() Cost {
	cost := p.port.cost
	for _, word := range p.port.peers {
		cost.Peers += bits.OnesCount64(word)
	}
	p.port.cost = Cost{}
	clear(p.port.peers)
	return cost
}

// A port is a process's side of the network.
type port struct {
	*adapter
	cost  Cost
	peers []uint64 // a bit for each world rank

	queue []flight      // waiting for the link
	next  time.Duration // when it may send again
}

type flight struct {
	to    *Process
	bytes int
	place int // in its sender's list; the earliest goes first
	land  func()
}

// An adapter is a node's link. It serves the ranks that have something to send in turn.
type adapter struct {
	waiting   []*Process
	sending   bool
	inboundAt time.Duration // when all that the switch holds for it will have arrived
	ranks     int
}

func (j *job) wire() {
	adapters := map[int]*adapter{}
	for _, p := range j.processes {
		if adapters[p.node] == nil {
			adapters[p.node] = new(adapter)
		}
		p.port = port{adapter: adapters[p.node], peers: make([]uint64, len(j.processes)/64+1)}
		p.port.ranks++
	}
}

func (p *Process) meet(other *Process) {
	if other != p {
		p.port.peers[other.rank/64] |= 1 << (other.rank % 64)
	}
}

// transmit lands a flight once it has come from a process.
func (j *job) transmit(from *Process, f flight) {
	to, bytes, land := f.to, f.bytes, f.land
	if j.Network == nil {
		j.After(j.latency(), land)
		return
	}
	from.meet(to)
	to.meet(from)
	port := &from.port
	if from.node == to.node {
		j.After(j.Network.Latency, land)
		return
	}
	port.cost.LinkOut += bytes
	to.port.cost.LinkIn += bytes
	at := sort.Search(len(port.queue), func(i int) bool { return port.queue[i].place > f.place })
	if port.queue = slices.Insert(port.queue, at, f); len(port.queue) == 1 {
		port.waiting = append(port.waiting, from)
	}
	if !port.sending {
		j.pump(port.adapter)
	}
}

// pump puts a node's next message on its link.
func (j *job) pump(a *adapter) {
	if a.sending = len(a.waiting) > 0; !a.sending {
		return
	}
	from := a.waiting[0]
	port, f := &from.port, from.port.queue[0]
	port.queue[0], port.queue, a.waiting = flight{}, port.queue[1:], a.waiting[1:]
	if len(port.queue) > 0 {
		a.waiting = append(a.waiting, from)
	} else {
		port.queue = nil
	}
	n, in := j.Network, f.to.port.adapter
	start, length := max(j.now, port.next), n.TimeFor(f.bytes)
	port.next, in.inboundAt = start+n.Gap, max(in.inboundAt, start+n.Latency)+length
	j.After(in.inboundAt-j.now, f.land)
	j.After(start+length-j.now, func() { j.pump(a) })
}

// nudge is Wake for news that p may not be waiting for. On a Network, where the
// order of steps is not the point, a rank that is blocked is spared those.
func (p *Process) nudge(awaited bool) {
	if awaited || p.polls > 0 || p.job.Network == nil {
		p.Wake()
	}
}
