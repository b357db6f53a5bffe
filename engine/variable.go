package engine

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/phase"
)

// Sizes returns the bytes of each of the given blocks, in the order asked. It
// is not collective. With [VariableSize] it reads them one-sidedly; a block
// whose size is lost counts as empty, here and in Load, and is listed in a
// [*LostError] that comes with the other sizes.
func (s *Store) Sizes(ctx context.Context, ranges ...Range) ([]int, error) {
	phase.Begin(phase.Load)
	defer phase.End(phase.Load)
	s.g.mu.Lock()
	defer s.g.mu.Unlock()
	v, blocks, err := s.request(ranges)
	if err != nil {
		return nil, err
	}
	if v.BlockSize != VariableSize {
		return slices.Repeat([]int{v.BlockSize}, int(blocks)), nil
	}
	x, err := s.readIndex(ctx, v, ranges)
	if err != nil {
		return nil, err
	}
	sizes := make([]int, 0, blocks)
	var lost LostError
	x.each(ranges, &lost, func(_ uint64, payload Range) { sizes = append(sizes, int(payload.Count)) })
	return sizes, lost.orNil()
}

// An index holds, for each run of a request, where its blocks start and where
// the last one ends.
type index struct {
	entries []byte
	payload uint64    // where the blocks start in the stream
	lost    LostError // in stream bytes
}

func (s *Store) readIndex(ctx context.Context, v *version, ranges []Range) (index, error) {
	l := &s.g.loader
	l.spans = l.spans[:0]
	var bytes uint64
	for _, r := range ranges {
		if r.Count > 0 {
			l.spans = append(l.spans, Range{First: r.First * indexBytes, Count: (r.Count + 1) * indexBytes})
			bytes += (r.Count + 1) * indexBytes
		}
	}
	l.index = slices.Grow(l.index[:0], int(bytes))[:bytes]
	x := index{entries: l.index, payload: payloadOffset(v.Blocks)}
	if err := x.lost.absorb(s.fetch(ctx, v, x.entries, l.spans)); err != nil {
		return x, err
	}
	// Without checksums a damaged index could send the gets anywhere.
	var (
		err     error
		ignored LostError
	)
	x.each(ranges, &ignored, func(block uint64, payload Range) {
		if err == nil && (payload.First > v.StreamBytes || payload.Count > v.StreamBytes-payload.First) {
			err = fmt.Errorf("the index entry of block %d is corrupt", block)
		}
	})
	return x, err
}

// absorb takes over err if it is a loss, and otherwise returns it.
func (e *LostError) absorb(err error) error {
	if loss, isLoss := errors.AsType[*LostError](err); isLoss {
		*e = *loss
		return nil
	}
	return err
}

// blame lists block in e if any of the stream bytes that it needs are in lost.
func (e *LostError) blame(block uint64, needs Range, lost *LostError) bool {
	if !overlaps(lost.Ranges, needs) {
		return false
	}
	e.Ranges = append(e.Ranges, Range{First: block, Count: 1})
	if overlaps(lost.Corrupt, needs) {
		e.Corrupt = append(e.Corrupt, Range{First: block, Count: 1})
	}
	return true
}

// each calls do with every block of the request and its stream bytes, which
// are none for a block that it lists in lost.
func (x *index) each(ranges []Range, lost *LostError, do func(block uint64, payload Range)) {
	entries := x.entries
	for _, r := range ranges {
		for block := r.First; block < r.End(); block++ {
			start, end := binary.LittleEndian.Uint64(entries), binary.LittleEndian.Uint64(entries[indexBytes:])
			entries = entries[indexBytes:]
			if len(x.lost.Ranges) > 0 && lost.blame(block, Range{First: block * indexBytes, Count: 2 * indexBytes}, &x.lost) {
				start, end = 0, 0
			}
			do(block, Range{First: x.payload + start, Count: end - start})
		}
		if r.Count > 0 {
			entries = entries[indexBytes:]
		}
	}
}

// loadVariable takes two rounds of gets: the index, then the blocks.
func (s *Store) loadVariable(ctx context.Context, v *version, ranges []Range, room func(uint64) ([]byte, error)) error {
	x, err := s.readIndex(ctx, v, ranges)
	if err != nil {
		return err
	}
	var (
		l          = &s.g.loader
		bytes      uint64
		lost, gone LostError
	)
	l.spans = l.spans[:0]
	x.each(ranges, &lost, func(_ uint64, payload Range) {
		if last := len(l.spans) - 1; last >= 0 && l.spans[last].End() == payload.First {
			l.spans[last].Count += payload.Count
		} else {
			l.spans = append(l.spans, payload)
		}
		bytes += payload.Count
	})
	buf, err := room(bytes)
	if err != nil {
		return err
	}
	if err := gone.absorb(s.fetch(ctx, v, buf, l.spans)); err != nil {
		return err
	}
	if len(gone.Ranges) > 0 {
		x.each(ranges, &lost, func(block uint64, payload Range) {
			if lost.blame(block, payload, &gone) {
				clear(buf[:payload.Count])
			}
			buf = buf[payload.Count:]
		})
	}
	return lost.orNil()
}
