package replica

import (
	"context"
	"fmt"
	"sort"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/granule"
	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/recovery"
)

const (
	// pieceBytes is verified at a time: what still sits in the core's own cache.
	pieceBytes = 256 << 10
	// A batch is fetched in one call to MPI, and then verified.
	batchBytes  = 4 << 20
	batchPieces = 256
	// A request this small that starts or ends inside a granule is read whole
	// into scratch memory, which takes fewer gets than its edges apart.
	smallBytes   = 32 << 10
	scratchBytes = 2 << 20
)

// A loader is the memory that loads reuse.
type loader struct {
	plan     recovery.Plan
	pieces   []piece
	accesses []fabric.Access
	bytes    uint64 // in the batch
	scratch  []byte // off the heap, for checksums and partial granules
	free     func() // of scratch
	used     uint64 // of scratch
	cache    sumCache
	spans    []Range
	index    []byte
	salt     uint64         // the ID of the batch's version
	bulk     bool           // the load is too large for the cache
	unload   fabric.CopyOut // copyOut, bound once

	// With parity: what a rebuild reads, and what a range is remade from.
	sources         []recovery.Source
	inputs, makings bench
}

// A piece is one part of a batch.
type piece struct {
	from   int    // process
	offset uint64 // of dst in the stream
	dst    []byte
	// With checksums, data is the whole granules around dst, or dst itself.
	data, sums []byte
	start      uint64   // of data in the stream
	line       *sumLine // where sums is cached, if it is
	access     int      // of data, in the batch
	bounced    bool     // data is dst's bytes exactly, but in scratch memory
	verified   int      // the first bytes of data, as they were copied out
}

// A fetcher reads bytes of one version's stream.
type fetcher struct {
	*loader
	ctx      context.Context //nolint:containedctx // lives for one call
	site     *Site
	v        *Version
	spillDir string
	lost     LostError // in the layout's units
}

func newLoader(host fabric.Host) (loader, error) {
	scratch, free, err := host.Scratch(scratchBytes + cacheLines*lineBytes)
	if err != nil {
		return loader{}, fmt.Errorf("%w: %w", fault.ErrNoMemory, err)
	}
	const usual = 64
	return loader{
		scratch: scratch, free: free, cache: sumCache{memory: scratch[scratchBytes:]}, plan: recovery.Plan{Gets: make([]recovery.Get, 0, usual)},
		pieces: make([]piece, 0, usual), accesses: make([]fabric.Access, 0, 2*usual),
	}, nil
}

func (r Reader) fetcher(ctx context.Context) fetcher {
	r.Site.loader.reset()
	r.Site.loader.bulk = false
	return fetcher{loader: &r.Site.loader, ctx: ctx, site: r.Site, v: r.Version, spillDir: r.SpillDir}
}

func (l *loader) reset() {
	// Cleared, so that the caller's buffer is not kept alive.
	clear(l.pieces)
	clear(l.accesses)
	l.cache.batch++
	l.pieces, l.accesses, l.bytes, l.used = l.pieces[:0], l.accesses[:0], 0, 0
}

// fetch fills buf with the given runs of the layout's units.
func (r Reader) fetch(ctx context.Context, buf []byte, units []Range) error {
	v := r.Version
	err := ctx.Err()
	if err != nil {
		return err
	}
	var gets []recovery.Get
	gaps := true
	if plan := &r.Site.loader.plan; v.layout != nil {
		v.copies.Plan(plan, v.seat, units)
		gets, gaps = plan.Gets, len(plan.Lost)+len(plan.Rebuilds) > 0
		if len(gets) == 1 && !gaps && r.getPlainly(ctx, &gets[0], buf) {
			return nil
		}
	}
	f := r.fetcher(ctx)
	f.bulk = len(buf) >= bulkBytes
	if gaps {
		err = f.fetchAround(buf, units, gets)
	} else {
		for i := 0; i < len(gets) && err == nil; i++ {
			err = f.get(&gets[i], buf)
		}
	}
	if err == nil {
		err = f.flush()
	}
	if settled := r.Site.settle(); err == nil {
		err = settled
	}
	if err != nil {
		return err
	}
	if len(f.lost.Ranges) == 0 {
		return nil
	}
	return f.reportLoss(buf, units)
}

