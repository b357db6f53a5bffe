package rma

// #include <stdlib.h>
// #include "exchange.h"
// #include "thread.h"
import "C"

import (
	"context"
	"fmt"
	"math"
	"runtime"
	"sync"
	"unsafe"

	"github.com/rmastore/rmastore/internal/base/plain"
)

// MaxTag is the highest tag of an exchange.
const MaxTag = 32766

// unfinished keeps exchanges, and so their data, alive while MPI may use it.
var unfinished sync.Map

// A Message is one send or receive of an [Exchange], of under 2 GiB.
type Message struct {
	Data []byte // what to send, or room for at least what the peer sends
	Peer int
	Send bool
}

// An Exchange is a list of messages in progress. Their data belongs to MPI
// until Test reports it done or Wait returns for a reason other than its context.
type Exchange struct {
	comm *Comm
	x    *C.rma_exchange
	pins *runtime.Pinner
	err  error
}

// StartExchange begins to send and receive the messages. Between two ranks
// they match in order. Only a bounded number are posted at a time, so all
// ranks must list theirs in one common order, with a send to oneself next to
// its receive.
//
// Under ULFM a dead peer fails its own messages and no others: the exchange
// still ends, with [ErrRankFailed], and c is not revoked.
func (c *Comm) StartExchange(tag int, messages []Message) (*Exchange, error) {
	if c.freed {
		return nil, ErrClosed
	}
	if tag < 0 || tag > MaxTag {
		return nil, fmt.Errorf("exchange: tag %d is not between 0 and %d", tag, MaxTag)
	}
	for _, m := range messages {
		if m.Peer < 0 || m.Peer >= c.Size() || len(m.Data) > math.MaxInt32 {
			return nil, fmt.Errorf("exchange: no message of %d bytes can go to rank %d of %d", len(m.Data), m.Peer, c.Size())
		}
	}
	return c.startExchange(tag, messages)
}

func (c *Comm) startExchange(tag int, messages []Message) (*Exchange, error) {
	dead, _, err := c.knownDead()
	if err != nil {
		return nil, err
	}
	e := &Exchange{comm: c, x: C.rma_exchange_new(C.size_t(len(messages)), c.c.size), pins: new(runtime.Pinner)}
	if e.x == nil {
		return nil, errNoMemory
	}
	e.x.comm, e.x.tag = c.c.handle, C.int(tag)
	list := unsafe.Slice(e.x.messages, len(messages))
	for i, m := range messages {
		e.pins.Pin(unsafe.SliceData(m.Data))
		list[i].address, list[i].bytes = C.uintptr_t(plain.Address(m.Data)), C.int(len(m.Data))
		list[i].peer, list[i].send, list[i].staged = C.int(m.Peer), C.bool(m.Send), C.bool(mustStage(m.Data))
		list[i].doomed = C.bool(among(dead, m.Peer))
	}
	unfinished.Store(e, nil)
	if err := check(C.rma_exchange_start(e.x, C.rma_progress_thread_runs())); err != nil {
		e.release(true)
		return nil, err
	}
	return e, nil
}

// release ends the exchange. MPI may still touch the data of a message that
// failed, so then the data stays pinned for the life of the process.
func (e *Exchange) release(unpin bool) {
	C.free(unsafe.Pointer(e.x))
	e.x = nil
	if unpin {
		e.pins.Unpin()
		unfinished.Delete(e)
	}
}

func (e *Exchange) advance(budget C.int64_t) (bool, error) {
	if e.x == nil {
		return true, e.err
	}
	state := C.rma_exchange_wait(e.x, budget)
	switch {
	case state.code == C.RMA_PENDING:
		e.comm.inherit()
		return false, nil
	case refused(state):
		return false, failure(state)
	}
	e.err = e.comm.explain(check(state))
	e.release(e.err == nil)
	return true, e.err
}

// Test moves the exchange along and reports whether it has ended.
func (e *Exchange) Test() (done bool, err error) { return e.advance(0) }

// Wait returns when the exchange has ended. If ctx ends first the exchange
// goes on, and Wait may be called again.
func (e *Exchange) Wait(ctx context.Context) error { return await(ctx, e.advance) }

// Drop fails the unfinished messages to and from a peer known to be dead, as
// ULFM would. A negative peer drops them all.
func (e *Exchange) Drop(peer int) error {
	if e.x == nil {
		return nil
	}
	return check(C.rma_exchange_drop(e.x, C.int(peer)))
}

// Probe looks, without waiting, for a message with the given tag that no
// receive has matched. It returns the sender, or -1, and the length.
func (c *Comm) Probe(tag int) (peer, bytes int, err error) {
	if c.freed {
		return -1, 0, ErrClosed
	}
	source, count := C.int(-1), C.int(0)
	err = check(C.rma_probe(c.c.handle, C.int(tag), &source, &count))
	return int(source), int(count), err
}
