package engine

import (
	"context"
	"fmt"
	"slices"
	"unsafe"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/plain"
	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/layout"
)

// Range is a run of consecutive blocks.
type Range = layout.Range

// Blocks is a run of consecutive blocks that one rank submits.
type Blocks struct {
	// First is the id of the first block.
	First uint64
	// Data is the blocks, end to end.
	Data []byte
	// Sizes gives each block's bytes in a store of [VariableSize], and is nil
	// in any other.
	Sizes []int
	// ShortLast allows Data to end inside a block, as a file may, if that block
	// is the version's last. It loads padded with zeros.
	ShortLast bool

	partial bool
	changed []Range
	err     error // from a helper, reported on all ranks by the submit
}

// Changed returns b marked as equal to the version before, outside the given
// block ranges. A submit then sends only the placement ranges that they touch.
// The store takes the caller's word: other differences may or may not be stored.
//
// Data must still be whole, since all of it is sent after a death or a change
// of size. Blocks of [VariableSize] ignore the mark; use [Config.DetectChanges].
func (b Blocks) Changed(ranges ...Range) Blocks {
	b.partial, b.changed = true, append(slices.Clip(b.changed), ranges...)
	return b
}

// BlocksOf returns the blocks made of values' own memory, without copying. A
// block is usually one value or a fixed number of them. If T holds pointers,
// the submit fails.
func BlocksOf[T any](first uint64, values []T) Blocks {
	data, err := plain.Bytes(values)
	if err != nil {
		err = fault.Invalidf("%v", err)
	}
	return Blocks{First: first, Data: data, err: err}
}

// Refusal is what a rank submits when it has no data to give because of an
// error of its own, such as an unreadable file. The submit then fails on every
// rank, with an [ErrInvalid] that wraps that error, and none is left waiting.
func Refusal(why error) Blocks { return Blocks{err: fmt.Errorf("%w: %w", ErrInvalid, why)} }

// LoadAppend is [Store.Load] for typed values: it loads the blocks straight
// onto the end of values, which grows if it must, and returns the longer
// slice. After any error it returns values as they were.
func LoadAppend[T any](ctx context.Context, s *Store, values []T, ranges ...Range) ([]T, error) {
	if _, err := plain.Bytes(values); err != nil {
		return values, fault.Invalidf("%v", err)
	}
	var zero T
	width, longer := uint64(unsafe.Sizeof(zero)), values
	err := s.load(ctx, ranges, func(bytes uint64) ([]byte, error) {
		if width == 0 || bytes%width != 0 {
			return nil, fault.Invalidf("the %d bytes asked for are not a whole number of %T values", bytes, zero)
		}
		count := int(bytes / width)
		longer = slices.Grow(values, count)[:len(values)+count]
		return plain.Bytes(longer[len(values):])
	})
	if err != nil {
		return values, err
	}
	return longer, nil
}

// replicaBlocks does not copy, since a tile may have a million rows. A test
// checks that the two types have the same fields.
func replicaBlocks(blocks []Blocks) []replica.Blocks { return sameList[replica.Blocks](blocks) }
