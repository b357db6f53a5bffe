package replica

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/fabric"
)

// An Extent is a run of whole pages, at the same place in every rank's arena.
type Extent struct{ Offset, Bytes uint64 }

// End is the offset just past the extent.
func (e Extent) End() uint64 { return e.Offset + e.Bytes }

// An Arena is address space for all the copies that a rank will ever hold.
// Only the pages in use take memory, and growing never moves a copy.
type Arena struct {
	source    fabric.Memory
	memory    []byte
	pageBytes uint64
	committed []bool // by page, up to the highest ever committed
	pinned    uint64 // an adapter holds the pages below this: they must stay
	commits   uint64
}

// NewArena takes over memory, of which no page is committed yet.
func NewArena(memory fabric.Memory, pageBytes uint64) *Arena {
	return &Arena{source: memory, memory: memory.Bytes(), pageBytes: pageBytes}
}

// Space is the size of the address space.
func (a *Arena) Space() uint64 { return uint64(len(a.memory)) }

// Start returns the first bytes, for a window. With pin, they stay committed
// from now on.
func (a *Arena) Start(bytes uint64, pin bool) []byte {
	if pin {
		a.pinned = max(a.pinned, bytes)
	}
	return a.memory[:bytes]
}

// Free gives up the addresses. No window may still expose them.
func (a *Arena) Free() { a.source.Free() }

// RoundUp rounds bytes up to whole pages.
func (a *Arena) RoundUp(bytes uint64) uint64 {
	return (bytes + a.pageBytes - 1) / a.pageBytes * a.pageBytes
}

// eachRun calls do for each longest run of pages from lo to hi that satisfy want.
func (a *Arena) eachRun(lo, hi int, want func(page int) bool, do func(Extent) error) error {
	for start := lo; start < hi; start++ {
		end := start
		for end < hi && want(end) {
			end++
		}
		if end > start {
			if err := do(Extent{Offset: uint64(start) * a.pageBytes, Bytes: uint64(end-start) * a.pageBytes}); err != nil {
				return err
			}
			start = end
		}
	}
	return nil
}

func (a *Arena) mark(e Extent, committed bool) {
	for page := e.Offset / a.pageBytes; page < e.End()/a.pageBytes; page++ {
		a.committed[page] = committed
	}
}

// Commit backs the given bytes with memory.
func (a *Arena) Commit(offset, bytes uint64) error {
	if err := Fits(offset+bytes, a.Space()); err != nil {
		return err
	}
	pages := ranges.Covering(offset, offset+bytes, a.pageBytes)
	if missing := int(pages.End()) - len(a.committed); missing > 0 {
		a.committed = append(a.committed, make([]bool, missing)...)
	}
	absent := func(page int) bool { return !a.committed[page] }
	return a.eachRun(int(pages.First), int(pages.End()), absent, func(e Extent) error {
		if err := a.source.Commit(e.Offset, e.Bytes); err != nil {
			return fmt.Errorf("%w: %w", fault.ErrNoMemory, err)
		}
		a.mark(e, true)
		a.commits++
		return nil
	})
}

// Fits returns an error if an arena of the given space cannot hold so many bytes.
func Fits(bytes, space uint64) error {
	if bytes > space {
		return fmt.Errorf("%w: the copies need %d bytes a rank, and there is address space for %d", fault.ErrNoMemory, bytes, space)
	}
	return nil
}

// Trim gives back the memory of all pages outside the given extents.
func (a *Arena) Trim(keep []Extent) {
	used := make([]Range, len(keep))
	for i, e := range keep {
		used[i] = ranges.Covering(e.Offset, e.End(), a.pageBytes)
	}
	used = ranges.Merge(used)
	idle := func(page int) bool {
		return a.committed[page] && !ranges.Overlap(used, Range{First: uint64(page), Count: 1})
	}
	_ = a.eachRun(int(a.pinned/a.pageBytes), len(a.committed), idle, func(e Extent) error {
		a.source.Release(e.Offset, e.Bytes)
		a.mark(e, false)
		return nil
	})
}

// Usage returns the memory that is committed now, and how often some has been.
func (a *Arena) Usage() (bytes, commits uint64) {
	for _, committed := range a.committed {
		if committed {
			bytes += a.pageBytes
		}
	}
	return bytes, a.commits
}

// FirstFit returns the lowest extent of the given size that meets none in use.
// It depends on its arguments alone, so all ranks choose alike.
func (a *Arena) FirstFit(inUse []Extent, bytes uint64) Extent {
	free := Extent{Bytes: a.RoundUp(bytes)}
	for _, e := range slices.SortedFunc(slices.Values(inUse), func(a, b Extent) int { return cmp.Compare(a.Offset, b.Offset) }) {
		if e.Bytes > 0 && e.Offset < free.End() {
			free.Offset = max(free.Offset, e.End())
		}
	}
	return free
}
