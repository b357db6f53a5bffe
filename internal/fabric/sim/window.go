package sim

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// An exposure is one rank's side of a window.
type exposure struct {
	memory *memory // nil if there are no bytes
	bytes  uint64
	// pinned has, where an adapter pins, the incarnation of each page that it holds.
	pinned []uint32
	freed  bool
}

type window struct {
	comm         *comm // the window's own, which no revocation reaches
	sides        []*exposure
	limit        time.Duration
	calls, bytes uint64
	// links has the state of the way to each rank that has been used since a death.
	links map[int]link
}

type link int

const (
	sound link = iota + 1
	failing
	silent
)

var errTransport = errors.New("the transport has failed")

func (c *comm) Expose(ctx context.Context, bytes []byte) (fabric.Window, error) {
	p := c.p
	p.halt()
	mine := &exposure{bytes: uint64(len(bytes))}
	if len(bytes) > 0 {
		i := slices.IndexFunc(p.memories, func(m *memory) bool { return !m.freed && &m.bytes[0] == &bytes[0] })
		if i < 0 {
			p.misuse("exposes what is not the start of its memory")
		}
		mine.memory = p.memories[i]
	}
	if _, err := c.collective(ctx, "Expose", nil); err != nil {
		return nil, err
	}
	// No context ends MPI_Win_create.
	r, err := c.collective(context.Background(), "Window.Create", mine)
	if err != nil {
		return nil, err
	}
	if r.result == nil {
		shared := &window{comm: c.job.newGroup(c.members).views[0], sides: make([]*exposure, c.Size())}
		for rank := range shared.sides {
			shared.sides[rank] = r.seats[rank].value.(*exposure)
		}
		r.result = shared
	}
	if mine.memory != nil {
		mine.memory.expose(mine)
	}
	if _, err := c.collective(ctx, "Window.Barrier", nil); err != nil {
		return nil, err
	}
	shared := r.result.(*window)
	return &window{comm: shared.comm.views[c.rank], sides: shared.sides}, nil
}

func (w *window) Immediate(rank int) bool {
	c := w.comm
	return rank == c.rank || c.job.Immediate && c.members[rank].node == c.p.node
}

func (w *window) SetTimeLimit(limit time.Duration) { w.limit = limit }

func (w *window) Gets() (calls, bytes uint64) { return w.calls, w.bytes }

func (w *window) validate(batch []fabric.Access) error {
	if w.comm.freed {
		return errFreed
	}
	for _, a := range batch {
		if a.Rank < 0 || a.Rank >= len(w.sides) {
			return fmt.Errorf("window: rank %d is not one of the %d", a.Rank, len(w.sides))
		}
		if size := w.sides[a.Rank].bytes; a.Offset > size || uint64(len(a.Data)) > size-a.Offset {
			return fmt.Errorf("window: %d bytes at offset %d are past the %d that rank %d exposes", len(a.Data), a.Offset, size, a.Rank)
		}
	}
	return nil
}

func (w *window) Get(ctx context.Context, batch []fabric.Access) error {
	p := w.comm.p
	p.step("Get")
	if err := w.validate(batch); err != nil {
		return err
	}
	if p.job.Network != nil {
		return w.getAtOnce(ctx, batch)
	}
	for i, a := range batch {
		if len(a.Data) == 0 {
			continue
		}
		if a.Rank != w.comm.rank {
			w.calls, w.bytes = w.calls+1, w.bytes+uint64(len(a.Data))
		}
		if w.Immediate(a.Rank) && !p.knowsDead(w.comm.members[a.Rank]) {
			w.touch(a.Rank)
		} else if i == 0 || batch[i-1].Rank != a.Rank {
			if err := w.travel(ctx, a.Rank); err != nil {
				return err
			}
		}
		p.job.move(a.Data, w.reach(a).bytes[a.Offset:])
	}
	return nil
}

// getAtOnce is Get on a Network, which has the whole batch under way together.
func (w *window) getAtOnce(ctx context.Context, batch []fabric.Access) error {
	p, j := w.comm.p, w.comm.job
	open, delay := 0, j.Network.Latency
	for _, a := range batch {
		holder, bytes := w.comm.members[a.Rank], len(a.Data)
		if holder.dead {
			p.misuse("gets from dead rank %d, which a Network does not model", a.Rank)
		}
		if j.move(a.Data, w.reach(a).bytes[a.Offset:]); holder == p || bytes == 0 {
			continue
		}
		w.calls, w.bytes = w.calls+1, w.bytes+uint64(bytes)
		p.port.cost.Got.add(1, bytes)
		holder.port.cost.Served.add(1, bytes)
		j.After(delay, func() {
			j.transmit(holder, flight{to: p, bytes: bytes, land: func() {
				open--
				p.nudge(open == 0)
			}})
		})
		open, delay = open+1, delay+j.Network.Gap
	}
	if !p.block(ctx, nil, func() bool { return open == 0 }) {
		return ctx.Err()
	}
	return nil
}

