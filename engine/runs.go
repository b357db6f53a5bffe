package engine

import (
	"cmp"
	"encoding/binary"
	"slices"
)

// indexBytes is the size of one offset in the index of variable-size blocks.
const indexBytes = 8

// A run is one rank's [Blocks], as all ranks learn of it.
type run struct {
	Range
	bytes uint64
	rank  int
	mine  *Blocks // nil on other ranks
}

// runWords is how many words describe a run at a meeting.
const runWords = 3

// describeRuns checks this rank's blocks and returns the non-empty ones, with
// the words that describe them.
func describeRuns(blocks []Blocks, blockSize int) (kept []Blocks, words []uint64, err error) {
	for _, b := range blocks {
		count, err := b.count(blockSize)
		if err != nil {
			return nil, nil, err
		}
		if b.First > maxStreamBytes/uint64(max(blockSize, indexBytes))-count {
			return nil, nil, invalidf("block id %d is too large", b.First)
		}
		for _, r := range b.changed {
			if r.End() < r.First {
				return nil, nil, invalidf("the changed range of %d blocks from %d has no end", r.Count, r.First)
			}
		}
		if count > 0 {
			kept, words = append(kept, b), append(words, b.First, count, uint64(len(b.Data)))
		}
	}
	return kept, words, nil
}

func (b Blocks) count(blockSize int) (uint64, error) {
	if b.err != nil {
		return 0, b.err
	}
	if blockSize != VariableSize {
		if b.Sizes != nil {
			return 0, invalidf("Sizes is set, but the store's blocks all have %d bytes", blockSize)
		}
		if len(b.Data)%blockSize != 0 && !b.ShortLast {
			return 0, invalidf("the %d bytes from block %d are not a whole number of blocks of %d", len(b.Data), b.First, blockSize)
		}
		return uint64((len(b.Data) + blockSize - 1) / blockSize), nil
	}
	left := len(b.Data)
	for i, size := range b.Sizes {
		if size < 0 || size > left {
			return 0, invalidf("block %d has size %d, with %d bytes of Data left", b.First+uint64(i), size, left)
		}
		left -= size
	}
	if left != 0 {
		return 0, invalidf("the Sizes from block %d add up to %d bytes, but Data has %d", b.First, len(b.Data)-left, len(b.Data))
	}
	return uint64(len(b.Sizes)), nil
}

// sortRuns puts all ranks' runs in order and checks that they cover the blocks
// from 0 exactly once.
func sortRuns(words [][]uint64, me int, mine []Blocks, blockSize int) ([]run, error) {
	var runs []run
	for rank, w := range words {
		for i := 0; i*runWords < len(w); i++ {
			r := run{Range: Range{First: w[i*runWords], Count: w[i*runWords+1]}, bytes: w[i*runWords+2], rank: rank}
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
			return nil, invalidf("no rank submitted blocks %v", Range{First: next, Count: r.First - next})
		case r.First < next:
			both := Range{First: r.First, Count: min(next, r.End()) - r.First}
			return nil, invalidf("blocks %v were submitted twice, by ranks %d and %d", both, runs[i-1].rank, r.rank)
		case blockSize != VariableSize && r.bytes%uint64(blockSize) != 0 && i < len(runs)-1:
			return nil, invalidf("block %d of rank %d is short, but is not the last", r.End()-1, r.rank)
		}
		next = r.End()
	}
	return runs, nil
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

// measure returns the number of blocks and bytes in runs, and their stream's length.
func measure(runs []run, blockSize int) (blocks, bytes, streamBytes uint64) {
	for _, r := range runs {
		blocks, bytes = r.End(), bytes+r.bytes
	}
	if blockSize == VariableSize {
		return blocks, bytes, payloadOffset(blocks) + bytes
	}
	return blocks, bytes, blocks * uint64(blockSize)
}

func payloadOffset(blocks uint64) uint64 { return (blocks + 1) * indexBytes }

// segments lays the runs out as the stream, in order and with no gap.
func segments(runs []run, me, blockSize int) []segment {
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
			payload += r.bytes
		}
	}
	for _, r := range runs {
		s := segment{bytes: r.bytes, rank: r.rank}
		if r.mine != nil {
			s.data, s.partial = r.mine.Data, r.mine.partial && blockSize != VariableSize
			s.changed = merged(slices.Clone(r.mine.changed))
		}
		add(s)
	}
	_, _, streamBytes := measure(runs, blockSize)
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
