package replica

import (
	"cmp"
	"errors"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/base/spill"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/recovery"
)

// The slow path of a read: where the planned copy has failed, try every other
// one, granule by granule, and then the disk.

// salvageBytes is the end of the scratch memory, which no batch reaches.
const salvageBytes = pieceBytes + pieceBytes/granuleBytes*sumBytes

// salvage fills dst with the stream's bytes from offset, and notes those that
// cannot be had as lost.
func (f *fetcher) salvage(dst []byte, offset uint64) error {
	v := f.v
	for len(dst) > 0 {
		if err := f.ctx.Err(); err != nil {
			return err
		}
		n := min(uint64(len(dst)), pieceBytes)
		missing, corrupt, silent := []Range{{First: offset, Count: n}}, false, error(nil)
		if v.layout != nil {
			id, lo := offset/v.rangeBytes, offset%v.rangeBytes
			n = min(n, v.rangeBytes-lo, pieceBytes-lo%granuleBytes)
			var err error
			if missing, corrupt, silent, err = f.fromHolders(dst[:n], id, lo); err != nil {
				return err
			}
		}
		for _, m := range missing {
			if f.fromDisk(dst[m.First-offset:][:m.Count], m.First) {
				continue
			}
			if silent != nil { // the bytes may well exist
				return silent
			}
			units := ranges.Covering(m.First, m.End(), v.unit)
			f.lost.Ranges = append(f.lost.Ranges, units)
			if corrupt {
				f.lost.Corrupt = append(f.lost.Corrupt, units)
			}
		}
		dst, offset = dst[n:], offset+n
	}
	return nil
}

// fromHolders fills dst, which starts at lo in a range, from whichever copies
// have good granules. It returns the stream bytes that none had, whether some
// copy was corrupt, and the error of a living holder that did not answer.
func (f *fetcher) fromHolders(dst []byte, id, lo uint64) (missing []Range, corrupt bool, silent, err error) {
	v, site := f.v, f.site
	base := id * v.rangeBytes
	want := Range{First: base + lo, Count: uint64(len(dst))}
	start, end := v.granules(id, lo, lo+want.Count)
	for at := start; at < end; at += granuleBytes {
		first := max(base+at, want.First)
		missing = append(missing, Range{First: first, Count: min(base+at+granuleBytes, want.End()) - first})
	}
	area := f.scratch[scratchBytes-salvageBytes:]
	data, sums := area[:end-start], area[pieceBytes:][:sumsBytes(end-start)]
	for _, c := range f.candidates(id) {
		from := v.Members[c.Rank]
		if err := f.read(from, v.address(c), start, data, sums); err != nil {
			if err := site.excuse(err); err != nil {
				return nil, false, nil, err
			}
			if !errors.Is(err, fault.ErrRankFailed) || errors.Is(err, fault.ErrCutOff) {
				silent = err
			}
			continue
		}
		site.Peers[from].stalled = false
		missing = slices.DeleteFunc(missing, func(m Range) bool {
			at := (m.First - base - start) / granuleBytes * granuleBytes
			if v.Checksums && !verify(data[at:min(at+granuleBytes, end-start)], sums[sumsBytes(at):], base+start+at, v.ID) {
				return false
			}
			f.site.credit(from, copy(dst[m.First-want.First:][:m.Count], data[m.First-base-start:]))
			return true
		})
		if len(missing) == 0 {
			break
		}
		corrupt = true
		site.Peers[from].CorruptReads++
	}
	return ranges.Merge(missing), corrupt, silent, nil
}

// candidates lists a range's copies: this rank's first, silent holders' last.
func (f *fetcher) candidates(id uint64) []recovery.Copy {
	cost := func(c recovery.Copy) int {
		switch from := f.v.Members[c.Rank]; {
		case from == f.site.Me:
			return 0
		case f.site.Peers[from].stalled:
			return 2
		}
		return 1
	}
	copies := f.v.copies.Holders(nil, id)
	slices.SortStableFunc(copies, func(a, b recovery.Copy) int { return cmp.Compare(cost(a), cost(b)) })
	return copies
}

// read fetches whole granules from start in the slot at address, and their checksums.
func (f *fetcher) read(from int, address, start uint64, data, sums []byte) error {
	if !f.v.Checksums {
		sums = nil
	}
	rank := f.site.Window.RankOf[from]
	accesses := []fabric.Access{{Data: data, Rank: rank, Offset: address + start}}
	if sums != nil {
		accesses = append(accesses, fabric.Access{Data: sums, Rank: rank, Offset: address + f.v.sumsAt(start)})
	}
	return f.site.get(f.ctx, accesses, nil)
}

// fromDisk fills dst from this very version's spill, if there is a good one.
func (f *fetcher) fromDisk(dst []byte, offset uint64) bool {
	v := f.v
	if f.spillDir == "" {
		return false
	}
	if v.disk == nil {
		var err error
		if v.disk, err = spill.Open(f.spillDir, spill.Version{Number: v.Number, ID: v.ID}); err != nil {
			return false
		}
	}
	if v.disk.ReadAt(dst, offset) != nil {
		return false
	}
	f.site.Traffic.Disk += uint64(len(dst))
	return true
}
