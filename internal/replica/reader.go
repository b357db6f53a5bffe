package replica

import (
	"context"
	"io"
	"slices"
)

// A Reader reads one version at one site. No other rank takes part.
type Reader struct {
	Site    *Site
	Version *Version
	// SpillDir is where to look for bytes that have no good copy, or "".
	SpillDir string
}

// Room returns the buffer for a load, given its size.
type Room func(bytes uint64) ([]byte, error)

// Load reads the blocks end to end. Those that have no good copy are zero, and
// are listed in a [*LostError].
func (r Reader) Load(ctx context.Context, request []Range, room Room) error {
	blocks, err := r.Version.CountBlocks(request)
	if err != nil {
		return err
	}
	if r.Version.BlockSize == VariableSize {
		return r.loadVariable(ctx, request, room)
	}
	buf, err := room(blocks * r.Version.unit)
	if err != nil {
		return err
	}
	return r.fetch(ctx, buf, request)
}

// Sizes returns the bytes of each block. One whose size is lost counts as
// empty, and is listed in a [*LostError] that comes with the other sizes.
func (r Reader) Sizes(ctx context.Context, request []Range) ([]int, error) {
	blocks, err := r.Version.CountBlocks(request)
	if err != nil {
		return nil, err
	}
	if r.Version.BlockSize != VariableSize {
		return slices.Repeat([]int{r.Version.BlockSize}, int(blocks)), nil
	}
	x, err := r.readIndex(ctx, request)
	if err != nil {
		return nil, err
	}
	sizes := make([]int, 0, blocks)
	var lost LostError
	x.each(request, &lost, func(_ uint64, payload Range) { sizes = append(sizes, int(payload.Count)) })
	return sizes, lost.orNil()
}

// streamBytes is about how much Stream holds at a time.
const streamBytes = 4 << 20

// A Turn runs one step of a stream, with the site to itself.
type Turn func(step func(Reader) error) error

// Stream writes the blocks to w, which it calls between turns. Writing stops
// short of blocks that have no good copy; the [*LostError] lists them all.
func Stream(ctx context.Context, w io.Writer, request []Range, turn Turn) error {
	var (
		buf  []byte
		lost LostError
	)
	room := func(bytes uint64) ([]byte, error) {
		buf = slices.Grow(buf[:0], int(bytes))[:bytes]
		return buf, nil
	}
	for _, run := range request {
		for run.Count > 0 {
			some := run
			err := turn(func(r Reader) (err error) {
				if some.Count, err = r.stride(ctx, run); err != nil {
					return err
				}
				return r.Load(ctx, []Range{some}, room)
			})
			if err := lost.absorb(err); err != nil {
				return err
			}
			if lost.Ranges == nil {
				if _, err := w.Write(buf); err != nil {
					return err
				}
			}
			run.First, run.Count = some.End(), run.Count-some.Count
		}
	}
	return lost.orNil()
}

// stride is how many of a run's first blocks suit one step of a stream.
func (r Reader) stride(ctx context.Context, run Range) (uint64, error) {
	if r.Version.BlockSize != VariableSize {
		return min(run.Count, max(streamBytes/r.Version.unit, 1)), nil
	}
	const lookAhead = 16 << 10
	sizes, err := r.Sizes(ctx, []Range{{First: run.First, Count: min(run.Count, lookAhead)}})
	if sizes == nil {
		return 0, err
	}
	count := 1
	for bytes := sizes[0]; count < len(sizes) && bytes+sizes[count] <= streamBytes; count++ {
		bytes += sizes[count]
	}
	return uint64(count), nil
}
