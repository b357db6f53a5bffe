package protocol

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/room"
	"github.com/rmastore/rmastore/internal/replica"
)

// A need is the memory that a call is about to write to.
type need struct {
	mine []replica.Extent
	// The rest is the same on all ranks. The window must reach end. Where it is
	// pinned, ample is what would serve the calls that follow as well.
	end, ample uint64
}

// provide is a vote that also commits the memory and exposes it. trouble is this
// rank's own error, if it has one. Where all is there already, it is only the vote.
func provide(c call, trouble error, n need) error {
	w := &c.windows
	if w.pins { // a window pins all below its end
		n.mine = []replica.Extent{{Bytes: max(n.end, w.exposedBytes())}}
	}
	trouble = cmp.Or(trouble, replica.Fits(n.end, w.space))
	ready, err := c.poll(trouble, trouble != nil || c.site.Arena.Lacks(n.mine) == 0)
	if err != nil {
		return err
	}
	if w.pins && n.end > w.exposedBytes() && n.ample > n.end && w.mayPin(n.ample) {
		// Headroom is a luxury, and leaves the program as much memory as it takes.
		err := commit(c, []replica.Extent{{Bytes: n.ample}}, 2)
		if err == nil {
			return w.widen(c, n.ample)
		}
		if !errors.Is(err, fault.ErrNoMemory) {
			return err
		}
		w.site.Arena.Trim(append(c.extents(), n.mine...))
	}
	if !ready {
		if err := commit(c, n.mine, 1); err != nil {
			return err
		}
	}
	return w.widen(c, n.end)
}

// commit gets each rank its extents, if every node and cgroup has the given
// multiple of what its ranks lack together. It is collective. All measure before
// any takes memory, so that none counts another's twice.
func commit(c call, extents []replica.Extent, multiple uint64) error {
	arena, limits := c.site.Arena, c.host.Limits()
	bytes := arena.Lacks(extents) * multiple
	// As a rule the largest demand is within the smallest even share.
	most, err := largest(c, c.control, struct{ bytes, notShare word }{bytes, ^room.Share(limits, c.onMachine)})
	if err == nil && most.bytes > ^most.notShare {
		err = addUpDemands(c, bytes, limits)
	}
	for i := 0; i < len(extents) && err == nil; i++ {
		err = arena.Commit(extents[i].Offset, extents[i].Bytes)
	}
	return c.vote(err)
}

// addUpDemands checks this rank's limits against what each rank under them needs.
func addUpDemands(c call, bytes uint64, limits []room.Limit) error {
	all, err := c.control.Allgather(c.wait, pack(pack(nil, bytes), room.IDs(limits)...))
	if err != nil {
		return err
	}
	demands := make([]room.Demand, len(all))
	for rank, message := range all {
		bytes, under := unpack[uint64](message)
		demands[rank] = room.Demand{Bytes: bytes, Under: unpackList[uint64](under)}
	}
	if err := room.Check(limits, demands...); err != nil {
		return fmt.Errorf("%w: %w", fault.ErrNoMemory, err)
	}
	return nil
}

// house is provide for a store's next version v, to which it gives an extent. If
// there is trouble, v may be nil.
func house(c call, s *catalogue, v *replica.Version, trouble error) error {
	if trouble != nil {
		return provide(c, trouble, need{})
	}
	w := &c.windows
	extent, tight := allot(c, s, v)
	n := need{mine: []replica.Extent{tight}, end: tight.End()}
	if v.Parity.K > 0 && v.Idle() {
		n.mine = nil
	}
	if w.pins {
		n.ample = steadyBytes(c.group, s, extent)
	}
	if err := provide(c, nil, n); err != nil {
		return err
	}
	if extent.End() > w.exposedBytes() {
		extent = tight
	}
	v.Extents = []replica.Extent{extent}
	return w.narrow(c, max(n.ample, n.end))
}

// allot chooses the extent of a store's next version, which may be over that of
// its retired one. Where memory is pinned the extent may be larger than the
// version's slots, and then tight is the one to fall back on.
func allot(c call, s *catalogue, v *replica.Version) (extent, tight replica.Extent) {
	w, arena, inUse := &c.windows, c.site.Arena, extentsBesideRetired(c.group, s)
	tight = arena.FirstFit(inUse, v.SlotsBytes())
	if !w.pins {
		// The retired version's pages are committed, and may hold most of the bytes already.
		if old := mainExtent(s.retired); old.Bytes >= tight.Bytes {
			tight.Offset = old.Offset
		}
		return tight, tight
	}
	// A program that sets ReserveBytes has done the sums itself.
	if w.exposedBytes() == w.reserved && tight.End() <= w.reserved {
		return tight, tight
	}
	// Equal extents take each other's places without leaving holes.
	bytes := withHeadroom(c, v)
	if last := mainExtent(s.newest()).Bytes; last >= tight.Bytes && last <= 2*bytes {
		bytes = last
	}
	return arena.FirstFit(inUse, bytes), tight
}

func mainExtent(v *replica.Version) replica.Extent {
	if v == nil || len(v.Extents) == 0 || v.Adopted() {
		return replica.Extent{}
	}
	return v.Extents[0]
}

func extentsBesideRetired(g *group, s *catalogue) []replica.Extent {
	defer func(retired *replica.Version) { s.retired = retired }(s.retired)
	s.retired = nil
	return g.extents()
}

// withHeadroom returns what a rank's copies of v grow to, by repairs or by new
// submits of that size, once as many ranks have died as could lose data, or as
// the largest node has. An eighth more is for uneven shares.
func withHeadroom(c call, v *replica.Version) uint64 {
	ranks, deaths := len(c.workers), max(v.Tolerance()+1, c.largestNode)
	bytes := v.SlotsBytes()
	left := max(ranks-deaths, v.Width()) // on fewer ranks, each holds everything
	return c.site.Arena.RoundUp(bytes + bytes/uint64(left)*uint64(ranks-left) + bytes/8)
}

// steadyBytes is how far the extents will reach once every store has as many as
// it keeps, and one more. next is about to become that of a version of s.
func steadyBytes(g *group, s *catalogue, next replica.Extent) uint64 {
	inUse := append(extentsBesideRetired(g, s), next)
	for _, store := range g.stores {
		model, missing := mainExtent(store.newest()).Bytes, store.turns
		if store == s {
			model, missing = next.Bytes, s.config.keep()
		} else if mainExtent(store.retired).Bytes == model {
			missing--
		}
		for _, v := range store.versions {
			if mainExtent(v).Bytes == model {
				missing--
			}
		}
		inUse = append(inUse, g.site.Arena.FirstFit(inUse, model*uint64(max(missing, 0))))
	}
	return g.site.Arena.RoundUp(slices.MaxFunc(inUse, func(a, b replica.Extent) int { return cmp.Compare(a.End(), b.End()) }).End())
}
