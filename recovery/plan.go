package recovery

import (
	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/layout"
)

// sliversPerRange defines a small request: one that is at most this fraction of
// a range. So many readers then share a range that they balance its holders
// better among themselves than whole ranges can.
const sliversPerRange = 32

// Get is one contiguous read from one holder.
type Get struct {
	// Copy is where range Range is held.
	Copy
	Range uint64
	// Blocks starts inside range Range. It runs on into the following ranges
	// only if they are in the following slots of the same holder.
	Blocks layout.Range
	// Dest is the index of the first block in the concatenation of the
	// requested runs.
	Dest uint64
}

// Plan is the answer to a request for blocks. Its zero value is ready for
// [Copies.Plan], which reuses its memory from call to call.
type Plan struct {
	Gets []Get          // in the order of the request
	Lost []layout.Range // requested blocks with no copy left, sorted and merged
	// Rebuilds has the requested blocks that must come from the rest of their
	// stripe, in the order of the request and cut at ranges. See [Copies.Sources].
	Rebuilds []layout.Range

	holders []Copy // scratch
}

// Plan overwrites p with the gets that fetch want for the given rank, or for a
// reader that holds nothing if that is -1. The runs in want must lie within the
// layout's blocks; they may be unsorted, overlapping or empty.
//
// A copy on the reader comes first, then one on its node. Otherwise the choice
// is such that readers who each plan their own part of a run of blocks together
// load the live holders' links evenly, in proportion to their rates.
//
// Its cost follows the number of ranges asked for, not of ranks or deaths.
func (c *Copies) Plan(p *Plan, reader int, want []layout.Range) {
	p.Gets, p.Lost, p.Rebuilds = p.Gets[:0], p.Lost[:0], p.Rebuilds[:0]
	if c.striped() {
		c.planStripes(p, want)
	} else {
		c.planCopies(p, reader, want)
	}
	if len(p.Lost) > 1 {
		p.Lost = ranges.Merge(p.Lost)
	}
}

func (c *Copies) planCopies(p *Plan, reader int, want []layout.Range) {
	l := c.layout
	rangeBlocks := l.RangeBlocks()
	dest := uint64(0)
	for _, run := range want {
		// Where the ranges do not spread the readers, their ranks must.
		shift := uint64(0)
		if l.Placement() == layout.Plain || run.Count <= rangeBlocks/sliversPerRange {
			shift = uint64(reader + 1)
		}
		id, skip := run.First/rangeBlocks, run.First%rangeBlocks
		for ; run.Count > 0; id, skip = id+1, 0 {
			blocks := layout.Range{First: run.First, Count: min(run.Count, rangeBlocks-skip)}
			home, row := l.Home(id)
			first, turn := l.Turn(id, home)
			if p.holders = c.holders(p.holders[:0], home, row, first); len(p.holders) == 0 {
				p.Lost = ranges.Append(p.Lost, blocks)
			} else {
				p.add(c.choose(p.holders, reader, turn+shift), id, blocks, dest)
			}
			run.First += blocks.Count
			run.Count -= blocks.Count
			dest += blocks.Count
		}
	}
}

// add appends a get, or extends the last one if both ends are contiguous.
func (p *Plan) add(from Copy, id uint64, blocks layout.Range, dest uint64) {
	if n := len(p.Gets); n > 0 {
		last := &p.Gets[n-1]
		if last.Blocks.End() == blocks.First && last.Dest+last.Blocks.Count == dest && last.plus(id-last.Range) == from {
			last.Blocks.Count += blocks.Count
			return
		}
	}
	p.Gets = append(p.Gets, Get{Copy: from, Range: id, Blocks: blocks, Dest: dest})
}

// choose picks the holder to read from. It overwrites holders.
func (c *Copies) choose(holders []Copy, reader int, turn uint64) Copy {
	if reader >= 0 {
		node, near := c.layout.Node(reader), 0
		for _, h := range holders {
			if h.Rank == reader {
				return h
			}
			if c.layout.Node(h.Rank) == node {
				holders[near] = h
				near++
			}
		}
		if near > 0 {
			return holders[turn%uint64(near)]
		}
	}
	if !c.equalLinks {
		if h, ok := c.chooseByRate(holders, turn); ok {
			return h
		}
	}
	return holders[turn%uint64(len(holders))]
}

// chooseByRate picks a holder with a frequency in proportion to its link's
// rate. It declines if the rates are equal, since taking turns is then exact.
func (c *Copies) chooseByRate(holders []Copy, turn uint64) (Copy, bool) {
	total, equal := 0.0, true
	for _, h := range holders {
		total += c.layout.Rate(h.Rank)
		equal = equal && c.layout.Rate(h.Rank) == c.layout.Rate(holders[0].Rank)
	}
	if equal {
		return Copy{}, false
	}
	// Consecutive multiples of the golden ratio fill the unit interval more
	// evenly than those of any other number.
	const golden = 0x9e3779b97f4a7c15
	point := float64(turn*golden>>11) / (1 << 53) * total
	last := len(holders) - 1
	for _, h := range holders[:last] {
		if point -= c.layout.Rate(h.Rank); point < 0 {
			return h, true
		}
	}
	return holders[last], true
}
