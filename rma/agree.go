package rma

// #include "collective.h"
import "C"

import (
	"context"
	"encoding/binary"
)

// An Agreement is a [Comm.Agree] in progress.
type Agreement struct {
	op    collective
	done  bool
	flags uint16
	err   error
}

// Agree returns the bitwise AND of every living rank's flags. It is
// collective. Under ULFM all survivors get the same answer whoever dies
// meanwhile, on a revoked communicator too. If ctx ends first, c is revoked.
//
// Since nothing interrupts it, it waits for a rank that has gone into a store's
// Recover instead. With a store, use the store's own Agree.
func (c *Comm) Agree(ctx context.Context, flags uint16) (uint16, error) {
	a, err := c.StartAgree(flags)
	if err != nil {
		return 0, err
	}
	flags, err = a.Wait(ctx)
	if !a.done {
		c.giveUp()
	}
	return flags, err
}

// StartAgree begins [Comm.Agree] and returns without waiting for other ranks.
func (c *Comm) StartAgree(flags uint16) (*Agreement, error) {
	if err := c.usable(); err != nil && (c.freed || !info.ULFM) {
		return nil, err
	}
	op, err := newCollective(C.RMA_AGREE, 4)
	if err != nil {
		return nil, err
	}
	binary.NativeEndian.PutUint32(op.bytes, uint32(flags))
	if err := op.start(c); err != nil {
		return nil, err
	}
	return &Agreement{op: op}, nil
}

func (a *Agreement) advance(budget C.int64_t) (bool, error) {
	if a.done {
		return true, a.err
	}
	state := C.rma_collective_wait(a.op.c, budget)
	switch {
	case state.code == C.RMA_PENDING:
		return false, nil
	case refused(state):
		return false, failure(state)
	case state.code == 0:
		a.flags = uint16(binary.NativeEndian.Uint32(a.op.bytes))
		a.op.free()
	}
	a.done, a.err = true, check(state)
	return true, a.err
}

// Test moves the agreement along and reports whether Wait would return at once.
func (a *Agreement) Test() (done bool, err error) { return a.advance(0) }

// Wait returns the agreed flags. If ctx ends first, it may be called again.
func (a *Agreement) Wait(ctx context.Context) (uint16, error) {
	err := await(ctx, a.advance)
	return a.flags, err
}

func await(ctx context.Context, advance func(budget C.int64_t) (bool, error)) error {
	for {
		if done, err := advance(pollBudget); done || err != nil {
			return err
		}
		if err := ctx.Err(); err != nil {
			return err
		}
	}
}
