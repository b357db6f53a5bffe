package replica

import (
	"encoding/binary"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/fault"
)

// Blocks is a run of blocks that this rank submits. See engine.Blocks, whose
// fields it has in the same order.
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

// A Run is one [Blocks] as other ranks learn of it, or short ones that follow each
// other, or several of one size at even distances, such as the rows of a tile.
type Run struct {
	Range         // the first row
	Bytes  uint64 // of each row
	Rows   uint64
	Stride uint64 // in blocks, from one row to the next
}

func (r Run) row(i uint64) Range { return Range{First: r.First + i*r.Stride, Count: r.Count} }

func (r Run) last() Range { return r.row(r.Rows - 1) }

// extend makes next another row of r, if it is one.
func (r *Run) extend(next Run) bool {
	last := r.last()
	if next.Count != r.Count || next.Bytes != r.Bytes || next.First < last.End() || r.Rows > 1 && next.First-last.First != r.Stride {
		return false
	}
	r.Rows, r.Stride = r.Rows+1, next.First-last.First
	return true
}

// A Tally lets ranks check that their rows cover the blocks exactly once without
// seeing each other's. It is the sum, over rows, of a hash of the row's end less
// a hash of its start. All but the last end cancel if the rows join up, and
// otherwise only if 128-bit hashes collide.
type Tally [2]uint64

// Add adds another tally to t.
func (t *Tally) Add(other Tally) { t[0], t[1] = t[0]+other[0], t[1]+other[1] }

func tallyOf(row Range) Tally {
	hash := func(block uint64) xxh3.Uint128 {
		var bytes [8]byte
		binary.LittleEndian.PutUint64(bytes[:], block)
		return xxh3.Hash128(bytes[:])
	}
	first, end := hash(row.First), hash(row.End())
	return Tally{end.Hi - first.Hi, end.Lo - first.Lo}
}

// A Contribution is what this rank submits.
type Contribution struct {
	Runs   []Run
	blocks []Blocks // one for each row of the runs
	// pieces has all the blocks of each joined run, by its row.
	pieces map[int][]Blocks
}

// Describe checks this rank's blocks, and returns those that are not empty.
func Describe(blocks []Blocks, blockSize int) (Contribution, error) {
	var (
		c       = Contribution{blocks: blocks[:0:0]}
		intact  = true // c.blocks is the start of blocks, which need no copy
		chained int    // how many blocks before b are joined to it
	)
	for i := range blocks {
		b := &blocks[i]
		count, err := b.count(blockSize)
		if err != nil {
			return Contribution{}, err
		}
		if b.First > maxStreamBytes/uint64(max(blockSize, indexBytes))-count {
			return Contribution{}, fault.Invalidf("block id %d is too large", b.First)
		}
		for _, r := range b.Changed {
			if r.End() < r.First {
				return Contribution{}, fault.Invalidf("the changed range of %d blocks from %d has no end", r.Count, r.First)
			}
		}
		run := Run{Range: Range{First: b.First, Count: count}, Bytes: uint64(len(b.Data)), Rows: 1}
		regular := blockSize != VariableSize && len(b.Data)%blockSize == 0
		switch last := len(c.Runs) - 1; {
		case count == 0:
			intact = false
			continue
		case i+1 < len(blocks) && blocks[i+1].First == run.End() && b.joinable(blockSize) && blocks[i+1].joinable(blockSize):
			intact, chained = false, chained+1
			continue
		case chained > 0:
			c.join(blocks[i-chained:i+1], run.End(), blockSize)
			chained = 0
		case last < 0 || !regular || c.pieces[len(c.blocks)-1] != nil || !c.Runs[last].extend(run):
			c.Runs = append(c.Runs, run)
		}
		if intact {
			c.blocks = blocks[: i+1 : i+1]
		} else {
			c.blocks = append(c.blocks, *b)
		}
	}
	return c, nil
}

// join adds one run for consecutive blocks, as the next row.
func (c *Contribution) join(pieces []Blocks, end uint64, blockSize int) {
	if c.pieces == nil {
		c.pieces = map[int][]Blocks{}
	}
	first := pieces[0].First
	c.pieces[len(c.blocks)] = pieces
	c.Runs = append(c.Runs, Run{Range: Range{First: first, Count: end - first}, Bytes: (end - first) * uint64(blockSize), Rows: 1})
}

// Tally is this rank's part of the sum.
func (c Contribution) Tally() (sum Tally) {
	for _, r := range c.Runs {
		for i := range r.Rows {
			sum.Add(tallyOf(r.row(i)))
		}
	}
	return sum
}

// Partial reports whether any blocks are marked as changed only in part.
func (c Contribution) Partial() bool {
	return slices.ContainsFunc(c.blocks, func(b Blocks) bool { return b.Partial })
}

func (b *Blocks) count(blockSize int) (uint64, error) {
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
