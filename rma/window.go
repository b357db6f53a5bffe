package rma

// #include "window.h"
import "C"

import (
	"context"
	"errors"
	"fmt"
	"hash/fnv"
	"runtime"
	"sync"
	"time"
	"unsafe"

	"github.com/rmastore/rmastore/internal/base/direct"
	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/offheap"
	"github.com/rmastore/rmastore/internal/base/plain"
	"github.com/rmastore/rmastore/internal/base/readmark"
)

// probeBytes is large enough that a transport which only copies small gets
// at once is not taken for one that copies all.
const probeBytes = 64 << 10

// A Window exposes memory on every rank of a communicator to the gets and puts
// of the others, in one passive epoch that lasts until Free. Its methods take
// turns when several goroutines call them.
type Window struct {
	mu        sync.Mutex
	w         *C.rma_window // nil on one rank, where Open MPI 4.1 has no windows
	comm      *Comm
	memory    []byte
	peers     []peer
	contacts  *contacts // nil unless first contact is put off, and would block
	immediate bool      // gets within the node complete inside the call
	limit     time.Duration
	freed     bool
	list      []C.rma_access // reused between calls
	origins   []origin       // of each entry of a watched list
	calls     uint64         // final counts, once freed
	bytes     uint64

	neighbours []neighbour // the ranks that are read directly
	reader     direct.Reader
	marks      readmark.Log
}

type peer struct {
	bytes     uint64
	neighbour int32 // its place in neighbours, from 1; or 0
	sameNode  bool
}

// An introduction is a rank's message to Expose.
type introduction struct {
	neighbour
	host, bytes            uint64
	allocated, validSwitch bool
}

// Expose makes a window over memory, which must come from [Alloc] and may
// differ in length between ranks. It is collective. c must outlive the window,
// but may be revoked.
//
// ULFM does not cover window creation. A death during it can end the job, and
// a rank that is still in it a minute after one exits with status 70.
func (c *Comm) Expose(ctx context.Context, memory []byte) (*Window, error) {
	host := fnv.New64a()
	_, _ = host.Write([]byte(info.Host)) // never fails
	mine := introduction{
		neighbour: neighbour{direct.Self(), uint64(plain.Address(memory))},
		host:      host.Sum64(), bytes: uint64(len(memory)), allocated: len(memory) == 0 || offheap.Contains(memory),
	}
	_, mine.validSwitch = forcesGets()
	all, err := Allgather(ctx, c, []introduction{mine})
	if err != nil {
		return nil, err
	}
	w := &Window{comm: c, memory: memory, peers: make([]peer, len(all))}
	for rank := range all {
		other := &all[rank][0]
		if !other.allocated {
			return nil, fmt.Errorf("expose: the memory of rank %d is not from rma.Alloc", rank)
		}
		if !other.validSwitch {
			return nil, fault.Invalidf("%s must be 1 or 0, and on rank %d is neither", direct.ForceGetsVariable, rank)
		}
		w.peers[rank] = peer{bytes: other.bytes, sameNode: other.host == mine.host}
	}
	if c.Size() == 1 {
		return w, nil
	}
	defer w.exitIfStuck("MPI_Win_create")()
	var handle *C.rma_window
	runtime.LockOSThread()
	defer func() {
		if handle == nil || !handle.one_thread {
			runtime.UnlockOSThread()
		}
	}()
	result := C.rma_expose(c.c.handle, c.c.size, unsafe.Pointer(unsafe.SliceData(memory)), C.uint64_t(len(memory)), &handle)
	if err := check(result); err != nil {
		return nil, c.spread(err)
	}
	w.w = handle
	if err := w.meetPeers(ctx, all); err != nil {
		return nil, c.spread(err)
	}
	// Emulated gets need their target inside MPI, so all stay until all have met.
	if err := c.Barrier(ctx); err != nil {
		return nil, err
	}
	return w, nil
}

// meetPeers learns how the transport behaves. In a small window it also makes first
// contact with every rank, while all are alive and inside MPI. Some components
// block for that, on the rank or on its node's leader.
func (w *Window) meetPeers(ctx context.Context, all [][]introduction) error {
	me, size := w.comm.Rank(), w.comm.Size()
	var contacts []Access
	eager := !w.putOffContacts(func(rank int) uint64 { return all[rank][0].host })
	probed := info.ULFM // then every get is watched, whatever the transport
	for i := 1; i < size; i++ {
		rank := (me + i) % size
		p := w.peers[rank]
		if !probed && p.sameNode && p.bytes >= probeBytes {
			var immediate C.bool
			if err := check(C.rma_gets_are_immediate(w.w, C.int(rank), probeBytes, &immediate)); err != nil {
				return err
			}
			w.immediate, probed = bool(immediate), true
		}
		if eager && p.bytes > 0 && !w.Immediate(rank) {
			contacts = append(contacts, Access{Data: make([]byte, 1), Rank: rank})
		}
	}
	w.meetNeighbours(all)
	// The first load is the one after a death. Spare it the page faults of this
	// rank's landings, and of the buffers in which the next rank emulates gets.
	if next := (me + 1) % size; info.ULFM && !info.PinsMemory && !w.Direct(next) {
		contacts = append(contacts, Access{Data: make([]byte, min(w.peers[next].bytes, C.RMA_FLYING_BYTES)), Rank: next})
	}
	return w.Get(ctx, contacts...)
}

// Immediate reports whether a get from rank is a plain copy that is complete
// when MPI returns, as through shared memory on Open MPI 4.1.
func (w *Window) Immediate(rank int) bool {
	return rank == w.comm.Rank() || w.immediate && w.peers[rank].sameNode
}

// SetTimeLimit makes a get that can be given up fail with [ErrStalled] after
// this long without progress. Zero, the default, means no limit.
func (w *Window) SetTimeLimit(limit time.Duration) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.limit = limit
}

// Gets returns how many MPI gets this rank has issued on w, and their bytes.
func (w *Window) Gets() (calls, bytes uint64) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.w == nil {
		return w.calls, w.bytes
	}
	return uint64(w.w.get_calls), uint64(w.w.get_bytes)
}

// Sync orders this rank's own reads and writes of the window's memory with
// other ranks' gets and puts, and completes this rank's puts. Call it after
// writing or putting and before the collective that announces the data, or
// after that collective and before reading.
func (w *Window) Sync() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.freed {
		return ErrClosed
	}
	if w.w == nil {
		return nil
	}
	return check(C.rma_sync(w.w))
}

// Free ends the window. It is collective, and hangs if a rank of the window
// has died: after a death, leave the window as it is. Under ULFM, a rank that
// is still in it a minute after a death exits with status 70.
func (w *Window) Free() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.freed {
		return ErrClosed
	}
	if w.w != nil {
		w.calls, w.bytes = uint64(w.w.get_calls), uint64(w.w.get_bytes)
		gaveUp := bool(w.w.gave_up)
		defer w.exitIfStuck("MPI_Win_free")()
		if err := check(C.rma_window_free(w.w)); err != nil {
			w.freed = !errors.Is(err, ErrWrongThread)
			return err
		}
		w.contacts.free(gaveUp)
	}
	w.w, w.freed = nil, true
	return nil
}
