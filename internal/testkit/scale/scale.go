// Package scale measures what the store's calls cost on many ranks. It runs the
// real protocol and replica code on the simulator's modelled network, with sizes
// in place of bytes. docs/scale.md has the method and the figures.
package scale

import (
	"context"
	"errors"
	"fmt"
	"runtime"
	"slices"
	"time"

	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/fabric/sim"
	"github.com/rmastore/rmastore/internal/protocol"
	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/layout"
)

// BlockSize is that of every job's store.
const BlockSize = 64

// HDR100 is InfiniBand at 100 Gbit/s, by published figures.
var HDR100 = sim.Network{Latency: time.Microsecond, Gap: 400 * time.Nanosecond, BytesPerSecond: 11.2e9, DataTags: replica.FreeTag}

// The calls that a job makes, in order.
const (
	Open        = "Open"
	FirstSubmit = "first Submit"
	// UnevenSubmit is the second, in which rank 0 has a block of rank 1's. So all
	// must learn each other's runs, and they also get a second version's memory.
	UnevenSubmit = "uneven Submit"
	Submit       = "Submit" // the third, when all memory is there
	Recover      = "Recover"
	Load         = "Load" // of each survivor's share
	Repair       = "Repair"
)

// A Job is ranks that submit equal parts of the blocks, and recover from the
// death of the first few.
type Job struct {
	Ranks, RanksPerNode int
	// Spares are ranks after those, which submit nothing and are all promoted.
	Spares int
	// Dead is how many die. With 0, the job ends after its first submit.
	Dead int
	// Bytes is what each rank submits, in whole blocks.
	Bytes int

	// These are those of the store, and of [sim.Traits].
	Replicas, RangeBytes int
	Parity               layout.Parity
	Placement            layout.Placement
	OpenMessages         int

	// Weigh fills Call.HeapBytes, at the price of a garbage collection for each call.
	Weigh bool
}

// A Call is what one call has cost. Each figure is the most of any rank, or node.
type Call struct {
	Name string
	// Control is what a rank sends in collectives and briefings, and Sent its
	// parcels and manifests. Got is its gets, and Served those of others from it.
	Control, Sent, Got, Served sim.Count
	Peers                      int
	// LinkBytes is what a node's link carries one way, apart from collectives.
	LinkBytes int
	// ArenaBytes is a rank's memory for copies afterwards.
	ArenaBytes int
	// HeapBytes is the mean of its other memory afterwards, with the simulator's own.
	HeapBytes int
	// Time is from when all ranks enter until the last returns.
	Time time.Duration
}

// LinkTime is the least time in which the busiest link could carry its bytes.
func (c Call) LinkTime() time.Duration { return HDR100.TimeFor(c.LinkBytes) }

type run struct {
	Job
	cluster *sim.Cluster
	blank   []byte
	calls   []Call

	arrived, away int // ranks at the barrier, and those that will not come
	passed        int // barriers
	began         time.Duration
	baseHeap      uint64
	loaded        uint64 // blocks
}

// Run returns what each call of the job costs.
func Run(job Job) (calls []Call, err error) {
	if job.Ranks < 1 || job.RanksPerNode < 1 || job.Spares < 0 || job.Spares > job.Dead || job.Dead < 0 || job.Dead >= job.Ranks || job.Bytes < BlockSize || job.Bytes%BlockSize != 0 {
		return nil, fmt.Errorf("%+v is no job: it needs a rank that survives, a death for each spare, and whole blocks of %d bytes", job, BlockSize)
	}
	r := &run{Job: job, cluster: sim.New(1)}
	defer r.cluster.Close()
	// Two versions and an annex, with as much again for layouts that leave ranks out.
	blank, unmap, err := mapBlank(6 * max(job.Replicas, 4) * max(job.Bytes, job.RangeBytes))
	if err != nil {
		return nil, err
	}
	defer func() { err = errors.Join(err, unmap()) }()
	nodes := make([]int, job.Ranks+job.Spares)
	for rank := range nodes {
		nodes[rank] = rank / job.RanksPerNode
	}
	r.blank, r.baseHeap = blank, r.heap()
	err = r.cluster.Run(sim.Job{
		Traits: sim.Traits{ReportsDeaths: true, PageBytes: 2 << 20, OpenMessages: job.OpenMessages},
		Nodes:  nodes, Network: &HDR100, Blank: blank, Main: r.main,
	})
	if want := uint64(job.Dead * job.Bytes / BlockSize); err == nil && r.loaded != want {
		err = fmt.Errorf("the survivors have loaded %d blocks of %d", r.loaded, want)
	}
	return r.calls, err
}

