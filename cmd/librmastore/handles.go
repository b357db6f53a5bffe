package main

// #include "internal.h"
import "C"

import (
	"sync"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

// A family is an opened store and its siblings.
type family struct {
	mu       sync.Mutex // held through every call on a member
	members  []*handle  // none once closed
	attached *rma.Comm  // the copy of the caller's communicator
	change   engine.Change
	lent     bool // the store is that of the regions, which close it

	lost, promoted list[C.int]
}

// A handle is what a rmastore_t names.
type handle struct {
	*family
	id      C.uintptr_t
	store   *engine.Store
	pending *engine.Pending

	versions     list[C.rmastore_version]
	owned, share list[engine.Range]
	skipped      list[byte]
}

// firstID is no address and no small number, so that a stray value is no handle.
const firstID = 0x726d_6100_0000_0000

var table = struct {
	sync.RWMutex
	handles map[C.uintptr_t]*handle
	next    C.uintptr_t
}{handles: map[C.uintptr_t]*handle{}, next: firstID}

func (f *family) add(store *engine.Store) C.uintptr_t {
	table.Lock()
	defer table.Unlock()
	h := &handle{family: f, id: table.next, store: store}
	table.next += 16 // aligned, as a pointer is
	table.handles[h.id], f.members = h, append(f.members, h)
	return h.id
}

// forget invalidates the family's handles and frees what they have lent.
func (f *family) forget() {
	table.Lock()
	defer table.Unlock()
	for _, h := range f.members {
		delete(table.handles, h.id)
		h.versions.free()
		h.owned.free()
		h.share.free()
		h.skipped.free()
	}
	f.lost.free()
	f.promoted.free()
	f.members = nil
}

// on is guard for a function of a store.
func on(id C.uintptr_t, do func(*handle) error) C.int {
	return guard(func() error {
		table.RLock()
		h := table.handles[id]
		table.RUnlock()
		if h == nil {
			return errHandle
		}
		h.mu.Lock()
		defer h.mu.Unlock()
		if h.members == nil {
			return errHandle
		}
		return do(h)
	})
}

func (h *handle) at(version C.uint64_t) *engine.Store {
	if version == C.RMASTORE_NEWEST {
		return h.store
	}
	return h.store.At(uint64(version))
}
