package replica

import (
	"cmp"
	"container/heap"
	"errors"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
)

// indexBytes is the size of one offset in the index of variable-size blocks.
const indexBytes = 8

func payloadOffset(blocks uint64) uint64 { return (blocks + 1) * indexBytes }

// A Decomposition is which rank submits which blocks of a version. It holds no
// data, so it can serve the next submit too.
type Decomposition struct {
	Ownership
	// Blocks and Bytes are how much there is, and StreamBytes its stream's length.
	Blocks, Bytes, StreamBytes uint64

	blockSize int
	schedule  *schedule // of the last transfer
}

// Decompose checks that the ranks' runs cover the blocks from 0 exactly once. sum
// is that of their tallies.
func Decompose(runs Ownership, sum Tally, blockSize int) (*Decomposition, error) {
	d := &Decomposition{Ownership: runs, blockSize: blockSize}
	for _, list := range runs.all() {
		for _, r := range list {
			d.Blocks, d.Bytes = max(d.Blocks, r.last().End()), d.Bytes+r.Rows*r.Bytes
		}
	}
	if sum != tallyOf(Range{Count: d.Blocks}) {
		return nil, firstFlaw(runs)
	}
	if blockSize == VariableSize {
		d.StreamBytes = payloadOffset(d.Blocks) + d.Bytes
		return d, nil
	}
	d.StreamBytes = d.Blocks * uint64(blockSize)
	for rank, list := range runs.all() {
		for _, r := range list {
			if r.Bytes != r.Count*uint64(blockSize) && r.End() != d.Blocks {
				return nil, fault.Invalidf("block %d of rank %d is short, but is not the last", r.End()-1, rank)
			}
		}
	}
	return d, nil
}

// Pattern returns the runs that rank 0 would have if each rank's followed on from
// those of the rank before, and these were the given rank's. Where that is the same
// on all ranks, none needs to be told the others' runs.
func (c Contribution) Pattern(rank int) []Run {
	pattern := slices.Clone(c.Runs)
	for i := range pattern {
		pattern[i].First -= uint64(rank) * pattern[i].Count
	}
	return pattern
}

// DecomposeEvenly is [Decompose] for ranks that all have one [Contribution.Pattern].
func DecomposeEvenly(pattern []Run, ranks, blockSize int) (*Decomposition, error) {
	all, together := Cohort{Ranks: ranks, Runs: pattern}, Contribution{Runs: slices.Clone(pattern)}
	for i, r := range pattern {
		all.Shifts = append(all.Shifts, r.Count)
		together.Runs[i].Count *= uint64(ranks)
	}
	return Decompose(Ownership{all}, together.Tally(), blockSize)
}

// A rankedRun is a run and who submits it.
type rankedRun struct {
	Run
	rank int
}

// byFirst is a heap of runs.
type byFirst []rankedRun

func (h byFirst) Len() int      { return len(h) }
func (h byFirst) Swap(i, j int) { h[i], h[j] = h[j], h[i] }
func (h byFirst) Less(i, j int) bool {
	return cmp.Or(cmp.Compare(h[i].First, h[j].First), h[i].rank-h[j].rank) < 0
}
func (h *byFirst) Push(run any) { *h = append(*h, run.(rankedRun)) }

func (h *byFirst) Pop() any {
	*h = (*h)[:len(*h)-1]
	return nil
}

// firstFlaw walks through all rows in order, to name the first gap or overlap.
func firstFlaw(runs Ownership) error {
	var rows byFirst
	for rank, list := range runs.all() {
		for _, r := range list {
			rows = append(rows, rankedRun{r, rank})
		}
	}
	heap.Init(&rows)
	for next, before := uint64(0), 0; len(rows) > 0; {
		r := &rows[0]
		switch {
		case r.First > next:
			return fault.Invalidf("no rank submitted blocks %v", Range{First: next, Count: r.First - next})
		case r.First < next:
			both := Range{First: r.First, Count: min(next, r.End()) - r.First}
			return fault.Invalidf("blocks %v were submitted twice, by ranks %d and %d", both, before, r.rank)
		}
		next, before = r.End(), r.rank
		r.First, r.Rows = r.First+r.Stride, r.Rows-1
		if r.Rows == 0 {
			heap.Pop(&rows)
		} else {
			heap.Fix(&rows, 0)
		}
	}
	return errors.New("internal error: the runs join up, but their tallies do not")
}

// A segment is rows of a version's stream, in bytes, that one rank supplies.
type segment struct {
	offset, bytes uint64 // of the first row
	rows, stride  uint64
	source        source
	blocks        int    // the place of the first row's Blocks in the contribution
	payload       uint64 // for an index: where those blocks start, after all indexes
}

// A source is what a segment's bytes are.
type source byte

const (
	fromData source = iota
	fromSizes
	zeros
)

// eachSegment yields every rank's segments, in the order in which it sends them.
func (d *Decomposition) eachSegment(yield func(rank int, s segment)) {
	var payloads map[uint64]uint64 // by first block
	padding := segment{offset: d.Bytes, bytes: d.StreamBytes - d.Bytes, rows: 1, source: zeros}
	if d.blockSize == VariableSize {
		payloads, padding.offset, padding.bytes = d.payloads(), 0, indexBytes
	}
	if padding.bytes > 0 {
		yield(0, padding)
	}
	unit := uint64(d.blockSize)
	for rank, list := range d.all() {
		blocks := 0
		for _, r := range list {
			s := segment{offset: r.First * unit, bytes: r.Bytes, rows: r.Rows, stride: r.Stride * unit, blocks: blocks}
			if d.blockSize == VariableSize {
				payload := payloads[r.First]
				yield(rank, segment{offset: payloadOffset(r.First), bytes: r.Count * indexBytes, rows: 1, source: fromSizes, blocks: blocks, payload: payload})
				s.offset = payloadOffset(d.Blocks) + payload
			}
			if s.bytes > 0 {
				yield(rank, s)
			}
			blocks += int(r.Rows)
		}
	}
}

// payloads returns how many bytes precede each run.
func (d *Decomposition) payloads() map[uint64]uint64 {
	var runs []Run
	for _, list := range d.all() {
		runs = append(runs, list...)
	}
	slices.SortFunc(runs, func(a, b Run) int { return cmp.Compare(a.First, b.First) })
	payloads, bytes := make(map[uint64]uint64, len(runs)), uint64(0)
	for _, r := range runs {
		payloads[r.First], bytes = bytes, bytes+r.Bytes
	}
	return payloads
}