// fetchAround makes the gets, and salvages what lies between them. It
// goes through buf in order, as remote requires.
func (f *fetcher) fetchAround(buf []byte, units []Range, gets []recovery.Get) error {
	unit := f.v.unit
	var dest, start uint64 // the next unit of buf, and the first of the current run
	for _, r := range units {
		for end := start + r.Count; dest < end; {
			next := end
			if len(gets) > 0 {
				next = min(next, gets[0].Dest)
			}
			var err error
			if next > dest {
				err = f.salvage(buf[dest*unit:next*unit], (r.First+dest-start)*unit)
			} else {
				err = f.get(&gets[0], buf)
				next, gets = dest+gets[0].Blocks.Count, gets[1:]
			}
			if err != nil {
				return err
			}
			dest = next
		}
		start += r.Count
	}
	return nil
}

// reportLoss zeroes the lost units of buf and lists them.
func (f *fetcher) reportLoss(buf []byte, units []Range) error {
	f.lost.Ranges = ranges.Merge(f.lost.Ranges)
	for _, r := range units {
		for _, lost := range ranges.Within(f.lost.Ranges, r) {
			lo, hi := max(r.First, lost.First), min(r.End(), lost.End())
			clear(buf[(lo-r.First)*f.v.unit : (hi-r.First)*f.v.unit])
		}
		buf = buf[r.Count*f.v.unit:]
	}
	return f.lost.orNil()
}

// get reads one planned get into its place in buf, or adds it to the batch.
func (f *fetcher) get(get *recovery.Get, buf []byte) error {
	v := f.v
	var (
		from    = v.Members[get.Rank]
		address = v.address(get.Copy)
		id      = get.Range
		lo      = get.Blocks.First*v.unit - id*v.rangeBytes
		left    = get.Blocks.Count * v.unit
		rest    = buf[get.Dest*v.unit:]
	)
	for left > 0 {
		n := v.nextPiece(id, lo, left)
		p := piece{from: from, offset: id*v.rangeBytes + lo, dst: rest[:n]}
		var err error
		switch {
		case from == f.site.Me:
			err = f.local(&p, id, lo, address)
		case f.site.Peers[from].stalled:
			err = f.salvage(p.dst, p.offset)
		default:
			err = f.remote(&p, id, lo, address, rest[n:])
		}
		if err != nil {
			return err
		}
		rest, left, lo = rest[n:], left-n, lo+n
		if v.Checksums && lo == v.rangeBytes {
			id, lo, address = id+1, 0, address+v.slotBytes
		}
	}
	return nil
}

// nextPiece returns how many of the bytes left, from lo in a range, to read as one.
func (v *Version) nextPiece(id, lo, left uint64) uint64 {
	if !v.Checksums { // then consecutive slots are one run of bytes
		return min(left, batchBytes)
	}
	n := min(left, v.bytesOf(id)-lo)
	switch {
	case n <= smallBytes:
		return n
	case lo%granuleBytes != 0:
		return granuleBytes - lo%granuleBytes
	case n > pieceBytes:
		return pieceBytes
	case lo+n < v.bytesOf(id):
		return n - n%granuleBytes
	}
	return n
}

// granules widens bytes lo to hi of a range to whole granules.
func (v *Version) granules(id, lo, hi uint64) (uint64, uint64) {
	return wholeGranules(lo, hi, v.bytesOf(id))
}

func wholeGranules(lo, hi, end uint64) (uint64, uint64) {
	return lo - lo%granuleBytes, min((hi+granuleBytes-1)/granuleBytes*granuleBytes, end)
}

func (f *fetcher) local(p *piece, id, lo, address uint64) error {
	v, slot := f.v, f.site.Arena.memory[address:]
	if err := f.ctx.Err(); err != nil {
		return err
	}
	var whole []byte // dst, if it can be copied as it is verified
	start, end := v.granules(id, lo, lo+uint64(len(p.dst)))
	if v.Checksums && end-start == uint64(len(p.dst)) {
		whole = p.dst
	} else {
		copy(p.dst, slot[lo:])
	}
	if v.Checksums && !copyVerified(sink{whole, f.bulk}, slot[start:end], slot[v.sumsAt(start):], id*v.rangeBytes+start, v.ID) {
		return f.salvage(p.dst, p.offset)
	}
	f.site.credit(p.from, len(p.dst))
	return nil
}

