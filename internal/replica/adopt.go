package replica

import (
	"slices"

	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/recovery"
)

// A version that an earlier job left is read where it lies. Each seat whose
// arena survives goes to a process on that node, which maps the seat's pages
// into its own arena. A process may get several seats, so each has a shelf: the
// pages that the version's extents had, without the gaps between them.

// Shelves is where an adopted version lies. Its Extents are on the first shelf.
type Shelves struct {
	Extent        // all of them
	Stride uint64 // from one to the next
	Of     []int  // each seat's; nil unless the version is adopted
}

// Adopted reports whether the copies are those that an earlier job left.
func (r *Record) Adopted() bool { return r.Shelves.Of != nil }

// InUse lists the parts of the arena that the version takes.
func (r *Record) InUse() []Extent {
	if r.Adopted() {
		return []Extent{r.Shelves.Extent}
	}
	return r.Extents
}

// Repairs counts the repairs in the history.
func (r *Record) Repairs() int { return len(r.Extents) - 1 }

// An Adoption is a version whose seats are moving to new processes.
type Adoption struct {
	*Version
	before []Extent // in the arenas that were left
}

// Adopt moves the seats of v, as an earlier job recorded it, to the given
// members, and its extents to where none of those in use is. A seat with Nobody
// is lost. No memory changes until [Adoption.Map].
func (s *Site) Adopt(v *Version, members []int, inUse []Extent) Adoption {
	shelves, count := Shelves{Of: make([]int, len(members))}, 1
	seats := map[int]int{}
	for seat, id := range members {
		if id == Nobody {
			v.Kill(seat)
			continue
		}
		v.setMember(seat, id)
		shelves.Of[seat] = seats[id]
		seats[id]++
		count = max(count, seats[id])
	}
	a, page := Adoption{v, slices.Clone(v.Extents)}, s.Arena.pageBytes
	var pages []Range
	for _, e := range a.before {
		if e.Bytes > 0 {
			pages = append(pages, ranges.Covering(e.Offset, e.End(), page))
		}
	}
	pages = ranges.Merge(pages)
	shelves.Stride = ranges.Count(pages) * page
	shelves.Extent = s.Arena.FirstFit(inUse, shelves.Stride*uint64(count))
	for i, e := range a.before {
		v.Extents[i].Offset = shelves.Offset
		for _, run := range pages {
			v.Extents[i].Offset += min(e.Offset-min(e.Offset, run.First*page), run.Count*page)
		}
	}
	v.Shelves, v.seat = shelves, slices.Index(v.Members, s.Me)
	return a
}

// Map puts the pages of a seat's copies, from the arena that held them, on its
// shelf in this process's arena.
func (a Adoption) Map(arena *Arena, depot fabric.Depot, seat int, orphan uint64) error {
	page := arena.pageBytes
	pages := make([][]Range, len(a.before)) // in the orphan, by annex
	for _, held := range a.copies.Held(seat) {
		start := a.before[held.Annex].Offset + held.Slot*a.slotBytes
		pages[held.Annex] = ranges.Append(pages[held.Annex], ranges.Covering(start, start+a.slotBytes, page))
	}
	for annex, e := range a.before {
		start := a.address(recovery.Copy{Rank: seat, Annex: annex})
		for _, run := range ranges.Merge(pages[annex]) {
			to := Extent{Offset: start + run.First*page - e.Offset, Bytes: run.Count * page}
			if err := arena.adopt(depot, orphan, run.First*page, to); err != nil {
				return err
			}
		}
	}
	return nil
}
