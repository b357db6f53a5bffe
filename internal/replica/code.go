package replica

import (
	"crypto/subtle"
	"encoding/binary"
	"fmt"
	"sync"

	"github.com/klauspost/reedsolomon"

	"github.com/rmastore/rmastore/layout"
)

// The code covers a stripe's checksums as well as its bytes. A range that is
// rebuilt thus comes with the checksums that its sender took, and is verified like
// any other. The slot of a parity range is:
//
//	| parity of the bytes | a check for each granule | parity of the checksums |
//
// A check is the granule's own checksum, XOR its parity of checksums, and tells
// which range of a stripe has gone bad. Bytes and checksums past the end of the
// data count as zeros.

// codes has an encoder for each layout.Parity in use.
var codes sync.Map

func codeFor(p layout.Parity) (reedsolomon.Encoder, error) {
	if code, found := codes.Load(p); found {
		return code.(reedsolomon.Encoder), nil
	}
	// The other cores have ranks of their own.
	code, err := reedsolomon.New(p.K, p.M, reedsolomon.WithCauchyMatrix(), reedsolomon.WithMaxGoroutines(1))
	if err == nil {
		codes.Store(p, code)
	}
	return code, err
}

// A shard is some granules of one range of a stripe, and their checksums. For a
// parity range those are the parity of checksums.
type shard struct{ data, sums []byte }

// part returns the shard's bytes from lo, which starts a granule, to hi.
func (s shard) part(lo, hi uint64) shard {
	if s.data = s.data[lo:hi]; s.sums != nil {
		s.sums = s.sums[sumsBytes(lo):sumsBytes(hi)]
	}
	return s
}

// pad clears what lies past the first bytes.
func (s shard) pad(bytes uint64) {
	if clear(s.data[bytes:]); s.sums != nil {
		clear(s.sums[sumsBytes(bytes):])
	}
}

func (v *Version) striped() bool { return v.Parity.K > 0 }

func (v *Version) isParity(id uint64) bool { return id >= v.firstParity }

// codedAt is where, in a slot, the parity of the checksums of the granule at offset lies.
func (v *Version) codedAt(offset uint64) uint64 { return v.sumsAt(offset) + sumsBytes(v.rangeBytes) }

// shardOf returns all of a range in its slot, as long as its stripe's first.
func (v *Version) shardOf(id uint64, slot []byte) shard {
	s := shard{data: slot[:v.stripeBytes(id)]}
	if v.Checksums && v.isParity(id) {
		s.sums = slot[v.codedAt(0):][:sumsBytes(uint64(len(s.data)))]
	} else if v.Checksums {
		s.sums = slot[v.sumsAt(0):][:sumsBytes(uint64(len(s.data)))]
	}
	return s
}

// stripeBytes is the length of the first range in the stripe of id, and of its parity.
func (v *Version) stripeBytes(id uint64) uint64 {
	stripe, _ := v.layout.Stripe(id)
	return v.bytesOf(stripe * uint64(v.Parity.K))
}

// bytesWithin is how many of the bytes from lo to hi a range has.
func (v *Version) bytesWithin(id, lo, hi uint64) uint64 { return min(max(v.bytesOf(id), lo), hi) - lo }

// solve computes the places of a stripe that have a bit in wanted, into their
// shards. K of the others must be there, and the rest zero values.
func (v *Version) solve(stripe []shard, wanted uint64) error {
	parts := make([][]byte, len(stripe))
	for place, s := range stripe {
		parts[place] = s.data
	}
	if err := v.solveParts(parts, wanted); err != nil || !v.Checksums {
		return err
	}
	for place, s := range stripe {
		parts[place] = s.sums
	}
	return v.solveParts(parts, wanted)
}

func (v *Version) solveParts(parts [][]byte, wanted uint64) error {
	required := make([]bool, len(parts))
	for place := range parts {
		if required[place] = wanted>>place&1 != 0; required[place] {
			parts[place] = parts[place][:0] // which the library fills in place
		}
	}
	if err := v.code.ReconstructSome(parts, required); err != nil {
		return fmt.Errorf("internal error: parity %v: %w", v.Parity, err)
	}
	return nil
}

// seal writes the checks of a parity range's bytes from lo to hi.
func (v *Version) seal(id uint64, slot []byte, lo, hi uint64) {
	if v.Checksums {
		checks := appendSums(slot[v.sumsAt(lo):][:0], nil, slot[lo:hi], id*v.rangeBytes+lo, v.ID)
		subtle.XORBytes(checks, checks, slot[v.codedAt(lo):])
	}
}

// sealed reports whether a shard of a parity range, from lo, passes its checks.
func (v *Version) sealed(id, lo uint64, s shard, checks []byte) bool {
	for at, i := 0, 0; at < len(s.data); at, i = at+granuleBytes, i+sumBytes {
		want := binary.LittleEndian.Uint64(checks[i:]) ^ binary.LittleEndian.Uint64(s.sums[i:])
		if checksum(sink{}, s.data, at, id*v.rangeBytes+lo, v.ID) != want {
			return false
		}
	}
	return true
}

// resaltParity moves the slot of a parity range from another version to v, once
// its checks have been moved like any checksums. The code is linear, so the parity
// of checksums changes by the parity of their changes.
func (v *Version) resaltParity(id uint64, slot []byte, from uint64) error {
	stripe, own := v.layout.Stripe(id)
	coded := v.shardOf(id, slot).sums
	parts, room := make([][]byte, v.layout.Width()), make([]byte, (v.Parity.K+1)*len(coded))
	for place := range v.Parity.K {
		data, _ := v.layout.InStripe(stripe, place)
		parts[place], room = room[:len(coded)], room[len(coded):]
		resalt(parts[place][:sumsBytes(v.bytesOf(data))], from, v.ID)
	}
	parts[own] = room
	err := v.solveParts(parts, 1<<own)
	subtle.XORBytes(coded, coded, room)
	subtle.XORBytes(slot[v.sumsAt(0):], slot[v.sumsAt(0):], room)
	return err
}

// A bench is memory for shards, which is used again and again.
type bench struct{ memory, rest []byte }

// reset makes room for so many bytes, and ends the life of all that was taken.
func (b *bench) reset(bytes uint64) {
	if uint64(len(b.memory)) < bytes {
		b.memory = make([]byte, bytes+bytes/2) // what is never touched takes no memory
	}
	b.rest = b.memory
}

func (b *bench) take(bytes uint64) []byte {
	part := b.rest[:bytes:bytes]
	b.rest = b.rest[bytes:]
	return part
}

// shard takes room for a shard of v.
func (b *bench) shard(v *Version, bytes uint64) shard {
	s := shard{data: b.take(bytes)}
	if v.Checksums {
		s.sums = b.take(sumsBytes(bytes))
	}
	return s
}
