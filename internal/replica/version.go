package replica

import (
	"errors"
	"fmt"
	"iter"
	"math"
	"slices"

	"github.com/klauspost/reedsolomon"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/spill"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/recovery"
)

const (
	// VariableSize is the block size of blocks that each have their own length.
	VariableSize = -1
	// Nobody is the member at a seat whose process is lost.
	Nobody = -1

	maxStreamBytes = 1 << 62
)

// A Summary is what a program is told of a version. See engine.Version.
type Summary struct {
	Number            uint64
	Blocks, Bytes     uint64
	Replicas, Domains int
	DomainTolerance   int
	Parity            layout.Parity
}

// A Record is what every rank knows of a version, and all that a promoted
// spare needs to be told.
//
// A version is one stream of bytes. With fixed-size blocks that is the blocks.
// Otherwise it is Blocks+1 little-endian offsets followed by the blocks. The
// layout places the stream in units: blocks in the first case, bytes in the
// second. The layout's ranks are called seats here.
type Record struct {
	Summary
	ID          uint64 // random: salts the checksums and names the spill
	BlockSize   int
	StreamBytes uint64
	Checksums   bool
	Layout      layout.Config // zero for a version on disk only
	Members     []int         // the process at each seat
	Extents     []Extent      // the layout's slots, then each repair's annex
	History     []Event
	Shelves     Shelves
	// Moves is how often this job has placed the version anew.
	Moves uint64
}

// An Event is a change to a version's copies. Replaying them gives its state.
type Event struct {
	Kind eventKind
	Seat int
}

type eventKind int

const (
	killed eventKind = iota
	replaced
	repaired
)

// A Version is a [Record] as one process uses it.
type Version struct {
	Record
	layout *layout.Layout // nil for a version on disk only
	copies *recovery.Copies
	seat   int // this process's first, or -1
	// ownsMembers says that Members is a copy. Until a seat changes hands, it is
	// the list that the record came with.
	ownsMembers bool

	// A slot holds a range's bytes, then one checksum for each of its granules.
	// With parity it has room for twice as many: see code.go.
	unit, rangeBytes, slotBytes uint64
	// The ranges of data end at ranges, and those of parity start at firstParity.
	ranges, firstParity uint64
	code                reedsolomon.Encoder

	// stamps says, for each of this rank's slots, which version last changed
	// it. It is nil where the slots' contents are not known.
	stamps []uint64
	// digests has the hashes of what this rank submitted, by stream offset.
	digests map[uint64]digest
	// spoilt says that a submit has found bytes of it that cannot be mended.
	spoilt bool
	disk   *spill.Reader
}

// NewVersion builds the state that r describes, for process me.
func NewVersion(r Record, me int) (*Version, error) {
	if r.Layout.Ranks == 0 {
		return newVersion(r, nil, me), nil
	}
	l, err := layout.New(r.Layout)
	if err != nil {
		return nil, fault.Invalidf("%v", err)
	}
	v := newVersion(r, l, me)
	if v.striped() {
		if v.code, err = codeFor(v.Parity); err != nil {
			return nil, fault.Invalidf("%v", err)
		}
	}
	return v, v.replay()
}

func newVersion(r Record, l *layout.Layout, me int) *Version {
	v := &Version{Record: r, seat: slices.Index(r.Members, me), unit: uint64(max(r.BlockSize, 1))}
	if l == nil {
		return v
	}
	v.layout, v.copies = l, recovery.NewCopies(l)
	v.Replicas, v.Domains, v.DomainTolerance, v.Parity = l.Replicas(), l.DomainSpread(), l.DomainTolerance(), l.Parity()
	v.rangeBytes = l.RangeBlocks() * v.unit
	v.slotBytes, v.ranges, v.firstParity = v.rangeBytes, l.Ranges(), math.MaxUint64
	sums := sumsBytes(v.rangeBytes)
	if v.striped() {
		v.firstParity, _ = l.InStripe(0, v.Parity.K)
		sums *= 2
	}
	if r.Checksums {
		const cacheLine = 64
		v.slotBytes = (v.rangeBytes + sums + cacheLine - 1) / cacheLine * cacheLine
	}
	return v
}

