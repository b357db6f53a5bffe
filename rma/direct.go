package rma

// #include <stdlib.h>
// #include "thread.h"
// #include "window.h"
import "C"

import (
	"context"
	"errors"
	"strconv"
	"unsafe"

	"github.com/rmastore/rmastore/internal/base/direct"
)

// A neighbour is a rank on this node, and where its window's memory starts.
type neighbour struct {
	process direct.Process
	address uint64
}

// forcesGets reads the switch. C's environment has what either language has set.
func forcesGets() (forced, valid bool) {
	name := C.CString(direct.ForceGetsVariable)
	defer C.free(unsafe.Pointer(name))
	text := C.GoString(C.getenv(name))
	forced, err := strconv.ParseBool(text)
	return forced, err == nil || text == ""
}

// emulatesGets reports whether a get within the node needs its target to call MPI.
func (w *Window) emulatesGets() bool {
	switch {
	case w.immediate, bool(w.w.ucx):
		return false
	case info.PinsMemory: // Open MPI may send such gets through the adapter
		return bool(w.w.pt2pt) || linked().Family.FromMPICH()
	}
	return true
}

// meetNeighbours finds the ranks that are best read directly.
func (w *Window) meetNeighbours(all [][]introduction) {
	if forced, _ := forcesGets(); forced || !w.emulatesGets() {
		return
	}
	for rank := range w.peers {
		p, other := &w.peers[rank], &all[rank][0].neighbour
		if p.sameNode && rank != w.comm.Rank() && w.reader.Reaches(&other.process) {
			w.neighbours = append(w.neighbours, *other)
			p.neighbour = int32(len(w.neighbours))
		}
	}
}

// Direct reports whether [Window.Read] copies from rank's memory without MPI. It
// does where MPI would emulate a get within the node, as Open MPI 5 and the MPICH
// family do, if the kernel allows it and RMASTORE_FORCE_GETS was not 1 at Expose.
func (w *Window) Direct(rank int) bool {
	w.mu.Lock()
	defer w.mu.Unlock()
	return w.peers[rank].neighbour != 0
}

// Read is [Window.Get] by the fastest way. Ranks that are [Window.Direct] need
// not be inside MPI, and a dead one gives [ErrRankFailed] on any MPI. It returns
// the bytes that were read directly.
func (w *Window) Read(ctx context.Context, accesses ...Access) (directBytes uint64, err error) {
	return w.read(ctx, accesses, nil)
}

func (w *Window) read(ctx context.Context, accesses []Access, copyOut func(access, at int, landed []byte)) (directBytes uint64, err error) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if err := w.validate(accesses); err != nil {
		return 0, err
	}
	if len(w.neighbours) > 0 {
		if copyOut == nil {
			defer w.marks.Flush()
		}
		var all bool
		if directBytes, all, err = w.readNeighbours(accesses, copyOut == nil); all || err != nil {
			return directBytes, err
		}
	}
	return directBytes, w.get(ctx, accesses, true, copyOut)
}

func (w *Window) settle() error {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.marks.Flush()
	if w.w == nil || !w.w.unsettled {
		return nil
	}
	return check(C.rma_settle(w.w))
}

// readNeighbours serves the accesses to neighbours, and reports whether there
// were no others. One that the kernel now refuses is a neighbour no more.
func (w *Window) readNeighbours(accesses []Access, prove bool) (bytes uint64, all bool, err error) {
	// The rules of threads are the same whichever way the bytes come.
	if err := check(C.rma_check()); err != nil {
		return 0, false, err
	}
	all = true
	for len(accesses) > 0 {
		rank, run := accesses[0].Rank, 1
		for run < len(accesses) && accesses[run].Rank == rank {
			run++
		}
		p := &w.peers[rank]
		if p.neighbour != 0 {
			read, err := w.readNeighbour(&w.neighbours[p.neighbour-1], accesses[:run], prove)
			bytes += read
			if errors.Is(err, direct.ErrGone) {
				damaged.Store(true)
				return bytes, false, &Error{Call: "process_vm_readv", Rank: rank, cause: ErrRankFailed}
			} else if err != nil {
				p.neighbour = 0
			}
		}
		all, accesses = all && p.neighbour != 0, accesses[run:]
	}
	return bytes, all, nil
}

// readNeighbour serves accesses to one rank, in as few system calls as can be.
func (w *Window) readNeighbour(from *neighbour, accesses []Access, prove bool) (bytes uint64, err error) {
	var added uint64
	flush := func() error {
		began := w.marks.Begin()
		err := w.reader.Read(&from.process, prove)
		if err == nil {
			w.marks.End(began, int(w.comm.WorldRank(accesses[0].Rank)), int(added))
			bytes += added
		}
		added = 0
		return err
	}
	for _, a := range accesses {
		for at := 0; at < len(a.Data); {
			part := a.Data[at:min(at+direct.MaxBytes, len(a.Data))]
			if w.reader.Add(part, from.address+a.Offset+uint64(at)) {
				at, added = at+len(part), added+uint64(len(part))
			} else if err := flush(); err != nil {
				return bytes, err
			}
		}
	}
	if added > 0 {
		err = flush()
	}
	return bytes, err
}
