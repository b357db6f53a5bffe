// Package protocol decides who is in a job and which versions exist, and makes
// all ranks agree on both. It leaves bytes to package replica, and reaches the
// network only through package fabric. Package engine documents each call.
//
// A collective call is a meeting, at which the ranks show what they came for,
// and then votes. A vote is the only step whose outcome is the same on every
// survivor, so shared state changes only after one, and every path through a
// call, failed or not, takes part in the same votes.
package protocol

import (
	"context"
	"errors"
	"sync"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// Range is a run of consecutive blocks.
type Range = replica.Range

// A group is one process's state of a job: all that sibling stores share.
type group struct {
	mu sync.Mutex

	host     fabric.Host
	detector detector
	membership
	site    *replica.Site
	windows windows
	estate  *estate

	nonce   uint64 // random: tells this group from any other
	stores  []*catalogue
	claimed int // how many of them this process has opened
	pending *Pending
	ended   error // why collective calls are over for this rank, or nil
	closed  bool
	leaving bool // it is closing with its work not done
	// regrouped says that a window is on a communicator that has been revoked.
	regrouped bool
}

// extents lists the parts of the arena in use, which is the same on all ranks.
func (g *group) extents() []replica.Extent {
	var inUse []replica.Extent
	for _, s := range g.stores {
		for _, v := range s.versions {
			inUse = append(inUse, v.InUse()...)
		}
		if s.retired != nil {
			inUse = append(inUse, s.retired.InUse()...)
		}
	}
	return inUse
}

// trim gives back the memory that no version uses.
func (g *group) trim() { g.site.Arena.Trim(g.extents()) }

// allowed reports why this goroutine may not make a collective call.
func (g *group) allowed() error {
	switch {
	case g.closed:
		return fault.ErrClosed
	case g.ended != nil:
		return g.ended
	}
	if err := g.all.Err(); !errors.Is(err, fault.ErrRankFailed) {
		return err
	}
	return nil
}

// asWorker runs do as one collective call of the workers.
func (g *group) asWorker(ctx context.Context, do func(call) error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.allowed(); err != nil {
		return err
	}
	if g.spare() {
		return fault.Invalidf("a spare must Await its turn first")
	}
	c := g.newCall(ctx)
	defer c.done()
	return do(c)
}

// collective is asWorker for a call that first finishes the pending submit.
func (g *group) collective(ctx context.Context, do func(call) error) error {
	return g.asWorker(ctx, func(c call) error {
		if err := settle(c); err != nil {
			return err
		}
		return do(c)
	})
}

func (g *group) newCall(ctx context.Context) call {
	if ctx.Done() == nil {
		return call{group: g, ctx: ctx, wait: ctx, done: func() {}}
	}
	wait, done := g.host.Linger(ctx, cancelGrace(len(g.inAll)))
	return call{group: g, ctx: ctx, wait: wait, done: done}
}

// leave ends this rank's part in the job.
func (g *group) leave() error {
	g.ended = fault.ErrReleased
	if g.pending != nil {
		g.pending.abandon(fault.ErrReleased)
	}
	revoke(g.user, g.control, g.all)
	return fault.ErrReleased
}

func revoke(comms ...fabric.Comm) {
	for _, comm := range comms {
		if comm != nil {
			comm.Revoke()
		}
	}
}