// replay brings the copies to the state after the history, and checks that the
// extents have room for them.
func (v *Version) replay() error {
	fits := func(annex int, slots uint64) bool {
		return annex >= len(v.Extents) || slots <= v.Extents[annex].Bytes/v.slotBytes
	}
	roomy := fits(0, v.layout.Slots())
	for _, e := range v.History {
		switch e.Kind {
		case killed:
			v.copies.Kill(e.Seat)
		case replaced:
			v.copies.Replace(e.Seat)
		case repaired:
			repair := v.copies.PlanRepair()
			v.copies.Apply(repair)
			roomy = roomy && fits(repair.Annex, repair.AnnexSlots)
		}
	}
	if !roomy {
		return errors.New("the copies do not fit their extents")
	}
	return nil
}

// Successor returns the version that r describes, with v's own layout, so that
// a submit may send only what has changed. It returns nil if r has another size
// or other members, or v is nil or no longer as it was submitted.
func (v *Version) Successor(r Record, me int) *Version {
	if v == nil || !v.pristine() || v.StreamBytes != r.StreamBytes || !slices.Equal(v.Members, r.Members) {
		return nil
	}
	r.Layout = v.Layout
	next := newVersion(r, v.layout, me)
	next.code = v.code
	return next
}

// Spoilt reports whether the next submit must take nothing over from v, which may be nil.
func (v *Version) Spoilt() bool { return v != nil && v.spoilt }

// pristine reports whether this rank's slots are as a submit filled them.
func (v *Version) pristine() bool { return v.stamps != nil && len(v.History) == 0 }

// sameSlots reports whether o has this rank hold the same ranges in the same
// slots as v, all of them filled.
func (v *Version) sameSlots(o *Version) bool { return o != nil && o.layout == v.layout && o.pristine() }

// InMemory is false for a version that is on disk only.
func (v *Version) InMemory() bool { return v.layout != nil }

// SlotsBytes is the memory that each seat needs for the layout's slots.
func (v *Version) SlotsBytes() uint64 { return v.layout.Slots() * v.slotBytes }

// Width is how many seats hold each range or stripe.
func (v *Version) Width() int { return v.layout.Width() }

// Tolerance is how many of those may be lost.
func (v *Version) Tolerance() int { return v.Replicas - 1 + v.Parity.M }

// Cramped reports whether v has parity, and too few seats left for a repair to
// make its stripes whole.
func (v *Version) Cramped() bool {
	seats := 0
	for _, id := range v.Members {
		if id != Nobody {
			seats++
		}
	}
	return v.striped() && seats < v.Width()
}

// Idle reports whether the layout gives this process nothing to hold.
func (v *Version) Idle() bool {
	for range v.copies.Held(v.seat) {
		return false
	}
	return true
}

// Domain is the failure domain that the layout gave a seat.
func (v *Version) Domain(seat int) int { return v.layout.Domain(seat) }

// Kill records that the process at a seat is gone, and its copies with it.
func (v *Version) Kill(seat int) {
	v.copies.Kill(seat)
	v.setMember(seat, Nobody)
	v.History = append(v.History, Event{killed, seat})
}

// Replace gives a seat to a spare, which holds nothing until a repair.
func (v *Version) Replace(seat, spare, me int) {
	v.copies.Replace(seat)
	v.setMember(seat, spare)
	if spare == me {
		v.seat = seat
	}
	v.History = append(v.History, Event{replaced, seat})
}

func (v *Version) setMember(seat, id int) {
	if !v.ownsMembers {
		v.Members, v.ownsMembers = slices.Clone(v.Members), true
	}
	v.Members[seat] = id
}

// Lost returns the units of the stream that no process holds or can rebuild.
func (v *Version) Lost() []Range { return v.copies.Lost() }