// remote adds p to the batch. after is the part of the caller's buffer that
// follows p and is yet to be written.
func (f *fetcher) remote(p *piece, id, lo, address uint64, after []byte) error {
	v, window := f.v, f.site.Window
	rank, n := window.RankOf[p.from], uint64(len(p.dst))
	hot := false
	if !v.Checksums {
		f.accesses = append(f.accesses, fabric.Access{Data: p.dst, Rank: rank, Offset: address + lo})
	} else {
		start, end := v.granules(id, lo, lo+n)
		sums := sumsBytes(end - start)
		p.data, p.start = p.dst, id*v.rangeBytes+start
		if end-start != n {
			p.data = f.take(end - start)
		}
		// Where a get is a plain copy, each piece is verified before the next
		// pushes it out of the cache.
		hot = window.copiesFrom(rank)
		// Copying into the cache, and from there past it while hashing, takes less
		// than one copy and a pass for the hash.
		if p.bounced = hot && f.bulk && n > smallBytes && granule.Streams(p.dst); p.bounced {
			p.data = f.take(n + granuleBytes)
			p.data, after = p.data[:n], p.data[n:]
		}
		if trailer := sumsBytes(end); hot && end == v.rangeBytes && end-start == n && trailer <= min(uint64(len(after)), granuleBytes) {
			// The checksums follow the range, so one get brings both.
			p.sums = after[trailer-sums : trailer]
			f.accesses = append(f.accesses, fabric.Access{Data: p.data[:n+trailer], Rank: rank, Offset: address + start})
		} else {
			// The checksums come first, so that the data can be verified as it lands.
			if n > smallBytes || !f.recall(p, id, rank, address) {
				p.sums = f.take(sums)
				f.accesses = append(f.accesses, fabric.Access{Data: p.sums, Rank: rank, Offset: address + v.sumsAt(start)})
			}
			f.accesses = append(f.accesses, fabric.Access{Data: p.data, Rank: rank, Offset: address + start})
		}
		p.access = len(f.accesses) - 1
	}
	f.pieces, f.bytes = append(f.pieces, *p), f.bytes+n
	if hot || f.bytes >= batchBytes || len(f.pieces) >= batchPieces || f.used > scratchBytes/2 {
		return f.flush()
	}
	return nil
}

func (l *loader) take(bytes uint64) []byte {
	const cacheLine = 64
	part := l.scratch[l.used:][:bytes]
	l.used += (bytes + cacheLine - 1) / cacheLine * cacheLine
	return part
}

// copyOut verifies a part of a piece while it copies it from where it has landed.
// What it cannot vouch for is only copied, and left to flush.
func (l *loader) copyOut(access, at int, landed []byte) {
	if len(l.pieces) == 0 { // the one get of getPlainly
		copy(l.accesses[:1][0].Data[at:], landed)
		return
	}
	p := &l.pieces[sort.Search(len(l.pieces), func(i int) bool { return l.pieces[i].access >= access })]
	dst, end := l.accesses[access].Data[at:], at+len(landed)
	// If the get brings the checksums too, they have yet to come.
	sumsFirst := p.access == access && len(l.accesses[access].Data) == len(p.data)
	if sumsFirst && !p.bounced && at == p.verified && (end%granuleBytes == 0 || end == len(p.data)) &&
		copyVerified(sink{dst, l.bulk}, landed, p.sums[sumsBytes(uint64(at)):], p.start+uint64(at), l.salt) {
		p.verified = end
		return
	}
	copy(dst, landed)
}

// deliver verifies what copyOut has not, and moves a bounced piece to its place.
func (p *piece) deliver(salt uint64) bool {
	if p.bounced {
		return copyVerified(sink{p.dst, true}, p.data, p.sums, p.start, salt)
	}
	done := uint64(p.verified)
	return verify(p.data[done:], p.sums[sumsBytes(done):], p.start+done, salt)
}

// flush fetches and verifies the batch.
func (f *fetcher) flush() error {
	if len(f.pieces) == 0 {
		return nil
	}
	defer f.reset()
	var copyOut fabric.CopyOut
	if f.v.Checksums {
		f.salt, copyOut = f.v.ID, f.unload
	}
	failure := f.site.get(f.ctx, f.accesses, copyOut)
	if failure != nil {
		if err := f.site.excuse(failure); err != nil {
			return err
		}
	}
	for i := range f.pieces {
		p := &f.pieces[i]
		if failure != nil || f.v.Checksums && !p.deliver(f.v.ID) {
			if p.line != nil {
				p.line.version = 0
			}
			if err := f.salvage(p.dst, p.offset); err != nil {
				return err
			}
			continue
		}
		if len(p.data) > len(p.dst) {
			copy(p.dst, p.data[p.offset-p.start:])
		}
		f.site.credit(p.from, len(p.dst))
	}
	return f.ctx.Err()
}
