// Package sim is a model of MPI and its machines, behind the interfaces of
// package fabric. It runs many ranks in one process, one at a time, under a
// seeded scheduler and a virtual clock, so a seed replays a history exactly.
//
// Every call that reaches the network or the machine is a step: a point at which
// other ranks may run, and at which [Job.OnStep] may kill any of them. A call that
// waits for other ranks has a second step, after it has done its own part.
//
// docs/simulator.md lists what is modelled and what is not.
package sim

import (
	"cmp"
	"fmt"
	"io"
	"iter"
	"math/bits"
	"math/rand/v2"
	"runtime/debug"
	"time"

	"github.com/rmastore/rmastore/internal/fabric"
)

// Traits say what kind of MPI and machine a job has.
type Traits struct {
	// ReportsDeaths, Pins and Threads are those of [fabric.Facts].
	ReportsDeaths, Pins, Threads bool
	// Immediate makes an access within a node a plain copy.
	Immediate bool
	// Emulated makes any other get wait while its holder is in [Process.Compute].
	Emulated bool
	// Fragile lets a death break a window between two living ranks. Their gets
	// then fail or never finish. It needs ReportsDeaths.
	Fragile bool
	// EagerBytes is the longest send that may end before it is received.
	EagerBytes int
	// OpenMessages is how many messages of an exchange are posted at a time: at
	// least 2, and by default 1024.
	OpenMessages int
	// PageBytes is 4096 by default.
	PageBytes uint64
	// SpaceBytes is the least that Reserve returns, by default 1 MiB.
	SpaceBytes uint64
}

// A Job is one launch.
type Job struct {
	Traits
	// Name, if not empty, turns resident copies on, as "rmastore run" does.
	Name string
	// Nodes has the node of each rank.
	Nodes []int
	// Main is what every rank runs. A rank that returns waits in MPI_Finalize: it
	// still answers gets, and nobody is told that it has gone.
	Main func(p *Process, world fabric.Comm)
	// OnStep, unless nil, is called before each step of each rank.
	OnStep func(p *Process, call string)
	// Network, unless nil, times and counts what the ranks send.
	Network *Network
	// Blank, unless nil, puts sizes in the place of bytes. It is every rank's
	// reserved and scratch memory at once, and what is sent or got from it stays
	// where it is.
	Blank []byte
}

// A Cluster is nodes that run one job after another. Only their depots last
// from one to the next.
type Cluster struct {
	// Log, unless nil, gets a line for every step and death.
	Log io.Writer

	random *rand.Rand
	now    time.Duration
	events queue
	digest uint64

	arenas []*arena // in the depots of all nodes
	job    *job
}

type job struct {
	Job
	*Cluster
	processes []*Process
	running   int // processes that have neither died nor returned
	deaths    int
	groups    int           // made so far
	agreeing  []*round      // agreements that a death may decide
	advanced  time.Duration // when a rank last did more than poll
	failure   error
}

// New returns a cluster whose whole history follows from seed.
func New(seed uint64) *Cluster { return &Cluster{random: rand.New(rand.NewPCG(seed, 0x73696d))} }

// Now is the virtual time.
func (c *Cluster) Now() time.Duration { return c.now }

// Digest is a hash of every step so far: who took it, and when.
func (c *Cluster) Digest() uint64 { return c.digest }

// Process returns a rank of the job that runs now, or that ran last.
func (c *Cluster) Process(rank fabric.WorldRank) *Process { return c.job.processes[rank] }

