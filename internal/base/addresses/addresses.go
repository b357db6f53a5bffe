// Package addresses reserves address space in which data can grow without moving.
//
// RLIMIT_AS counts every mapped address, with or without memory behind it.
// Under that limit a large reservation therefore maps only its head, and the
// rest as it is used. It lies in the middle of the widest gap between the
// process's mappings. The kernel fills a gap from its ends, and the limit stops
// it terabytes short of the middle.
package addresses

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"sync"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/plain"
)

// PageBytes is the unit of a reservation: one huge page.
const PageBytes = 2 << 20

const (
	maxBytes = 1 << 46
	// headBytes of a reservation are always mapped: new windows read there.
	headBytes = 4 * PageBytes
	// runtimeBytes is left to the Go runtime, which ends the process if it
	// cannot map another 64 MiB of heap.
	runtimeBytes = 128 << 20
)

// A Reservation is read-only zeros that cost no memory. Its first 8 MiB, and
// all that [Reservation.Grow] has reached, may be read, protected anew or mapped over.
type Reservation struct {
	// Bytes starts and ends at a page.
	Bytes  []byte
	mapped []byte // all of Bytes and some alignment, or a start of it that grows
}

var (
	mu      sync.Mutex
	growing []*Reservation
)

// RoundUp rounds bytes up to whole pages.
func RoundUp(bytes uint64) uint64 { return (bytes + PageBytes - 1) / PageBytes * PageBytes }

// Left returns how many more bytes RLIMIT_AS lets the process map.
func Left() uint64 {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_AS, &limit) != nil || limit.Cur == unix.RLIM_INFINITY {
		return math.MaxUint64
	}
	var pages uint64
	statm, _ := os.ReadFile("/proc/self/statm") // where it is unreadable, mmap decides
	_, _ = fmt.Sscan(string(statm), &pages)
	return limit.Cur - min(limit.Cur, pages*uint64(os.Getpagesize()))
}

// Reserve takes at least so many addresses, and at least a page.
func Reserve(bytes uint64) (*Reservation, error) {
	if bytes > maxBytes {
		return nil, unix.ENOMEM
	}
	length := RoundUp(max(bytes, 1))
	if left := Left(); length > headBytes && length > left/16 {
		return reserveGrowing(length, left)
	}
	whole, err := mapZeros(nil, length+PageBytes)
	if err != nil {
		return nil, err
	}
	skip := -plain.Address(whole) % PageBytes
	return &Reservation{Bytes: whole[skip:][:length:length], mapped: whole}, nil
}

func mapZeros(hint unsafe.Pointer, bytes uint64) ([]byte, error) {
	start, err := unix.MmapPtr(-1, 0, hint, uintptr(bytes), unix.PROT_READ, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
	if err != nil {
		return nil, err
	}
	memory := unsafe.Slice((*byte)(start), bytes)
	// Both are advice: small pages only cost speed, and a dump only space.
	_ = unix.Madvise(memory, unix.MADV_HUGEPAGE)
	_ = unix.Madvise(memory, unix.MADV_DONTDUMP)
	return memory, nil
}

func reserveGrowing(length, left uint64) (*Reservation, error) {
	mu.Lock()
	defer mu.Unlock()
	start, width := widestGap()
	if width < length || (width-length)/2 < left {
		return nil, fmt.Errorf("the limit on address space (ulimit -v) leaves %d MiB: %w", left>>20, unix.ENOMEM)
	}
	place := unsafe.Add(nil, RoundUp(start+(width-length)/2))
	r := &Reservation{Bytes: unsafe.Slice((*byte)(place), length)}
	if err := r.Grow(headBytes); err != nil {
		return nil, err
	}
	growing = append(growing, r)
	return r, nil
}

// widestGap returns the longest run of addresses between mappings and reservations.
func widestGap() (start, width uint64) {
	type span struct{ start, end uint64 }
	var taken []span
	for _, r := range growing {
		at := uint64(plain.Address(r.Bytes))
		taken = append(taken, span{at, at + uint64(len(r.Bytes))})
	}
	list, err := os.ReadFile("/proc/self/maps")
	if err != nil {
		return 0, 0
	}
	for line := range strings.Lines(string(list)) {
		var s span
		// The page of [vsyscall] is on the kernel's side.
		if n, _ := fmt.Sscanf(line, "%x-%x", &s.start, &s.end); n == 2 && s.start < 1<<63 {
			taken = append(taken, s)
		}
	}
	slices.SortFunc(taken, func(a, b span) int { return cmp.Compare(a.start, b.start) })
	var end uint64
	for _, s := range taken {
		if s.start > end+width {
			start, width = end, s.start-end
		}
		end = max(end, s.end)
	}
	return start, width
}

// Grow makes sure that the first bytes, whole pages, are mapped. They stay so
// until End, since a get that was given up may be served at any later time.
func (r *Reservation) Grow(bytes uint64) error {
	if bytes <= uint64(len(r.mapped)) {
		return nil
	}
	more := r.Bytes[len(r.mapped):bytes]
	if left := Left(); uint64(len(more))+runtimeBytes > left {
		return fmt.Errorf("the limit on address space (ulimit -v) leaves %d MiB, of which %d must stay free: %w", left>>20, runtimeBytes>>20, unix.ENOMEM)
	}
	got, err := mapZeros(unsafe.Pointer(&more[0]), uint64(len(more)))
	if err != nil {
		return err
	}
	if plain.Address(got) != plain.Address(more) {
		_ = Unmap(got) // cannot fail: it was just mapped
		return fmt.Errorf("something else is mapped at %p: %w", more, unix.ENOMEM)
	}
	r.mapped = r.Bytes[:bytes]
	return nil
}

// End gives the addresses up. It passes those that are mapped to unmap.
func (r *Reservation) End(unmap func([]byte) error) error {
	mu.Lock()
	defer mu.Unlock()
	growing = slices.DeleteFunc(growing, func(other *Reservation) bool { return other == r })
	return unmap(r.mapped)
}

// Unmap is the plain system call, which MPI's registration caches do not see.
func Unmap(memory []byte) error {
	return unix.MunmapPtr(unsafe.Pointer(&memory[0]), uintptr(len(memory)))
}
