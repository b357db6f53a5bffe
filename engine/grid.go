package engine

import (
	"math/bits"

	"github.com/rmastore/rmastore/internal/base/fault"
)

// Grid is the shape of a row-major 2-D array that has one block for each
// element. It can be submitted under one decomposition into rectangles and
// loaded under another.
type Grid struct{ Rows, Cols uint64 }

// Rect is the part of a [Grid] that starts at Row and Col.
type Rect struct{ Row, Col, Rows, Cols uint64 }

// Ranges returns the blocks of r. Loading them gives r in row-major order.
func (g Grid) Ranges(r Rect) ([]Range, error) {
	if overflow, _ := bits.Mul64(g.Rows, g.Cols); overflow != 0 {
		return nil, fault.Invalidf("a grid of %d by %d has too many elements", g.Rows, g.Cols)
	}
	if r.Row > g.Rows || r.Rows > g.Rows-r.Row || r.Col > g.Cols || r.Cols > g.Cols-r.Col {
		return nil, fault.Invalidf("rectangle %+v is not inside a grid of %d by %d", r, g.Rows, g.Cols)
	}
	if r.Rows == 0 || r.Cols == 0 {
		return nil, nil
	}
	if r.Cols == g.Cols {
		return []Range{{First: r.Row * g.Cols, Count: r.Rows * g.Cols}}, nil
	}
	ranges := make([]Range, r.Rows)
	for i := range ranges {
		ranges[i] = Range{First: (r.Row+uint64(i))*g.Cols + r.Col, Count: r.Cols}
	}
	return ranges, nil
}

// Tile returns the blocks of rectangle r of g, whose elements are values in
// row-major order, without copying. If they do not fit, the submit fails.
func Tile[T any](g Grid, r Rect, values []T) []Blocks {
	overflow, elements := bits.Mul64(r.Rows, r.Cols)
	if count := uint64(len(values)); overflow != 0 || count < elements || count%max(elements, 1) != 0 || elements == 0 && count > 0 {
		return []Blocks{{err: fault.Invalidf("%d values do not fill a rectangle of %d by %d", count, r.Rows, r.Cols)}}
	}
	ranges, err := g.Ranges(r)
	if err != nil {
		return []Blocks{{err: err}}
	}
	runs := make([]Blocks, len(ranges))
	for i, row := range ranges {
		each := len(values) / len(ranges)
		runs[i] = BlocksOf(row.First, values[i*each:][:each])
	}
	return runs
}
