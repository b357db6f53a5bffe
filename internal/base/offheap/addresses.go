package offheap

import (
	"cmp"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/plain"
)

// RLIMIT_AS counts every mapped address, with or without memory behind it.
// Under that limit a large reservation therefore maps only its head, and the
// rest as Commit reaches it. It lies in the middle of the widest gap between
// the process's mappings. The kernel fills a gap from its ends, and the limit
// stops it terabytes short of the middle.

const (
	// headBytes of a reservation are always mapped: new windows read there.
	headBytes = 4 * PageBytes
	// runtimeBytes is left to the Go runtime, which ends the process if it
	// cannot map another 64 MiB of heap.
	runtimeBytes = 128 << 20
)

type mapping struct {
	aligned []byte // as handed out
	mapped  []byte // all of aligned, or a start of it that grows
}

// addressesLeft returns what RLIMIT_AS still allows.
func addressesLeft() uint64 {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_AS, &limit) != nil || limit.Cur == unix.RLIM_INFINITY {
		return math.MaxUint64
	}
	var pages uint64
	statm, _ := os.ReadFile("/proc/self/statm") // where it is unreadable, mmap decides
	_, _ = fmt.Sscan(string(statm), &pages)
	return limit.Cur - min(limit.Cur, pages*uint64(os.Getpagesize()))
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

// reserve needs mu held.
func reserve(length uint64) (mapping, error) {
	if left := addressesLeft(); length > headBytes && length > left/16 {
		return reserveGrowing(length, left)
	}
	whole, err := mapZeros(nil, length+PageBytes)
	if err != nil {
		return mapping{}, err
	}
	skip := -plain.Address(whole) % PageBytes
	return mapping{aligned: whole[skip:][:length:length], mapped: whole}, nil
}

func reserveGrowing(length, left uint64) (mapping, error) {
	start, width := widestGap()
	if width/2 < length || (width-length)/2 < left {
		return mapping{}, fmt.Errorf("the limit on address space (ulimit -v) leaves %d MiB: %w", left>>20, unix.ENOMEM)
	}
	place := unsafe.Add(nil, RoundUp(start+(width-length)/2))
	m := mapping{aligned: unsafe.Slice((*byte)(place), length)}
	err := m.grow(headBytes)
	return m, err
}

// widestGap returns the longest run of addresses between mappings and reservations.
func widestGap() (start, width uint64) {
	type span struct{ start, end uint64 }
	var taken []span
	for _, m := range mappings {
		at := uint64(plain.Address(m.aligned))
		taken = append(taken, span{at, at + uint64(len(m.aligned))})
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

// grow maps the first bytes of the reservation. They stay mapped until it ends,
// since a get that was given up may be served at any later time.
func (m *mapping) grow(bytes uint64) error {
	if bytes <= uint64(len(m.mapped)) {
		return nil
	}
	more := m.aligned[len(m.mapped):bytes]
	if left := addressesLeft(); uint64(len(more))+runtimeBytes > left {
		return fmt.Errorf("the limit on address space (ulimit -v) leaves %d MiB, of which %d must stay free: %w", left>>20, runtimeBytes>>20, unix.ENOMEM)
	}
	got, err := mapZeros(unsafe.Pointer(&more[0]), uint64(len(more)))
	if err != nil {
		return err
	}
	if plain.Address(got) != plain.Address(more) {
		_ = unmap(got) // cannot fail: it was just mapped
		return fmt.Errorf("something else is mapped at %p: %w", more, unix.ENOMEM)
	}
	m.mapped = m.aligned[:bytes]
	return nil
}

// Claim makes sure that reserved pages are mapped, and all before them. Commit
// does so itself; call it before mapping a file over them.
func Claim(pages []byte) error {
	mu.Lock()
	defer mu.Unlock()
	for i := range mappings {
		m := &mappings[i]
		if offset := uint64(plain.Address(pages) - plain.Address(m.aligned)); offset < uint64(len(m.aligned)) {
			return m.grow(offset + uint64(len(pages)))
		}
	}
	return nil
}
