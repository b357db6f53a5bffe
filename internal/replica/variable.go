package replica

import (
	"context"
	"encoding/binary"
	"fmt"
	"slices"
)

// An index holds, for each run of a request, where its blocks start and where
// the last one ends.
type index struct {
	entries []byte
	payload uint64    // where the blocks start in the stream
	lost    LostError // in stream bytes
}

func (r Reader) readIndex(ctx context.Context, request []Range) (index, error) {
	l, v := &r.Site.loader, r.Version
	l.spans = l.spans[:0]
	var bytes uint64
	for _, run := range request {
		if run.Count > 0 {
			l.spans = append(l.spans, Range{First: run.First * indexBytes, Count: (run.Count + 1) * indexBytes})
			bytes += (run.Count + 1) * indexBytes
		}
	}
	l.index = slices.Grow(l.index[:0], int(bytes))[:bytes]
	x := index{entries: l.index, payload: payloadOffset(v.Blocks)}
	if err := x.lost.absorb(r.fetch(ctx, x.entries, l.spans)); err != nil {
		return x, err
	}
	// Without checksums a damaged index could send the gets anywhere.
	var (
		err     error
		ignored LostError
	)
	x.each(request, &ignored, func(block uint64, payload Range) {
		if err == nil && (payload.First > v.StreamBytes || payload.Count > v.StreamBytes-payload.First) {
			err = fmt.Errorf("the index entry of block %d is corrupt", block)
		}
	})
	return x, err
}

// each calls do with every block of the request and its stream bytes, which
// are none for a block that it lists in lost.
func (x *index) each(request []Range, lost *LostError, do func(block uint64, payload Range)) {
	entries := x.entries
	for _, run := range request {
		for block := run.First; block < run.End(); block++ {
			start, end := binary.LittleEndian.Uint64(entries), binary.LittleEndian.Uint64(entries[indexBytes:])
			entries = entries[indexBytes:]
			if len(x.lost.Ranges) > 0 && lost.blame(block, Range{First: block * indexBytes, Count: 2 * indexBytes}, &x.lost) {
				start, end = 0, 0
			}
			do(block, Range{First: x.payload + start, Count: end - start})
		}
		if run.Count > 0 {
			entries = entries[indexBytes:]
		}
	}
}

// loadVariable takes two rounds of gets: the index, then the blocks.
func (r Reader) loadVariable(ctx context.Context, request []Range, room Room) error {
	x, err := r.readIndex(ctx, request)
	if err != nil {
		return err
	}
	var (
		l          = &r.Site.loader
		bytes      uint64
		lost, gone LostError
	)
	l.spans = l.spans[:0]
	x.each(request, &lost, func(_ uint64, payload Range) {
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
	if err := gone.absorb(r.fetch(ctx, buf, l.spans)); err != nil {
		return err
	}
	if len(gone.Ranges) > 0 {
		x.each(request, &lost, func(block uint64, payload Range) {
			if lost.blame(block, payload, &gone) {
				clear(buf[:payload.Count])
			}
			buf = buf[payload.Count:]
		})
	}
	return lost.orNil()
}
