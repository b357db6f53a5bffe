package engine

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/offheap"
)

const (
	pageBytes = offheap.PageBytes
	// minArenaBytes is the address space reserved where the node's size is unknown.
	minArenaBytes = 64 << 30
)

// An extent is a run of whole pages, at the same place in every rank's arena.
type extent struct{ Offset, Bytes uint64 }

func (e extent) end() uint64 { return e.Offset + e.Bytes }

// An arena is address space for all the copies that a rank will ever hold.
// Only the pages in use take memory, and growing never moves a copy.
type arena struct {
	memory   []byte
	resident []bool // by page, up to the highest ever committed
	pinned   uint64 // an adapter holds the pages below this: they must stay
	commits  uint64
}

func newArena(atLeast uint64) (*arena, error) {
	// Freed extents leave holes, hence more space than the node has memory.
	for bytes := max(4*offheap.NodeBytes(), minArenaBytes, atLeast); ; bytes /= 2 {
		memory, err := offheap.Reserve(bytes)
		if err == nil {
			return &arena{memory: memory}, nil
		}
		if bytes/2 < max(atLeast, pageBytes) {
			return nil, fmt.Errorf("%w: %w", ErrNoMemory, err)
		}
	}
}

// eachRun calls do for each longest run of pages from lo to hi that satisfy want.
func (a *arena) eachRun(lo, hi int, want func(page int) bool, do func(lo, hi int) error) error {
	for start := lo; start < hi; start++ {
		end := start
		for end < hi && want(end) {
			end++
		}
		if end > start {
			if err := do(start, end); err != nil {
				return err
			}
			start = end
		}
	}
	return nil
}

func (a *arena) mark(lo, hi int, resident bool) {
	for page := lo; page < hi; page++ {
		a.resident[page] = resident
	}
}

// commit makes the given bytes resident.
func (a *arena) commit(offset, bytes uint64) error {
	if offset+bytes > uint64(len(a.memory)) {
		return fmt.Errorf("%w: the copies need %d bytes a rank, and there is address space for %d", ErrNoMemory, offset+bytes, len(a.memory))
	}
	pages := covering(offset, offset+bytes, pageBytes)
	if missing := int(pages.End()) - len(a.resident); missing > 0 {
		a.resident = append(a.resident, make([]bool, missing)...)
	}
	absent := func(page int) bool { return !a.resident[page] }
	return a.eachRun(int(pages.First), int(pages.End()), absent, func(lo, hi int) error {
		if err := offheap.Commit(a.memory[lo*pageBytes : hi*pageBytes]); err != nil {
			return fmt.Errorf("%w: %w", ErrNoMemory, err)
		}
		a.mark(lo, hi, true)
		a.commits++
		return nil
	})
}

// trim gives back the memory of all pages outside the given extents.
func (a *arena) trim(keep []extent) {
	used := make([]Range, len(keep))
	for i, e := range keep {
		used[i] = covering(e.Offset, e.end(), pageBytes)
	}
	used = merged(used)
	idle := func(page int) bool { return a.resident[page] && !overlaps(used, Range{First: uint64(page), Count: 1}) }
	_ = a.eachRun(int(a.pinned/pageBytes), len(a.resident), idle, func(lo, hi int) error {
		offheap.Release(a.memory[lo*pageBytes : hi*pageBytes])
		a.mark(lo, hi, false)
		return nil
	})
}

func (a *arena) residentBytes() (bytes uint64) {
	for _, resident := range a.resident {
		if resident {
			bytes += pageBytes
		}
	}
	return bytes
}

// firstFit returns the lowest extent of the given size that meets none in use.
// It depends on its arguments alone, so all ranks choose alike.
func firstFit(inUse []extent, bytes uint64) extent {
	free := extent{Bytes: offheap.RoundUp(bytes)}
	for _, e := range slices.SortedFunc(slices.Values(inUse), func(a, b extent) int { return cmp.Compare(a.Offset, b.Offset) }) {
		if e.Bytes > 0 && e.Offset < free.end() {
			free.Offset = max(free.Offset, e.end())
		}
	}
	return free
}
