package checkpoint

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"math/bits"
	"slices"
	"unsafe"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/plain"
)

// Region is memory to save and restore. It is private to its rank, unless it is
// made [Region.Shared] or a [Region.Part]. An empty region is the same as none.
type Region struct {
	data   []byte
	locate func() []byte   // if the memory moves
	resize func(bytes int) // if it can change size
	width  uint64          // of an element
	offset uint64          // of a part, in bytes
	class  class
	err    error
}

// Bytes is memory that stays where it is until it is protected again.
func Bytes(data []byte) Region { return Region{data: data, width: 1} }

// Value is one variable. T must be free of pointers.
func Value[T any](value *T) Region {
	if value == nil {
		return Region{err: errNil}
	}
	data, err := plain.Bytes(unsafe.Slice(value, 1))
	return Region{data: data, width: uint64(len(data)), err: err}
}

// Slice is whatever a slice variable holds at each step. A restore gives it the
// length that was saved, unless it is a part. T must be free of pointers.
func Slice[T any](values *[]T) Region {
	if values == nil {
		return Region{err: errNil}
	}
	var zero T
	width := int(unsafe.Sizeof(zero))
	r := Movable(
		func() []byte {
			return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(*values))), len(*values)*width)
		},
		// Spare capacity may be another region's, so a slice that grows moves.
		func(bytes int) {
			if count := bytes / max(width, 1); count > len(*values) {
				*values = make([]T, count)
			} else {
				*values = (*values)[:count]
			}
		})
	_, r.err = plain.Bytes(*values)
	r.width = uint64(width)
	return r
}

// Movable is the memory that locate returns at each step. Unless the region is a
// part, a restore calls resize, which may be nil, if another size was saved.
func Movable(locate func() []byte, resize func(bytes int)) Region {
	if locate == nil {
		return Region{err: errNil}
	}
	return Region{locate: locate, resize: resize, width: 1}
}

var errNil = errors.New("it is nil")

// Shared marks a value that is equal on all ranks. Rank 0's is saved.
func (r Region) Shared() Region { return r.as(shared) }

// Part marks this rank's part of a global array, which starts at the given index:
// in elements for a [Slice] or a [Value], and otherwise in bytes. The parts must
// cover the array exactly once. With only parts and shared values, a job may go
// on with any number of ranks.
func (r Region) Part(first int) Region {
	high, offset := bits.Mul64(uint64(first), r.width)
	if first < 0 || high > 0 || offset > maxBytes {
		r.err = fmt.Errorf("a part cannot start at %d", first)
	}
	r.offset = offset
	return r.as(part)
}

// Static marks memory whose contents never change, such as input. It is saved
// once, and again only if the set of static regions or their sizes change.
func (r Region) Static() Region {
	r.class |= static
	return r
}

func (r Region) as(kind class) Region {
	if r.class.kind() != private && r.class.kind() != kind {
		r.err = errors.New("it cannot be both shared and a part")
	}
	r.class = r.class&static | kind
	return r
}

// A region is a [Region] or a stream that the program has named.
type region struct {
	Region
	name   string
	writer *StreamWriter // of a stream; nil until the program writes it
}

// memory returns where the region is now.
func (r *region) memory() []byte {
	switch {
	case r.locate != nil:
		return r.locate()
	case r.writer != nil:
		return r.writer.data
	}
	return r.data
}

// regions is a set that is mostly read in order of name.
type regions struct {
	byName map[string]*region
	sorted []*region // nil when out of date
}

func (s *regions) inOrder() []*region {
	if s.sorted == nil {
		s.sorted = slices.SortedFunc(maps.Values(s.byName), func(a, b *region) int { return cmp.Compare(a.name, b.name) })
	}
	return s.sorted
}

// Protect names a region, in place of any other of that name. It does not
// communicate. Ranks may have different private regions, in any order. A mistake
// here fails the restore or the next save, on all ranks.
func (c *Checkpoint) Protect(name string, r Region) {
	if r.err != nil {
		c.mistake = cmp.Or(c.mistake, fault.Invalidf("region %q: %v", name, r.err))
		return
	}
	c.name(name, r.class).Region = r
}

// name returns the region of that name, which it makes if there is none.
func (c *Checkpoint) name(name string, class class) *region {
	r := c.regions.byName[name]
	if r != nil && (r.class == stream) != (class == stream) {
		c.mistake = cmp.Or(c.mistake, fault.Invalidf("%q names both a region and a stream", name))
		r = nil
	}
	if r == nil {
		if c.regions.byName == nil {
			c.regions.byName = map[string]*region{}
		}
		r = &region{Region: Region{class: class}, name: name}
		c.regions.byName[name], c.regions.sorted = r, nil
	}
	return r
}

// Unprotect forgets a region or a stream, if there is one of that name.
func (c *Checkpoint) Unprotect(name string) {
	delete(c.regions.byName, name)
	c.regions.sorted = nil
}
