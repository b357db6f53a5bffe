package spill

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/atomicfile"
)

// WritePart durably writes one of v's parts, creating dir if need be. The
// extents must ascend without overlap, and there may be none. Their data is read
// in place, through a buffer of fixed size, and must not change until WritePart
// returns. On failure no temporary file is left.
func WritePart(ctx context.Context, dir string, v Version, part int, extents []Extent) error {
	if err := writePart(ctx, dir, v, part, extents); err != nil {
		return fmt.Errorf("spill version %d: %w", v.Number, err)
	}
	return nil
}

func writePart(ctx context.Context, dir string, v Version, part int, extents []Extent) error {
	if err := errors.Join(v.validate(), ctx.Err()); err != nil {
		return err
	}
	if part < 0 || part >= v.Parts {
		return fmt.Errorf("no part %d among %d", part, v.Parts)
	}
	spans, err := spansOf(extents, v.Bytes)
	if err != nil {
		return err
	}
	h := header{Version: v, part: part, extents: uint64(len(spans))}
	index := make([]byte, 0, len(spans)*spanBytes)
	for _, s := range spans {
		index = le.AppendUint64(le.AppendUint64(index, s.offset), s.length)
		h.dataBytes += s.length
	}
	h.indexSum = xxh3.Hash(index)

	path := spillPath(dir, v)
	if err := makeDir(path); err != nil {
		return err
	}
	return atomicfile.Write(filepath.Join(path, partName(part)), func(out io.Writer) error {
		body := newBodyWriter(ctx, out, h)
		body.write(index)
		for _, extent := range extents {
			body.write(extent.Data)
		}
		return body.finish()
	})
}

// spansOf checks extents, drops the empty ones and joins those that touch.
func spansOf(extents []Extent, streamBytes uint64) ([]span, error) {
	var spans []span
	var end uint64
	for i, extent := range extents {
		length := uint64(len(extent.Data))
		switch {
		case length == 0:
			continue
		case extent.Offset < end:
			return nil, fmt.Errorf("extent %d starts at byte %d, before the previous one ends at %d", i, extent.Offset, end)
		case extent.Offset > streamBytes || length > streamBytes-extent.Offset:
			return nil, fmt.Errorf("extent %d, %d bytes at %d, passes the stream's end at %d", i, length, extent.Offset, streamBytes)
		case extent.Offset == end && len(spans) > 0:
			spans[len(spans)-1].length += length
		default:
			spans = append(spans, span{extent.Offset, length})
		}
		end = extent.Offset + length
	}
	return spans, nil
}

// makeDir is os.MkdirAll that makes each directory it creates durable.
func makeDir(path string) error {
	parent := filepath.Dir(path)
	err := os.Mkdir(path, 0o777)
	if errors.Is(err, fs.ErrNotExist) && parent != path {
		if err := makeDir(parent); err != nil {
			return err
		}
		err = os.Mkdir(path, 0o777)
	}
	if errors.Is(err, fs.ErrExist) {
		return nil
	}
	if err != nil {
		return err
	}
	return atomicfile.SyncDir(parent)
}

// index reads and checks a part's index. Memory grows only as verified chunks
// arrive, so a huge count in a sparse file allocates nothing.
func (f *file) index() ([]span, error) {
	var raw []byte
	err := f.visit(context.Background(), 0, (f.dataStart()+chunkBytes-1)/chunkBytes, func(data []byte) {
		raw = append(raw, data...)
	})
	if err != nil {
		return nil, err
	}
	if raw = raw[:f.dataStart()]; xxh3.Hash(raw) != f.indexSum {
		return nil, f.corruptf("the index fails its checksum")
	}
	spans := make([]span, f.extents)
	var end, total uint64
	for i := range spans {
		s := span{le.Uint64(raw[i*spanBytes:]), le.Uint64(raw[i*spanBytes+8:])}
		if s.length == 0 || s.offset < end || s.offset > f.Bytes || s.length > f.Bytes-s.offset {
			return nil, f.corruptf("impossible extent of %d bytes at %d", s.length, s.offset)
		}
		spans[i], end, total = s, s.offset+s.length, total+s.length
	}
	if total != f.dataBytes {
		return nil, f.corruptf("the index lists %d bytes, the header %d", total, f.dataBytes)
	}
	return spans, nil
}
