package replica

import (
	"cmp"
	"encoding/binary"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/ranges"
)

// indexBytes is the size of one offset in the index of variable-size blocks.
const indexBytes = 8

// Blocks is a run of blocks that this rank submits. See engine.Blocks.
type Blocks struct {
	First     uint64
	Data      []byte
	Sizes     []int
	ShortLast bool
	// Partial says that only the blocks in Changed differ from the version before.
	Partial bool
	Changed []Range
	// Err makes the submit fail on all ranks.
	Err error
}

// A Run is one [Blocks], as other ranks learn of it.
type Run struct {
	Range
	Bytes uint64
}

type run struct {
	Run
	rank int
	mine *Blocks // nil on other ranks
}

// A Decomposition is which rank submits which blocks of a version.
type Decomposition struct {
	runs          []run // in order
	me, blockSize int
}

// Describe checks this rank's blocks and returns the non-empty ones, with their runs.
func Describe(blocks []Blocks, blockSize int) (kept []Blocks, runs []Run, err error) {
	for _, b := range blocks {
		count, err := b.count(blockSize)
		if err != nil {
			return nil, nil, err
		}
		if b.First > maxStreamBytes/uint64(max(blockSize, indexBytes))-count {
			return nil, nil, fault.Invalidf("block id %d is too large", b.First)
		}
		for _, r := range b.Changed {
			if r.End() < r.First {
				return nil, nil, fault.Invalidf("the changed range of %d blocks from %d has no end", r.Count, r.First)
			}
		}
		if count > 0 {
			kept, runs = append(kept, b), append(runs, Run{Range{First: b.First, Count: count}, uint64(len(b.Data))})
		}
	}
	return kept, runs, nil
}

func (b Blocks) count(blockSize int) (uint64, error) {
	if b.Err != nil {
		return 0, b.Err
	}
	if blockSize != VariableSize {
		if b.Sizes != nil {
			return 0, fault.Invalidf("Sizes is set, but the store's blocks all have %d bytes", blockSize)
		}
		if len(b.Data)%blockSize != 0 && !b.ShortLast {
			return 0, fault.Invalidf("the %d bytes from block %d are not a whole number of blocks of %d", len(b.Data), b.First, blockSize)
		}
		return uint64((len(b.Data) + blockSize - 1) / blockSize), nil
	}
	left := len(b.Data)
	for i, size := range b.Sizes {
		if size < 0 || size > left {
			return 0, fault.Invalidf("block %d has size %d, with %d bytes of Data left", b.First+uint64(i), size, left)
		}
		left -= size
	}
	if left != 0 {
		return 0, fault.Invalidf("the Sizes from block %d add up to %d bytes, but Data has %d", b.First, len(b.Data)-left, len(b.Data))
	}
	return uint64(len(b.Sizes)), nil
}

// Decompose puts all ranks' runs in order and checks that they cover the blocks
// from 0 exactly once.
func Decompose(all [][]Run, me int, mine []Blocks, blockSize int) (Decomposition, error) {
	var runs []run
	for rank, list := range all {
		for i := range list {
			r := run{Run: list[i], rank: rank}
			if rank == me {
				r.mine = &mine[i]
			}
			runs = append(runs, r)
		}
	}
	slices.SortStableFunc(runs, func(a, b run) int { return cmp.Compare(a.First, b.First) })
	var next uint64
	for i, r := range runs {
		switch {
		case r.First > next:
			return Decomposition{}, fault.Invalidf("no rank submitted blocks %v", Range{First: next, Count: r.First - next})
		case r.First < next:
			both := Range{First: r.First, Count: min(next, r.End()) - r.First}
			return Decomposition{}, fault.Invalidf("blocks %v were submitted twice, by ranks %d and %d", both, runs[i-1].rank, r.rank)
		case blockSize != VariableSize && r.Bytes%uint64(blockSize) != 0 && i < len(runs)-1:
			return Decomposition{}, fault.Invalidf("block %d of rank %d is short, but is not the last", r.End()-1, r.rank)
		}
		next = r.End()
	}
	return Decomposition{runs, me, blockSize}, nil
}

// Owned lists each rank's blocks.
func (d Decomposition) Owned(ranks int) [][]Range {
	owned := make([][]Range, ranks)
	for _, r := range d.runs {
		owned[r.rank] = append(owned[r.rank], r.Range)
	}
	return owned
}

// A segment is a part of a version's stream that one rank supplies.
type segment struct {
	offset, bytes uint64
	rank          int
	data          []byte // on that rank
	// partial means that only the blocks in changed differ from the version before.
	partial bool
	changed []Range
}

func (s segment) end() uint64 { return s.offset + s.bytes }

// Measure returns the number of blocks and bytes, and their stream's length.
func (d Decomposition) Measure() (blocks, bytes, streamBytes uint64) {
	blockSize := d.blockSize
	for _, r := range d.runs {
		blocks, bytes = r.End(), bytes+r.Bytes
	}
	if blockSize == VariableSize {
		return blocks, bytes, payloadOffset(blocks) + bytes
	}
	return blocks, bytes, blocks * uint64(blockSize)
}

func payloadOffset(blocks uint64) uint64 { return (blocks + 1) * indexBytes }

// segments lays the runs out as the stream, in order and with no gap.
func (d Decomposition) segments() []segment {
	runs, me, blockSize := d.runs, d.me, d.blockSize
	var (
		list []segment
		at   uint64
	)
	add := func(s segment) {
		if s.offset = at; s.bytes > 0 {
			list, at = append(list, s), s.end()
		}
	}
	zeros := func(bytes uint64) {
		s := segment{bytes: bytes}
		if me == s.rank {
			s.data = make([]byte, bytes)
		}
		add(s)
	}
	if blockSize == VariableSize {
		zeros(indexBytes)
		var payload uint64
		for _, r := range runs {
			add(segment{bytes: r.Count * indexBytes, rank: r.rank, data: r.index(payload)})
			payload += r.Bytes
		}
	}
	for _, r := range runs {
		s := segment{bytes: r.Bytes, rank: r.rank}
		if r.mine != nil {
			s.data, s.partial = r.mine.Data, r.mine.Partial && blockSize != VariableSize
			s.changed = ranges.Merge(slices.Clone(r.mine.Changed))
		}
		add(s)
	}
	_, _, streamBytes := d.Measure()
	zeros(streamBytes - at)
	return list
}

// index returns where each of this rank's blocks ends, if they start at payload.
func (r run) index(payload uint64) []byte {
	if r.mine == nil {
		return nil
	}
	index := make([]byte, 0, r.Count*indexBytes)
	for _, size := range r.mine.Sizes {
		payload += uint64(size)
		index = binary.LittleEndian.AppendUint64(index, payload)
	}
	return index
}
