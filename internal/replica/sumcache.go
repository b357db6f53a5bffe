package replica

import "github.com/rmastore/rmastore/internal/fabric"

// A small load would take a second get for its checksums. It fetches those of
// the whole neighbourhood instead and keeps them, for the loads that follow.
//
// The cache needs no trust. A checksum is valid for one place in one version,
// so a stale or damaged line can only send a load down the slow path.
const (
	cacheLines = 256
	lineSpan   = 256 << 10 // of a range's bytes
	lineBytes  = lineSpan / granuleBytes * sumBytes
)

type sumCache struct {
	lines  [cacheLines]sumLine
	memory []byte // off the heap
	batch  uint64 // counts batches
}

type sumLine struct {
	version, offset uint64 // the version's ID, and the span's place in its stream
	batch           uint64 // the last that used it
}

func (v *Version) lineOf(offset uint64) uint64 {
	return offset / min(v.rangeBytes, lineSpan) % cacheLines
}

// lookUp returns the checksums of so many bytes from start in a range, or nil.
func (c *sumCache) lookUp(v *Version, id, start, bytes uint64) []byte {
	lo := start - start%lineSpan
	offset := id*v.rangeBytes + lo
	i := v.lineOf(offset)
	if line := &c.lines[i]; line.version != v.ID || line.offset != offset || start+bytes > min(lo+lineSpan, v.bytesOf(id)) {
		return nil
	}
	return c.memory[i*lineBytes+sumsBytes(start-lo):]
}

// recall points p at its checksums in the cache, and adds a get of them to the
// batch if they are not there. It reports false if they cannot be cached.
func (f *fetcher) recall(p *piece, id uint64, rank int, address uint64) bool {
	v, c := f.v, &f.cache
	start := p.start - id*v.rangeBytes
	lo := start - start%lineSpan
	hi := min(lo+lineSpan, v.bytesOf(id))
	if start+uint64(len(p.data)) > hi {
		return false
	}
	offset := id*v.rangeBytes + lo
	i := v.lineOf(offset)
	line, sums := &c.lines[i], c.memory[i*lineBytes:][:sumsBytes(hi-lo)]
	if line.version != v.ID || line.offset != offset {
		if line.batch == c.batch {
			return false
		}
		line.version, line.offset = v.ID, offset
		f.accesses = append(f.accesses, fabric.Access{Data: sums, Rank: rank, Offset: address + v.sumsAt(lo)})
	}
	line.batch, p.line, p.sums = c.batch, line, sums[sumsBytes(start-lo):]
	return true
}
