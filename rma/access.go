package rma

// #include "watched.h"
// #include "window.h"
import "C"

import (
	"context"
	"fmt"
	"runtime"
	"time"
	"unsafe"

	"github.com/rmastore/rmastore/internal/base/plain"
)

// maxAccessBytes keeps each MPI call's count within an int.
const maxAccessBytes = 1 << 30

// An Access is one get or put: Data on this rank, and as many bytes from
// Offset in Rank's memory.
type Access struct {
	Data   []byte
	Rank   int
	Offset uint64
}

// C is handed addresses as integers, which is sound only for memory that
// cannot move. The assignment to escaped, which never runs, keeps callers'
// data off their stacks.
var (
	never   bool
	escaped []byte
)

func (w *Window) validate(accesses []Access) error {
	if w.freed {
		return ErrClosed
	}
	for _, a := range accesses {
		if never {
			escaped = a.Data
		}
		if a.Rank < 0 || a.Rank >= len(w.peers) {
			return fmt.Errorf("window: rank %d is not one of the %d", a.Rank, len(w.peers))
		}
		if size := w.peers[a.Rank].bytes; a.Offset > size || uint64(len(a.Data)) > size-a.Offset {
			return fmt.Errorf("window: %d bytes at offset %d are past the %d that rank %d exposes", len(a.Data), a.Offset, size, a.Rank)
		}
	}
	return nil
}

// enlist adds a to the list for C, in parts of at most partBytes.
func (w *Window) enlist(a Access, partBytes int) {
	for done := 0; done < len(a.Data); done += partBytes {
		w.list = append(w.list, C.rma_access{
			address: C.uintptr_t(plain.Address(a.Data[done:])),
			offset:  C.uint64_t(a.Offset) + C.uint64_t(done),
			bytes:   C.int(min(partBytes, len(a.Data)-done)),
			rank:    C.int(a.Rank),
		})
	}
}

// Get reads a batch and returns when all of it has arrived. It is not
// collective. Once it has returned, with or without an error, nothing more is
// written to the data.
//
// Bytes land straight in the data unless a get may have to be given up, which
// is so under ULFM or when ctx can end, and it is not [Window.Immediate].
// Such a get passes through a small buffer, and fails when its rank dies or
// stalls; the [Error] names the rank. Without ULFM, never get from a dead rank:
// MPI may not return.
func (w *Window) Get(ctx context.Context, accesses ...Access) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.validate(accesses); err != nil {
		return err
	}
	return w.get(ctx, accesses, false, nil)
}

// An origin is where in a batch an entry of the list comes from.
type origin struct{ access, at int }

// lendBytes is the least that is worth a return from C, to be copied out in Go.
const lendBytes = 32 << 10

// get serves the accesses, but for those to neighbours if they have been read.
func (w *Window) get(ctx context.Context, accesses []Access, neighboursRead bool, copyOut func(access, at int, landed []byte)) error {
	served := func(rank int) bool { return neighboursRead && w.peers[rank].neighbour != 0 }
	immediate, watched, partBytes := true, false, maxAccessBytes
	for _, a := range accesses {
		if w.Immediate(a.Rank) || served(a.Rank) {
			continue
		}
		if immediate = false; info.ULFM || ctx.Done() != nil || mustStage(a.Data) {
			watched, partBytes = true, int(w.w.landing_bytes)
			break
		}
		if w.w.part_bytes > 0 {
			partBytes = int(w.w.part_bytes)
		}
	}
	w.list, w.origins = w.list[:0], w.origins[:0]
	for i, a := range accesses {
		switch {
		case a.Rank == w.comm.Rank():
			copy(a.Data, w.memory[a.Offset:])
		case !served(a.Rank):
			w.enlist(a, partBytes)
			for at := 0; watched && at < len(a.Data); at += partBytes {
				w.origins = append(w.origins, origin{i, at})
			}
		}
	}
	if len(w.list) == 0 {
		return nil
	}
	if err := w.meet(ctx, watched); err != nil {
		return err
	}
	defer runtime.KeepAlive(accesses)
	switch {
	case watched:
		return w.getWatched(ctx, copyOut)
	case immediate:
		return check(C.rma_get_immediate(C.uintptr_t(uintptr(unsafe.Pointer(w.w))), C.uintptr_t(uintptr(unsafe.Pointer(&w.list[0]))), C.size_t(len(w.list)), copyOut != nil))
	}
	return check(C.rma_get(w.w, &w.list[0], C.size_t(len(w.list))))
}

func (w *Window) getWatched(ctx context.Context, copyOut func(access, at int, landed []byte)) error {
	var (
		landed C.size_t
		since  time.Time
		lend   C.int = maxAccessBytes
	)
	if copyOut != nil {
		lend = lendBytes
	}
	for {
		state := C.rma_get_watched(w.w, &w.list[0], C.size_t(len(w.list)), lend, pollBudget)
		if state.code == 0 {
			return nil
		}
		if lent := w.w.lent; lent != nil && state.code == C.RMA_PENDING {
			from := w.origins[w.w.landed-1]
			copyOut(from.access, from.at, unsafe.Slice((*byte)(lent.memory), lent.access.bytes))
			if ctx.Err() == nil {
				continue
			}
		}
		if since.IsZero() || w.w.landed != landed {
			landed, since = w.w.landed, time.Now()
		}
		err := ctx.Err()
		if err == nil && state.code == C.RMA_PENDING && (w.limit == 0 || time.Since(since) < w.limit) {
			continue
		}
		C.rma_give_up(w.w)
		if err == nil {
			err = failure(state)
		}
		return err
	}
}

// Put writes a batch and returns when its data may be reused. All of it is in
// the targets' memory by the end of this rank's next [Window.Sync]. It is not
// collective. MPI cannot watch for deaths while it confirms a put, so either
// call may not return if a target dies: send with [Comm.StartExchange] where
// that can happen.
func (w *Window) Put(accesses ...Access) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.validate(accesses); err != nil {
		return err
	}
	immediate, staged, partBytes := true, false, maxAccessBytes
	for _, a := range accesses {
		if w.Immediate(a.Rank) {
			continue
		}
		if immediate = false; mustStage(a.Data) {
			staged, partBytes = true, C.RMA_LANDING_BYTES
		}
	}
	w.list = w.list[:0]
	for _, a := range accesses {
		if a.Rank == w.comm.Rank() {
			copy(w.memory[a.Offset:], a.Data)
		} else {
			w.enlist(a, partBytes)
		}
	}
	if len(w.list) == 0 {
		return nil
	}
	if err := w.meet(context.Background(), false); err != nil {
		return err
	}
	defer runtime.KeepAlive(accesses)
	if immediate {
		return check(C.rma_put_immediate(w.w, &w.list[0], C.size_t(len(w.list))))
	}
	return check(C.rma_put(w.w, &w.list[0], C.size_t(len(w.list)), C.bool(staged)))
}
