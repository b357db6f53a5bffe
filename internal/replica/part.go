package replica

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/spill"
	"github.com/rmastore/rmastore/recovery"
)

// A Part is what one rank writes of a spill: the ranges whose first holder it is,
// and its share of those that must be rebuilt.
type Part struct {
	version *Version
	slots   []heldSlot // in stream order
}

type heldSlot struct {
	id     uint64
	memory []byte
}

// Rebuilds reports whether a spill of v must read from other ranks.
func (v *Version) Rebuilds() bool { return len(v.copies.Rebuildable()) > 0 }

// Part returns the part of a spill that this process writes, as one of so many ranks.
func (r Reader) Part(ctx context.Context, rank, ranks int) (Part, error) {
	v := r.Version
	part := Part{version: v}
	var holders []recovery.Copy
	for id, held := range v.held(r.Site.Me) {
		holders = v.copies.Holders(holders[:0], id)
		if holders[0] == held && !v.isParity(id) {
			part.slots = append(part.slots, heldSlot{id, v.slot(r.Site.Arena, v.address(held))})
		}
	}
	unheld := v.copies.Rebuildable()
	for i := rank; i < len(unheld); i += ranks {
		s := heldSlot{unheld[i], make([]byte, v.slotBytes)}
		if err := r.remakeAll(ctx, v, s.id, s.memory); err != nil {
			return Part{}, err
		}
		part.slots = append(part.slots, s)
	}
	slices.SortFunc(part.slots, func(a, b heldSlot) int { return cmp.Compare(a.id, b.id) })
	return part, nil
}

// Extents verifies the part and returns its bytes, in place. It reads only what
// never changes in the version, so it may run beside other calls.
func (p Part) Extents() ([]spill.Extent, error) {
	v := p.version
	extents := make([]spill.Extent, len(p.slots))
	for i, s := range p.slots {
		if !v.intact(s.id, s.memory) {
			return nil, fmt.Errorf("this rank's copy of the bytes from %d is corrupt: Scrub, then spill again", s.id*v.rangeBytes)
		}
		extents[i] = spill.Extent{Offset: s.id * v.rangeBytes, Data: s.memory[:v.bytesOf(s.id)]}
	}
	return extents, nil
}
