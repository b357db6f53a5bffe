package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync"
	"time"

	"github.com/rmastore/rmastore/internal/base/offheap"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/rma"
)

// A group is the ranks of a job, and what sibling stores share: communicators,
// the arena and its window. A process is known by its rank in the communicator
// given to Open.
type group struct {
	mu sync.Mutex

	me        int
	processes []process
	opened    int   // workers at Open
	workers   []int // by rank in user and control
	spares    []int // still waiting

	user    *rma.Comm // the program's; nil on a waiting spare
	control *rma.Comm // the stores' own, of the same ranks
	all     *rma.Comm // workers and spares; control itself if there are none
	inAll   []int     // the process at each rank of all

	arena   *arena
	space   uint64 // the smallest arena of any rank
	pins    bool   // some rank has an adapter that pins what it exposes
	threads bool   // some rank runs MPI_THREAD_MULTIPLE
	timeout time.Duration
	window  *exposure
	older   []*exposure
	suspect bool // the window has failed for a living rank

	stores  []*state
	adopted int // how many of them this process has opened
	pending *Pending
	ended   error // why collective calls are over for this rank, or nil
	closed  bool

	loader loader
	stats  Stats
}

type process struct {
	world        rma.WorldRank
	domain, node uint64 // hashes of their names
	gbps         float64
	read         Source // what this rank has read from it
	stalled      bool   // its last get timed out, so it is tried last
}

// An exposure is a window over the start of the arena.
type exposure struct {
	*rma.Window
	bytes  uint64
	rankOf []int // by process; -1 for one that is not in the window
	comm   *rma.Comm
}

func (g *group) spare() bool { return slices.Contains(g.spares, g.me) }

// extents lists the parts of the arena in use, which is the same on all ranks.
func (g *group) extents() []extent {
	var inUse []extent
	for _, s := range g.stores {
		for _, v := range s.versions {
			inUse = append(inUse, v.Extents...)
		}
		if s.retired != nil {
			inUse = append(inUse, s.retired.Extents...)
		}
	}
	return inUse
}

// topology describes the workers for a new layout.
func (g *group) topology() layout.Topology {
	var t layout.Topology
	domains, nodes := map[uint64]int{}, map[uint64]int{}
	number := func(seen map[uint64]int, name uint64) int {
		if _, known := seen[name]; !known {
			seen[name] = len(seen)
		}
		return seen[name]
	}
	for _, id := range g.workers {
		p := g.processes[id]
		node := number(nodes, p.node)
		t.Domain, t.Node = append(t.Domain, number(domains, p.domain)), append(t.Node, node)
		if node == len(t.Links) {
			t.Links = append(t.Links, nil)
			if p.gbps > 0 {
				t.Links[node] = []float64{p.gbps}
			}
		}
	}
	return t
}

// provide makes e resident, and all below it if a wider window is going to pin that.
func (g *group) provide(e extent) error {
	if e.end() > g.space {
		return fmt.Errorf("%w: the copies need %d bytes a rank, and there is address space for %d", ErrNoMemory, e.end(), g.space)
	}
	if g.pins {
		return g.arena.commit(0, e.end())
	}
	return g.arena.commit(e.Offset, e.Bytes)
}

func (g *group) exposedBytes() uint64 {
	if g.window == nil {
		return 0
	}
	return g.window.bytes
}

// expose makes a window over the first bytes of the arena, on the given
// processes. It is not used until adopt.
func (g *group) expose(ctx context.Context, comm *rma.Comm, ids []int, bytes uint64) (*exposure, error) {
	if g.pins {
		g.arena.pinned = max(g.arena.pinned, bytes)
	}
	w, err := comm.Expose(ctx, g.arena.memory[:bytes])
	if err != nil {
		return nil, err
	}
	w.SetTimeLimit(g.timeout)
	e := &exposure{Window: w, bytes: bytes, comm: comm, rankOf: slices.Repeat([]int{-1}, len(g.processes))}
	for rank, id := range ids {
		e.rankOf[id] = rank
	}
	return e, nil
}

func (g *group) adopt(e *exposure) {
	if g.window != nil {
		g.older = append(g.older, g.window)
	}
	g.window, g.suspect = e, false
	g.stats.Windows++
}

// widen makes sure, collectively, that the window covers the first bytes of
// the arena, which provide has made resident.
func (g *group) widen(c call, bytes uint64) error {
	if bytes <= g.exposedBytes() {
		return nil
	}
	if !g.pins {
		bytes = min(max(bytes, 2*g.exposedBytes()), g.space)
	}
	e, err := g.expose(c.wait, g.control, g.workers, offheap.RoundUp(bytes))
	if err := g.vote(c, err); err != nil {
		return err
	}
	old := g.window
	g.adopt(e)
	// Freeing lets the adapter unpin, but is safe only where no rank can die unseen in it.
	if old != nil && old.comm == g.control && !rma.Library().ULFM {
		g.older = g.older[:len(g.older)-1]
		return g.free(old)
	}
	return nil
}

func (g *group) free(e *exposure) error {
	calls, bytes := e.Gets()
	g.stats.GetCalls += calls
	g.stats.GetBytes += bytes
	return e.Free()
}

// publish makes this rank's writes and puts visible to other ranks.
func (g *group) publish() error {
	if g.window == nil {
		return nil
	}
	return g.window.Sync()
}

// allowed reports why this goroutine may not make a collective call.
func (g *group) allowed() error {
	switch {
	case g.closed:
		return ErrClosed
	case g.ended != nil:
		return g.ended
	}
	if err := g.all.Err(); !errors.Is(err, rma.ErrRankFailed) {
		return err
	}
	return nil
}
