package replica

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/fabric"
)

// An Extent is a run of bytes at the same place in every rank's arena. No page
// holds extents of two versions.
type Extent struct{ Offset, Bytes uint64 }

// End is the offset just past the extent.
func (e Extent) End() uint64 { return e.Offset + e.Bytes }

func byOffset(a, b Extent) int { return cmp.Compare(a.Offset, b.Offset) }

// An Arena is address space for all the copies that a rank will ever hold.
// Only the pages in use take memory, and growing never moves a copy.
type Arena struct {
	source    fabric.Memory
	memory    []byte
	pageBytes uint64
	pages     []pageState // up to the highest ever used
	pinned    uint64      // an adapter holds the pages below this: they must stay
	commits   uint64
}

type pageState byte

const (
	empty pageState = iota
	committed
	adopted // from the arena of an earlier job
)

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

// Unpin says that no window reaches past the first bytes any more.
func (a *Arena) Unpin(bytes uint64) { a.pinned = min(a.pinned, bytes) }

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

func (a *Arena) mark(e Extent, state pageState) {
	for page := e.Offset / a.pageBytes; page < e.End()/a.pageBytes; page++ {
		a.pages[page] = state
	}
}

// span returns the pages that e touches.
func (a *Arena) span(e Extent) (lo, hi int) {
	pages := ranges.Covering(e.Offset, e.End(), a.pageBytes)
	if missing := int(pages.End()) - len(a.pages); missing > 0 {
		a.pages = append(a.pages, make([]pageState, missing)...)
	}
	return int(pages.First), int(pages.End())
}

// release gives back the pages from lo to hi that satisfy want.
func (a *Arena) release(lo, hi int, want func(page int) bool) {
	_ = a.eachRun(lo, hi, func(page int) bool { return a.pages[page] != empty && want(page) }, func(e Extent) error {
		a.source.Release(e.Offset, e.Bytes)
		a.mark(e, empty)
		return nil
	})
}

// adopt shows an orphan's pages, from its offset from, at e. They replace pinned
// pages too, so the window must be made anew where there are such.
func (a *Arena) adopt(depot fabric.Depot, orphan, from uint64, e Extent) error {
	lo, hi := a.span(e)
	a.release(lo, hi, func(int) bool { return true })
	if err := depot.Adopt(orphan, from, e.Offset, e.Bytes); err != nil {
		return err
	}
	a.mark(e, adopted)
	return nil
}

// Disown lets go of the adopted pages in e, pinned or not.
func (a *Arena) Disown(e Extent) {
	lo, hi := int(e.Offset/a.pageBytes), int(min(e.End()/a.pageBytes, uint64(len(a.pages))))
	a.release(lo, hi, func(page int) bool { return a.pages[page] == adopted })
}

// Commit backs the given bytes with memory.
func (a *Arena) Commit(offset, bytes uint64) error {
	if err := Fits(offset+bytes, a.Space()); err != nil {
		return err
	}
	lo, hi := a.span(Extent{offset, bytes})
	absent := func(page int) bool { return a.pages[page] == empty }
	return a.eachRun(lo, hi, absent, func(e Extent) error {
		if err := a.source.Commit(e.Offset, e.Bytes); err != nil {
			return fmt.Errorf("%w: %w", fault.ErrNoMemory, err)
		}
		a.mark(e, committed)
		a.commits++
		return nil
	})
}

// Lacks returns the memory that committing the extents would take.
func (a *Arena) Lacks(extents []Extent) (bytes uint64) {
	for _, run := range a.pagesOf(extents) {
		bytes += run.Count * a.pageBytes
		for page := run.First; page < min(run.End(), uint64(len(a.pages))); page++ {
			if a.pages[page] != empty {
				bytes -= a.pageBytes
			}
		}
	}
	return bytes
}

// pagesOf returns the pages that the extents touch, merged.
func (a *Arena) pagesOf(extents []Extent) []Range {
	var pages []Range
	for _, e := range extents {
		if e.Bytes > 0 {
			pages = append(pages, ranges.Covering(e.Offset, e.End(), a.pageBytes))
		}
	}
	return ranges.Merge(pages)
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
	used := a.pagesOf(keep)
	idle := func(page int) bool { return !ranges.Overlap(used, Range{First: uint64(page), Count: 1}) }
	a.release(int(a.pinned/a.pageBytes), len(a.pages), idle)
}

// Usage returns the memory that is in use now, and how often some was committed.
func (a *Arena) Usage() (bytes, commits uint64) {
	for _, state := range a.pages {
		if state != empty {
			bytes += a.pageBytes
		}
	}
	return bytes, a.commits
}

// FirstFit returns the lowest whole pages for so many bytes that meet no extent in
// use. It depends on its arguments alone, so all ranks choose alike.
func (a *Arena) FirstFit(inUse []Extent, bytes uint64) Extent {
	free := Extent{Bytes: a.RoundUp(bytes)}
	for _, e := range slices.SortedFunc(slices.Values(inUse), byOffset) {
		if e.Bytes > 0 && e.Offset < free.End() {
			free.Offset = max(free.Offset, a.RoundUp(e.End()))
		}
	}
	return free
}
