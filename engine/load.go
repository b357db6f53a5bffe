package engine

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/rmastore/rmastore/internal/base/phase"
)

// Load reads the given blocks into the start of buf, end to end and in the
// order asked. It is not collective, and allocates nothing in a steady state.
// A copy that is dead, silent or corrupt falls over to the next, and then to
// the spill.
//
// If some blocks have no good copy, the error is a [*LostError], their places
// in buf are zero, and all the others are loaded. A request that is refused
// leaves buf untouched. After any other error its contents mean nothing.
func (s *Store) Load(ctx context.Context, buf []byte, ranges ...Range) error {
	return s.load(ctx, ranges, func(bytes uint64) ([]byte, error) {
		if uint64(len(buf)) < bytes {
			return nil, fmt.Errorf("%w: the blocks take %d bytes, and it has %d", ErrShortBuffer, bytes, len(buf))
		}
		return buf[:bytes], nil
	})
}

// load reads ranges into the buffer that room returns for their size.
func (s *Store) load(ctx context.Context, ranges []Range, room func(bytes uint64) ([]byte, error)) error {
	phase.Begin(phase.Load)
	defer phase.End(phase.Load)
	s.g.mu.Lock()
	defer s.g.mu.Unlock()
	v, blocks, err := s.request(ranges)
	if err != nil {
		return err
	}
	if v.BlockSize == VariableSize {
		return s.loadVariable(ctx, v, ranges, room)
	}
	buf, err := room(blocks * v.unit)
	if err != nil {
		return err
	}
	return s.fetch(ctx, v, buf, ranges)
}

// request returns the version to read, and how many blocks ranges has.
func (s *Store) request(ranges []Range) (*version, uint64, error) {
	v, err := s.current()
	if err != nil {
		return nil, 0, err
	}
	blocks, err := v.countBlocks(ranges)
	return v, blocks, err
}

func (v *version) countBlocks(ranges []Range) (blocks uint64, err error) {
	for _, r := range ranges {
		if r.First > v.Blocks || r.Count > v.Blocks-r.First {
			return 0, fmt.Errorf("%w: asked for %d from block %d, and version %d has %d", ErrOutOfRange, r.Count, r.First, v.Number, v.Blocks)
		}
		if blocks += r.Count; blocks > maxStreamBytes/max(v.unit, indexBytes) {
			return 0, invalidf("the request is larger than any memory")
		}
	}
	return blocks, nil
}

// streamBytes is about how much Stream holds at a time.
const streamBytes = 4 << 20

// Stream writes the given blocks to w, end to end, holding about 4 MiB at a
// time, or one block if that is more. It is not collective, and w may call the
// store. All the bytes are of one version: if that is displaced meanwhile, the
// error is [ErrVersionGone].
//
// Writing stops short of blocks that have no good copy. The [*LostError] lists
// all such blocks of the request.
func (s *Store) Stream(ctx context.Context, w io.Writer, ranges ...Range) error {
	s.g.mu.Lock()
	v, _, err := s.request(ranges)
	s.g.mu.Unlock()
	if err != nil {
		return err
	}
	var (
		pinned = s.At(v.Number)
		buf    []byte
		lost   LostError
	)
	for _, r := range ranges {
		for r.Count > 0 {
			var n uint64
			n, buf, err = pinned.loadSome(ctx, v, r, buf[:0])
			if part, isLoss := errors.AsType[*LostError](err); isLoss {
				lost.add(part)
			} else if err != nil {
				return err
			}
			if lost.Ranges == nil {
				if _, err := w.Write(buf); err != nil {
					return err
				}
			}
			r.First, r.Count = r.First+n, r.Count-n
		}
	}
	return lost.orNil()
}

// loadSome loads as many of r's first blocks as suit one step of a stream.
func (s *Store) loadSome(ctx context.Context, v *version, r Range, buf []byte) (uint64, []byte, error) {
	if v.BlockSize != VariableSize {
		r.Count = min(r.Count, max(streamBytes/v.unit, 1))
	} else {
		const lookAhead = 16 << 10
		sizes, err := s.Sizes(ctx, Range{First: r.First, Count: min(r.Count, lookAhead)})
		if sizes == nil {
			return 0, buf, err
		}
		r.Count = 1
		for bytes := sizes[0]; r.Count < uint64(len(sizes)) && bytes+sizes[r.Count] <= streamBytes; r.Count++ {
			bytes += sizes[r.Count]
		}
	}
	buf, err := LoadAppend(ctx, s, buf, r)
	return r.Count, buf, err
}

func (e *LostError) add(more *LostError) {
	e.Ranges, e.Corrupt = append(e.Ranges, more.Ranges...), append(e.Corrupt, more.Corrupt...)
}

// orNil returns e, tidied, or nil if it lists nothing.
func (e *LostError) orNil() error {
	if len(e.Ranges) == 0 {
		return nil
	}
	return &LostError{Ranges: merged(e.Ranges), Corrupt: merged(e.Corrupt)}
}
