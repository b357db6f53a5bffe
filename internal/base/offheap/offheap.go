// Package offheap manages memory that the Go collector never moves or
// releases, so that MPI may keep it in a window or register it with an adapter.
//
// Memory is given back through the C library and not by raw system calls. That
// is where MPI's registration caches listen; one that missed a release would
// go on transferring to and from the old pages.
package offheap

// #include <sys/mman.h>
import "C"

import (
	"errors"
	"fmt"
	"slices"
	"sync"
	"sync/atomic"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/addresses"
	"github.com/rmastore/rmastore/internal/base/plain"
)

// PageBytes is the unit of every mapping: one huge page.
const PageBytes = addresses.PageBytes

// HostOwned is set by the C library, whose callers' buffers are never Go's.
var HostOwned atomic.Bool

var (
	mu       sync.RWMutex
	mappings []*addresses.Reservation
	vouched  = map[uintptr]int{} // the length of other mappings, by address
)

// RoundUp rounds bytes up to whole pages.
func RoundUp(bytes uint64) uint64 { return addresses.RoundUp(bytes) }

// Reserve takes page-aligned address space that costs no memory and reads as
// zeros. Commit makes parts of it writable. Under RLIMIT_AS only the first
// 8 MiB, and all up to the end of the highest Commit, may be read or count
// against the limit.
func Reserve(bytes uint64) ([]byte, error) {
	r, err := addresses.Reserve(bytes)
	if err != nil {
		return nil, fmt.Errorf("reserve %d bytes: %w", bytes, err)
	}
	mu.Lock()
	defer mu.Unlock()
	mappings = append(mappings, r)
	return r.Bytes, nil
}

// reach grows the reservation of pages over them.
func reach(pages []byte) error {
	mu.Lock()
	defer mu.Unlock()
	for _, m := range mappings {
		if offset := plain.Address(pages) - plain.Address(m.Bytes); offset < uintptr(len(m.Bytes)) {
			return m.Grow(uint64(offset) + uint64(len(pages)))
		}
	}
	return nil
}

// Sparse returns writable memory that takes small pages as it is touched.
func Sparse(bytes uint64) ([]byte, error) {
	memory, err := Reserve(bytes)
	if err != nil {
		return nil, err
	}
	if err = reach(memory); err == nil {
		_ = unix.Madvise(memory, unix.MADV_NOHUGEPAGE) // advice
		err = unix.Mprotect(memory, unix.PROT_READ|unix.PROT_WRITE)
	}
	if err != nil {
		return nil, errors.Join(fmt.Errorf("map %d bytes: %w", bytes, err), Unmap(memory))
	}
	return memory, nil
}

// Commit makes whole reserved pages writable and resident, so that no page
// fault is left for a transfer to take.
func Commit(pages []byte) error {
	if err := CheckAvailable(uint64(len(pages))); err != nil {
		return err
	}
	if err := reach(pages); err != nil {
		return fmt.Errorf("map %d bytes: %w", len(pages), err)
	}
	err := unix.Mprotect(pages, unix.PROT_READ|unix.PROT_WRITE)
	if err == nil {
		err = populate(pages)
	}
	if err != nil {
		Release(pages)
		return fmt.Errorf("map %d bytes: %w", len(pages), err)
	}
	return nil
}

func populate(pages []byte) error {
	err := unix.Madvise(pages, unix.MADV_POPULATE_WRITE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.EINTR) { // EINVAL: Linux before 5.14
		for i := 0; i < len(pages); i += 4096 {
			pages[i] = 0
		}
		return nil
	}
	return err
}

// Release gives the memory of whole pages back and keeps their addresses.
func Release(pages []byte) {
	// Neither call can fail on pages that Reserve returned.
	C.madvise(unsafe.Pointer(&pages[0]), C.size_t(len(pages)), C.MADV_DONTNEED)
	_ = unix.Mprotect(pages, unix.PROT_READ)
}

// Unmap ends a reservation, given a slice that starts where it does.
func Unmap(memory []byte) error {
	mu.Lock()
	defer mu.Unlock()
	i := slices.IndexFunc(mappings, func(m *addresses.Reservation) bool { return plain.Address(m.Bytes) == plain.Address(memory) })
	if i < 0 {
		return errors.New("the memory is not from Alloc, or is freed already")
	}
	r := mappings[i]
	mappings = slices.Delete(mappings, i, i+1)
	return r.End(unmap)
}

func unmap(memory []byte) error {
	if failed, err := C.munmap(unsafe.Pointer(&memory[0]), C.size_t(len(memory))); failed != 0 {
		return err
	}
	return nil
}

// Vouch makes Contains true of a mapping that another package has made, until
// the function that it returns is called.
func Vouch(memory []byte) func() {
	mu.Lock()
	defer mu.Unlock()
	vouched[plain.Address(memory)] = len(memory)
	return func() {
		mu.Lock()
		defer mu.Unlock()
		delete(vouched, plain.Address(memory))
	}
}

// Contains reports whether data is known to lie outside the Go heap.
func Contains(data []byte) bool {
	if HostOwned.Load() {
		return true
	}
	mu.RLock()
	defer mu.RUnlock()
	for _, m := range mappings {
		if plain.Address(data)-plain.Address(m.Bytes) < uintptr(len(m.Bytes)) {
			return true
		}
	}
	for start, bytes := range vouched {
		if plain.Address(data)-start < uintptr(bytes) {
			return true
		}
	}
	return false
}

// Mappings counts the reservations in force.
func Mappings() int {
	mu.RLock()
	defer mu.RUnlock()
	return len(mappings) + len(vouched)
}
