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
// one, granule by granule, then the rest of the stripe, and then the disk.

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
		s := search{missing: []Range{{First: offset, Count: n}}}
		if v.layout != nil {
			lo := offset % v.rangeBytes
			n = min(n, v.rangeBytes-lo, pieceBytes-lo%granuleBytes)
			if v.striped() {
				n = min(n, v.rebuildBytes()-lo%granuleBytes)
			}
			s = v.newSearch(dst[:n], offset)
			if err := f.fromMemory(&s); err != nil {
				return err
			}
		}
		for _, m := range ranges.Merge(s.missing) {
			if f.fromDisk(dst[m.First-offset:][:m.Count], m.First) {
				continue
			}
			if s.silent != nil { // the bytes may well exist
				return s.silent
			}
			units := ranges.Covering(m.First, m.End(), v.unit)
			f.lost.Ranges = append(f.lost.Ranges, units)
			if s.corrupt {
				f.lost.Corrupt = append(f.lost.Corrupt, units)
			}
		}
		dst, offset = dst[n:], offset+n
	}
	return nil
}

// A search is for bytes of one range.
type search struct {
	dst        []byte
	id, offset uint64 // the range, and dst's place in the stream
	// missing has the stream bytes yet to be found, cut at granules.
	missing   []Range
	untouched bool  // that is all of them
	corrupt   bool  // some copy was
	silent    error // of a living holder that did not answer
}

func (v *Version) newSearch(dst []byte, offset uint64) search {
	s := search{dst: dst, id: offset / v.rangeBytes, offset: offset, untouched: true, missing: make([]Range, 0, len(dst)/granuleBytes+2)}
	for first, end := offset, offset+uint64(len(dst)); first < end; {
		next := min(first+granuleBytes-first%v.rangeBytes%granuleBytes, end)
		s.missing, first = append(s.missing, Range{First: first, Count: next - first}), next
	}
	return s
}

// strike removes from missing what found has delivered.
func (s *search) strike(found func(Range) bool) {
	before := len(s.missing)
	s.missing = slices.DeleteFunc(s.missing, found)
	s.untouched = s.untouched && len(s.missing) == before
}

// noteFailure returns nil if the search may go on after a failed get.
func (s *search) noteFailure(site *Site, err error) error {
	if err := site.excuse(err); err != nil {
		return err
	}
	if !errors.Is(err, fault.ErrRankFailed) || errors.Is(err, fault.ErrCutOff) {
		s.silent = err
	}
	return nil
}

func (f *fetcher) fromMemory(s *search) error {
	copies := f.v.copies.Holders(nil, s.id)
	slices.SortStableFunc(copies, func(a, b recovery.Copy) int { return cmp.Compare(f.cost(a), f.cost(b)) })
	if !f.v.striped() {
		return f.fromHolders(s, copies)
	}
	early := slices.DeleteFunc(slices.Clone(copies), func(c recovery.Copy) bool { return f.cost(c) == costOfSilence })
	if err := f.fromHolders(s, early); err != nil {
		return err
	}
	if err := f.fromStripe(s); err != nil {
		return err
	}
	return f.fromHolders(s, copies[len(early):])
}

// fromHolders takes good granules from whichever copies have them.
func (f *fetcher) fromHolders(s *search, copies []recovery.Copy) error {
	v, site := f.v, f.site
	base := s.id * v.rangeBytes
	start, end := v.granules(s.id, s.offset-base, s.offset-base+uint64(len(s.dst)))
	area := f.scratch[scratchBytes-salvageBytes:]
	data, sums := area[:end-start], area[pieceBytes:][:sumsBytes(end-start)]
	for i := 0; i < len(copies) && len(s.missing) > 0; i++ {
		from := v.Members[copies[i].Rank]
		if err := f.read(from, v.address(copies[i]), start, data, sums); err != nil {
			if err := s.noteFailure(site, err); err != nil {
				return err
			}
			continue
		}
		site.Peers[from].stalled = false
		s.strike(func(m Range) bool {
			at := (m.First - base - start) / granuleBytes * granuleBytes
			if v.Checksums && !verify(data[at:min(at+granuleBytes, end-start)], sums[sumsBytes(at):], base+start+at, v.ID) {
				return false
			}
			site.credit(from, copy(s.dst[m.First-s.offset:][:m.Count], data[m.First-base-start:]))
			return true
		})
		if len(s.missing) > 0 {
			s.corrupt = true
			site.Peers[from].CorruptReads++
		}
	}
	return nil
}

const costOfSilence = 2

// cost orders copies: this rank's first, silent holders' last.
func (f *fetcher) cost(c recovery.Copy) int {
	switch from := f.v.Members[c.Rank]; {
	case from == f.site.Me:
		return 0
	case f.site.Peers[from].stalled:
		return costOfSilence
	}
	return 1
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