func (r *run) main(p *sim.Process, world fabric.Comm) {
	ctx := context.Background()
	// step ends a call on this rank, and waits for the others.
	step := func(name string, err error) {
		if err != nil {
			r.cluster.Fail(fmt.Errorf("rank %d, %s: %w", p.Rank(), name, err))
			p.Die()
		}
		r.barrier(p, name)
	}
	store, err := protocol.Open(p, world, protocol.Config{
		BlockSize: BlockSize, Replicas: r.Replicas, Parity: r.Parity, RangeBytes: r.RangeBytes, Placement: r.Placement, Spares: r.Spares, NoChecksums: true,
	})
	step(Open, err)
	defer runtime.KeepAlive(store) // to be weighed

	var change protocol.Change
	if store.Spare() {
		r.away++ // until the workers recover
		change, err = store.Await(ctx)
	} else {
		for _, name := range []string{FirstSubmit, UnevenSubmit, Submit} {
			_, err := store.Submit(ctx, r.part(int(p.Rank()), name == UnevenSubmit))
			if step(name, err); r.Dead == 0 {
				return
			}
		}
		if int(p.Rank()) < r.Dead {
			r.away++
			p.Die()
		}
		p.Sleep(time.Millisecond) // until the news has spread, which is MPI's doing
		step("", nil)
		if int(p.Rank()) == r.Dead {
			r.away -= r.Spares
		}
		change, err = store.Recover(ctx)
	}
	step(Recover, err)
	share := change.ShareOf(store)
	r.loaded += ranges.Count(share)
	step(Load, store.Load(ctx, share, func(bytes uint64) ([]byte, error) { return r.blank[:bytes], nil }))
	step(Repair, store.Repair(ctx))
}

// part is what a rank submits.
func (r *run) part(rank int, uneven bool) replica.Blocks {
	start := func(rank int) int {
		if uneven && rank == 1 {
			return r.Bytes + BlockSize
		}
		return rank * r.Bytes
	}
	return replica.Blocks{First: uint64(start(rank) / BlockSize), Data: r.blank[:start(rank+1)-start(rank)]}
}

// barrier holds the ranks outside MPI until all have ended a call, and records
// that call unless it has no name.
func (r *run) barrier(p *sim.Process, name string) {
	passed := r.passed
	if r.arrived++; r.arrived+r.away == r.Ranks+r.Spares {
		if call := r.measure(name); name != "" {
			r.calls = append(r.calls, call)
		}
		r.arrived, r.passed, r.began = 0, passed+1, r.cluster.Now()
	}
	p.Await("the barrier", func() bool { return r.passed > passed })
}

// measure collects the ranks' costs, and wakes them.
func (r *run) measure(name string) Call {
	call, ranks := Call{Name: name, Time: r.cluster.Now() - r.began}, r.Ranks+r.Spares
	raise := func(most *sim.Count, c sim.Count) {
		*most = sim.Count{Calls: max(most.Calls, c.Calls), Bytes: max(most.Bytes, c.Bytes)}
	}
	out, in := make([]int, ranks), make([]int, ranks) // by node
	for rank := range ranks {
		p := r.cluster.Process(fabric.WorldRank(rank))
		cost, arena := p.TakeCost(), 0
		raise(&call.Control, cost.Control)
		raise(&call.Sent, cost.Sent)
		raise(&call.Got, cost.Got)
		raise(&call.Served, cost.Served)
		for _, pages := range p.Resident() {
			arena += len(pages)
		}
		call.Peers, call.ArenaBytes = max(call.Peers, cost.Peers), max(call.ArenaBytes, arena)
		out[p.Node()] += cost.LinkOut
		in[p.Node()] += cost.LinkIn
		p.Wake()
	}
	call.LinkBytes = max(slices.Max(out), slices.Max(in))
	if name != "" {
		call.HeapBytes = int(max(r.heap(), r.baseHeap)-r.baseHeap) / ranks
	}
	return call
}

func (r *run) heap() uint64 {
	var stats runtime.MemStats
	if r.Weigh {
		runtime.GC()
		runtime.ReadMemStats(&stats)
	}
	return stats.HeapAlloc
}
