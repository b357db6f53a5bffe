package replica

import (
	"encoding/binary"
	"sort"
)

// Short runs that follow each other are joined into one, whose parcels the sender
// gathers while it computes their checksums. Each would otherwise cost a message
// or a put for every copy, and a seam.
const joinBytes = 256 << 10

// joinable reports whether b may be a piece of a joined run.
func (b *Blocks) joinable(blockSize int) bool {
	bytes := len(b.Data)
	return blockSize != VariableSize && bytes > 0 && bytes < joinBytes && bytes%blockSize == 0 && !b.Partial
}

// A cursor reads the pieces of a joined run in order.
type cursor struct {
	piece []byte // what is left of one
	rest  []Blocks
}

// seek returns a cursor that is skip bytes into a joined run.
func seek(pieces []Blocks, skip, blockSize uint64) cursor {
	start := func(i int) uint64 { return (pieces[i].First - pieces[0].First) * blockSize }
	i := sort.Search(len(pieces), func(i int) bool { return start(i) > skip }) - 1
	return cursor{pieces[i].Data[skip-start(i):], pieces[i+1:]}
}

// read fills dst.
func (c *cursor) read(dst []byte) {
	for {
		n := copy(dst, c.piece)
		if dst, c.piece = dst[n:], c.piece[n:]; len(dst) == 0 {
			return
		}
		c.piece, c.rest = c.rest[0].Data, c.rest[1:]
	}
}

// readSums is read that also appends the checksums of dst, which starts at a granule.
func (c *cursor) readSums(sums, dst []byte, streamOffset, salt uint64) []byte {
	for at := 0; at < len(dst); at += granuleBytes {
		to, offset := dst[at:min(at+granuleBytes, len(dst))], streamOffset+uint64(at)
		if len(c.piece) >= len(to) {
			sums = binary.LittleEndian.AppendUint64(sums, checksum(sink{dst: to}, c.piece[:len(to)], 0, offset, salt))
			c.piece = c.piece[len(to):]
		} else {
			c.read(to)
			sums = binary.LittleEndian.AppendUint64(sums, checksum(sink{}, to, 0, offset, salt))
		}
	}
	return sums
}

// staging returns memory to gather a parcel in, which later transfers use again.
// A parcel that must wait for a message has its own.
func (plan *schedule) staging(p *parcel, waits bool) []byte {
	if !waits {
		if uint64(len(plan.scratch)) < p.bytes() {
			plan.scratch = make([]byte, p.bytes())
		}
		return plan.scratch[:p.bytes()]
	}
	if plan.staged == nil {
		plan.staged = map[*parcel][]byte{}
	}
	if plan.staged[p] == nil {
		plan.staged[p] = make([]byte, p.bytes())
	}
	return plan.staged[p]
}