// Run runs a job until all its ranks have returned or died. The error is a
// [*Deadlock], a rank's panic, a call that real MPI would punish, or what was
// given to [Cluster.Fail].
func (c *Cluster) Run(description Job) error {
	j := &job{Job: description, Cluster: c, running: len(description.Nodes), advanced: c.now}
	j.OpenMessages, j.PageBytes = max(cmp.Or(j.OpenMessages, 1024), 2), cmp.Or(j.PageBytes, 4096)
	j.SpaceBytes = cmp.Or(j.SpaceBytes, 1<<20)
	c.job = j
	for rank, node := range j.Nodes {
		j.processes = append(j.processes, &Process{job: j, rank: fabric.WorldRank(rank), node: node, sloth: 1 + c.random.IntN(3)})
	}
	if j.Network != nil {
		j.wire()
	}
	world := j.newGroup(j.processes)
	for rank, p := range j.processes {
		p.resume, p.unwind = iter.Pull(func(yield func(struct{}) bool) {
			defer p.end()
			p.yield = yield
			j.Main(p, world.views[rank])
		})
		p.resumeAfter(c.latency())
	}
	j.schedule()
	j.clearAway()
	return j.failure
}

// patience is how long all ranks may do nothing but poll before that counts as a deadlock.
const patience = 10 * time.Minute

func (j *job) schedule() {
	for j.running > 0 && j.failure == nil {
		if len(j.events.heap) == 0 || j.now-j.advanced > patience {
			j.Fail(j.deadlock())
			return
		}
		e := j.events.pop()
		j.now = e.at
		switch {
		case e.do != nil:
			e.do()
		case e.turn == e.process.turn && !e.process.dead:
			e.process.resume()
		}
	}
}

// clearAway ends the processes. The stack of one that was killed unwinds only
// now, and each deferred function there ends at its first call on the fabric.
func (j *job) clearAway() {
	for _, p := range j.processes {
		p.reaped = true
		p.unwind()
	}
	for _, p := range j.processes {
		p.dropMemory()
	}
	j.events.heap = j.events.heap[:0]
}

// reaped is the panic that unwinds a process.
type reaped struct{}

func (p *Process) end() {
	switch cause := recover(); {
	case p.reaped:
	case cause != nil:
		p.job.Fail(fmt.Errorf("rank %d panicked: %v\n%s", p.rank, cause, debug.Stack()))
	case !p.dead:
		p.returned = true
		p.job.running--
		p.Logf("returns")
	}
}

// Fail ends the job with err, unless it has failed already.
func (c *Cluster) Fail(err error) {
	if c.job.failure == nil {
		c.job.failure = err
	}
}

// After calls do once d has passed, if the job still runs then.
func (c *Cluster) After(d time.Duration, do func()) { c.events.push(event{at: c.now + d, do: do}) }

// KillJob kills every rank at once.
func (c *Cluster) KillJob() {
	for _, p := range c.job.processes {
		p.Kill()
	}
}

// LoseNode kills a node's ranks and empties its depots. A later job may use the
// node again, as after a reboot.
func (c *Cluster) LoseNode(node int) {
	if c.job != nil {
		for _, p := range c.job.processes {
			if p.node == node {
				p.Kill()
			}
		}
	}
	for _, a := range c.arenas {
		a.removed = a.removed || a.node == node
	}
}

// Close gives the cluster's memory to later ones.
func (c *Cluster) Close() {
	for _, a := range c.arenas {
		a.memory.recycle()
	}
	c.arenas = nil
}

func (c *Cluster) coin() bool { return c.random.Uint64()&1 == 0 }

func (c *Cluster) upTo(d time.Duration) time.Duration {
	return 1 + time.Duration(c.random.Int64N(int64(d)))
}

// latency is the time of a step or a message: mostly short, so that the rare long
// one lets other ranks get far ahead.
func (c *Cluster) latency() time.Duration {
	if c.job.Network != nil {
		return 0
	}
	switch n := c.random.Uint64() % 256; {
	case n == 0:
		return c.upTo(3 * time.Millisecond)
	case n < 16:
		return c.upTo(300 * time.Microsecond)
	}
	return c.upTo(10 * time.Microsecond)
}

// notice is how long the news of a death or a revocation takes to reach one rank.
func (c *Cluster) notice() time.Duration {
	if n := c.job.Network; n != nil {
		return time.Duration(bits.Len(uint(len(c.job.processes)))) * (n.Latency + n.Gap)
	}
	return c.upTo([...]time.Duration{20 * time.Microsecond, time.Millisecond, 15 * time.Millisecond}[c.random.IntN(3)])
}