// Holders returns the processes that have a copy of a block of fixed size, and
// the run of blocks that is placed with it.
func (v *Version) Holders(block uint64) (processes []int, span Range, err error) {
	if _, err := v.CountBlocks([]Range{{First: block, Count: 1}}); err != nil {
		return nil, Range{}, err
	}
	if v.BlockSize == VariableSize {
		return nil, Range{}, fault.Invalidf("a block of varying length may be split over several holders")
	}
	if v.layout == nil {
		return nil, Range{Count: v.Blocks}, nil
	}
	id := block / v.layout.RangeBlocks()
	for _, c := range v.copies.Holders(nil, id) {
		processes = append(processes, v.Members[c.Rank])
	}
	return processes, v.layout.Span(id), nil
}

// CountBlocks checks a request and returns how many blocks it has.
func (v *Version) CountBlocks(request []Range) (blocks uint64, err error) {
	for _, r := range request {
		if r.First > v.Blocks || r.Count > v.Blocks-r.First {
			return 0, fmt.Errorf("%w: asked for %d from block %d, and version %d has %d", fault.ErrOutOfRange, r.Count, r.First, v.Number, v.Blocks)
		}
		if blocks += r.Count; blocks > maxStreamBytes/max(v.unit, indexBytes) {
			return 0, fault.Invalidf("the request is larger than any memory")
		}
	}
	return blocks, nil
}

// CloseDisk closes the version's spill, if a read has opened it.
func (v *Version) CloseDisk() {
	if v.disk != nil {
		_ = v.disk.Close() // it was only read
		v.disk = nil
	}
}

// address is where a copy starts in its holder's arena.
func (v *Version) address(c recovery.Copy) uint64 {
	address := v.Extents[c.Annex].Offset + c.Slot*v.slotBytes
	if v.Adopted() {
		address += v.Shelves.Stride * uint64(v.Shelves.Of[c.Rank])
	}
	return address
}

// slotAddress is where one of the layout's slots starts in every arena.
func (v *Version) slotAddress(slot uint64) uint64 { return v.address(recovery.Copy{Slot: slot}) }

// held yields the id and place of every range that a process holds.
func (v *Version) held(process int) iter.Seq2[uint64, recovery.Copy] {
	return func(yield func(uint64, recovery.Copy) bool) {
		for seat, member := range v.Members {
			if member != process {
				continue
			}
			for id, held := range v.copies.Held(seat) {
				if !yield(id, held) {
					return
				}
			}
		}
	}
}

// bytesOf is the length of a range. Only the last is short, and the parity of its
// stripe if it is the first there. The rest of that stripe is empty.
func (v *Version) bytesOf(id uint64) uint64 {
	switch {
	case id < v.ranges:
		return min(v.rangeBytes, v.StreamBytes-id*v.rangeBytes)
	case v.isParity(id):
		return v.stripeBytes(id)
	}
	return 0
}

// sumsAt is where, in a slot, the checksum of the granule at offset lies.
func (v *Version) sumsAt(offset uint64) uint64 { return v.rangeBytes + offset/granuleBytes*sumBytes }

// slot returns this rank's memory at the address of a slot.
func (v *Version) slot(a *Arena, address uint64) []byte {
	return a.memory[address:][:v.slotBytes:v.slotBytes]
}

// intact reports whether a slot holds a good copy of a range.
func (v *Version) intact(id uint64, slot []byte) bool { return v.sound(id, slot, 0, v.bytesOf(id)) }

// sound is intact for the granules from lo to hi.
func (v *Version) sound(id uint64, slot []byte, lo, hi uint64) bool {
	switch {
	case !v.Checksums:
		return true
	case v.isParity(id):
		return v.sealed(id, lo, v.shardOf(id, slot).part(lo, hi), slot[v.sumsAt(lo):])
	}
	return verify(slot[lo:hi], slot[v.sumsAt(lo):], id*v.rangeBytes+lo, v.ID)
}