// touch hangs, at times, on a plain copy from or to a rank whose death MPI does not know of.
func (w *window) touch(rank int) {
	p, holder := w.comm.p, w.comm.members[rank]
	if holder.dead && !p.job.ReportsDeaths && p.job.coin() {
		p.block(context.Background(), func() []*Process { return []*Process{holder} }, func() bool { return false })
	}
}

// travel waits for a holder's answer. One that comes after the get was given up
// lands where it does no harm.
func (w *window) travel(ctx context.Context, rank int) error {
	p, holder, j := w.comm.p, w.comm.members[rank], w.comm.job
	var answered, stalled bool
	switch w.link(rank) {
	case failing:
		return &fabric.PeerError{Rank: rank, Err: errTransport}
	case sound:
		var answer func()
		answer = func() {
			if j.Emulated && holder.awayUntil > j.now {
				j.After(holder.awayUntil-j.now, answer)
			} else if !holder.dead {
				answered = true
				p.Wake()
			}
		}
		j.After(j.latency(), answer)
	}
	if watched := j.ReportsDeaths || ctx.Done() != nil; watched && w.limit > 0 {
		j.After(w.limit, func() {
			if stalled = !answered; stalled {
				p.Wake()
			}
		})
	}
	p.block(ctx, func() []*Process { return []*Process{holder} }, func() bool { return answered || stalled || p.knowsDead(holder) })
	switch {
	case answered:
		return nil
	case ctx.Err() != nil:
		return ctx.Err()
	case stalled:
		return &fabric.PeerError{Rank: rank, Err: fmt.Errorf("get from rank %d: %w", rank, fault.ErrStalled)}
	}
	p.damaged = true
	return &fabric.PeerError{Rank: rank, Err: fmt.Errorf("get from rank %d: %w", rank, fault.ErrRankFailed)}
}

func (w *window) link(rank int) link {
	j := w.comm.job
	if state := w.links[rank]; state != 0 {
		return state
	}
	if !j.Fragile || !j.ReportsDeaths || j.deaths == 0 || !slices.ContainsFunc(w.comm.members, (*Process).Dead) {
		return sound
	}
	if w.links == nil {
		w.links = map[int]link{}
	}
	w.links[rank] = [...]link{failing, silent, sound, sound, sound, sound}[j.random.IntN(6)]
	return w.links[rank]
}

// reach returns the memory of an access, if real hardware would reach the same pages.
func (w *window) reach(a fabric.Access) *memory {
	p, side := w.comm.p, w.sides[a.Rank]
	m := side.memory
	if side.freed || m.freed {
		p.misuse("rank %d has freed its window or its memory", a.Rank)
	}
	if side.pinned != nil && !w.Immediate(a.Rank) {
		lo, hi := m.covering(a.Offset, uint64(len(a.Data)))
		for page := lo; page < hi; page++ {
			if side.pinned[page] != m.page(page).incarnation {
				p.misuse("page %d of rank %d was replaced after its adapter had pinned it", page, a.Rank)
			}
		}
	}
	return m
}

func (w *window) Put(batch []fabric.Access) error {
	p := w.comm.p
	p.step("Put")
	if err := w.validate(batch); err != nil {
		return err
	}
	for _, a := range batch {
		if !w.Immediate(a.Rank) {
			p.misuse("rank %d is not immediate", a.Rank)
		}
		if len(a.Data) == 0 {
			continue
		}
		w.touch(a.Rank)
		if !w.reach(a).write(a.Data, a.Offset) && !w.comm.members[a.Rank].dead {
			p.misuse("rank %d has not committed the %d bytes at %d", a.Rank, len(a.Data), a.Offset)
		}
	}
	return nil
}

func (w *window) Sync() error {
	w.comm.p.step("Sync")
	return w.validate(nil)
}

// Free is a barrier, which ends with an error where MPI reports a death.
func (w *window) Free() error {
	c := w.comm
	if c.p.step("Window.Free"); c.freed {
		return errFreed
	}
	c.freed = true
	if c.broken() || !c.joinNext(ordinary, "Window.Free", nil).await(context.Background(), c.broken) {
		c.p.damaged = true
		return fmt.Errorf("free a window: %w", fault.ErrRankFailed)
	}
	w.sides[c.rank].freed = true
	return nil
}
