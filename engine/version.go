package engine

import (
	"slices"

	"github.com/rmastore/rmastore/internal/base/spill"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/recovery"
)

// Version describes the data of one submit.
type Version struct {
	// Number counts submits from 1, or on from the spills in Config.SpillDir.
	Number uint64
	// Blocks and Bytes are how much all ranks submitted together.
	Blocks, Bytes uint64
	// Replicas is how many copies of each block were made; 0 for a version
	// that is on disk only.
	Replicas int
	// Domains is the fewest failure domains that any block's copies were
	// spread over. Below Replicas, there were too few domains.
	Domains int
}

// A record is what every rank knows of a version, and all that a promoted
// spare needs to be told.
//
// A version is one stream of bytes. With fixed-size blocks that is the blocks.
// Otherwise it is Blocks+1 little-endian offsets followed by the blocks. The
// layout places the stream in units: blocks in the first case, bytes in the second.
type record struct {
	Version
	ID          uint64 // random: salts the checksums and names the spill
	BlockSize   int
	StreamBytes uint64
	Checksums   bool
	Layout      layout.Config // zero for a version on disk only
	Members     []int         // the process at each rank of the layout
	Extents     []extent      // the layout's slots, then each repair's annex
	History     []event
}

// An event is a change to a version's copies. Replaying them gives its state.
type event struct {
	Kind eventKind
	Rank int
}

type eventKind int

const (
	killed eventKind = iota
	replaced
	repaired
)

type version struct {
	record
	layout *layout.Layout // nil for a version on disk only
	copies *recovery.Copies
	rank   int // this process's rank in the layout, or -1

	// A slot holds a range's bytes, then one checksum for each of its granules.
	unit, rangeBytes, slotBytes uint64

	// stamps says, for each of this rank's slots, which version last changed
	// it. It is nil where the slots' contents are not known.
	stamps []uint64
	// digests has the hashes of what this rank submitted, by stream offset.
	digests map[uint64]digest
	disk    *spill.Reader
}

// newVersion builds the state that r describes, reusing l if it is not nil.
func newVersion(r record, l *layout.Layout, me int) (*version, error) {
	v := &version{record: r, rank: slices.Index(r.Members, me), unit: uint64(max(r.BlockSize, 1))}
	if r.Layout.Ranks == 0 {
		return v, nil
	}
	if l == nil {
		var err error
		if l, err = layout.New(r.Layout); err != nil {
			return nil, invalidf("%v", err)
		}
	}
	v.layout, v.copies = l, recovery.NewCopies(l)
	v.Replicas, v.Domains = l.Replicas(), l.DomainSpread()
	v.rangeBytes = l.RangeBlocks() * v.unit
	v.slotBytes = v.rangeBytes
	if r.Checksums {
		const cacheLine = 64
		v.slotBytes = (v.rangeBytes + sumsBytes(v.rangeBytes) + cacheLine - 1) / cacheLine * cacheLine
	}
	for _, e := range r.History {
		switch e.Kind {
		case killed:
			v.copies.Kill(e.Rank)
		case replaced:
			v.copies.Replace(e.Rank)
		case repaired:
			v.copies.Apply(v.copies.PlanRepair())
		}
	}
	return v, nil
}

// nobody is the member at a rank whose process is lost.
const nobody = -1

func (v *version) kill(rank int) {
	v.copies.Kill(rank)
	v.Members[rank] = nobody
	v.History = append(v.History, event{killed, rank})
}

func (v *version) replace(rank, spare, me int) {
	v.copies.Replace(rank)
	v.Members[rank] = spare
	v.rank = slices.Index(v.Members, me)
	v.History = append(v.History, event{replaced, rank})
}

func (v *version) applyRepair(r *recovery.Repair, annex extent) {
	v.copies.Apply(r)
	v.Extents = append(v.Extents, annex)
	v.History = append(v.History, event{Kind: repaired})
}

// address is where a copy starts in its holder's arena.
func (v *version) address(c recovery.Copy) uint64 {
	return v.Extents[c.Annex].Offset + c.Slot*v.slotBytes
}

// bytesOf is the length of a range; only the last is short.
func (v *version) bytesOf(id uint64) uint64 { return min(v.rangeBytes, v.StreamBytes-id*v.rangeBytes) }

// sumsAt is where, in a slot, the checksum of the granule at offset lies.
func (v *version) sumsAt(offset uint64) uint64 { return v.rangeBytes + offset/granuleBytes*sumBytes }

// slot returns this rank's memory at the address of a slot.
func (v *version) slot(a *arena, address uint64) []byte {
	return a.memory[address:][:v.slotBytes:v.slotBytes]
}

// intact reports whether a slot holds a good copy of a range.
func (v *version) intact(id uint64, slot []byte) bool {
	return !v.Checksums || verify(slot[:v.bytesOf(id)], slot[v.rangeBytes:], id*v.rangeBytes, v.ID)
}

// sameSlots reports whether o has this rank hold the same ranges in the same
// slots as v, all of them filled.
func (v *version) sameSlots(o *version) bool {
	return o != nil && o.layout == v.layout && o.stamps != nil && len(o.History) == 0
}

func (v *version) closeDisk() {
	if v.disk != nil {
		_ = v.disk.Close() // it was only read
		v.disk = nil
	}
}
