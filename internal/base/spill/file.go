package spill

import (
	"context"
	"errors"
	"io"
	"os"
	"path/filepath"
	"sync"
	"syscall"
)

// batchChunks is the most that one system call reads.
const batchChunks = 64

var batches = sync.Pool{New: func() any { return new([batchChunks * frameBytes]byte) }}

// file is an open part or manifest whose header and size have been checked.
// Apart from a context's, all its errors are *FileError.
type file struct {
	header
	headerSum uint64
	path      string
	handle    *os.File
}

// openFile opens a part, or manifestPart, of the spill at path, and checks that
// it is that very file of the version with v's Number and ID.
func openFile(path string, v Version, part int) (*file, error) {
	f := &file{path: filepath.Join(path, fileName(part))}
	var err error
	// O_NONBLOCK: a named pipe in a file's place must not hang the reader.
	if f.handle, err = os.OpenFile(f.path, os.O_RDONLY|syscall.O_NONBLOCK, 0); err != nil {
		return nil, fileError(f.path, err)
	}
	if err := f.readHeader(v, part); err != nil {
		f.close()
		return nil, fileError(f.path, err)
	}
	return f, nil
}

func fileName(part int) string {
	if part == manifestPart {
		return manifestName
	}
	return partName(part)
}

func (f *file) readHeader(v Version, part int) error {
	info, err := f.handle.Stat()
	switch {
	case err != nil:
		return err
	case !info.Mode().IsRegular():
		return corruptf("not a regular file")
	case info.Size() < headerBytes:
		return corruptf("truncated to %d bytes", info.Size())
	}
	var raw [headerBytes]byte
	if _, err := f.handle.ReadAt(raw[:], 0); err != nil {
		return err
	}
	if f.header, err = decodeHeader(raw[:]); err != nil {
		return err
	}
	f.headerSum = f.sum()
	switch size := uint64(info.Size()); {
	case f.Number != v.Number || f.ID != v.ID || f.part != part:
		return corruptf("misplaced: it is %s/%s", spillName(f.Version), fileName(f.part))
	case size < f.fileBytes():
		return corruptf("truncated to %d of %d bytes", size, f.fileBytes())
	case size > f.fileBytes():
		return corruptf("%d bytes long, want %d", size, f.fileBytes())
	}
	return nil
}

// close has no error to report: the file was only read.
func (f *file) close() { _ = f.handle.Close() }

func (f *file) corruptf(format string, args ...any) error {
	return fileError(f.path, corruptf(format, args...))
}

// visit verifies chunks [first, end) and passes each good one to use, in order.
func (f *file) visit(ctx context.Context, first, end uint64, use func(data []byte)) error {
	batch := batches.Get().(*[batchChunks * frameBytes]byte)
	defer batches.Put(batch)
	for chunk := first; chunk < end; {
		if err := ctx.Err(); err != nil {
			return err
		}
		at := headerBytes + chunk*frameBytes
		frames := batch[:min(min(end-chunk, batchChunks)*frameBytes, f.fileBytes()-at)]
		if _, err := f.handle.ReadAt(frames, int64(at)); errors.Is(err, io.EOF) {
			return f.corruptf("truncated while open")
		} else if err != nil {
			return fileError(f.path, err)
		}
		for ; len(frames) > 0; chunk++ {
			n := min(len(frames), frameBytes) - sumBytes
			if chunkSum(frames[:n], f.headerSum, chunk) != le.Uint64(frames[n:]) {
				return f.corruptf("the chunk at byte %d fails its checksum", headerBytes+chunk*frameBytes)
			}
			use(frames[:n])
			frames = frames[n+sumBytes:]
		}
	}
	return nil
}

// readAt fills p from the body. Only verified bytes ever reach p.
func (f *file) readAt(p []byte, offset uint64) error {
	n := uint64(len(p))
	if offset > f.bodyBytes() || n > f.bodyBytes()-offset {
		return f.corruptf("has no bytes %d to %d in a body of %d", offset, offset+n, f.bodyBytes())
	}
	if n == 0 {
		return nil
	}
	skip := offset % chunkBytes
	return f.visit(context.Background(), offset/chunkBytes, (offset+n-1)/chunkBytes+1, func(data []byte) {
		p = p[copy(p, data[skip:]):]
		skip = 0
	})
}

// verify checks the share-th of `of` shares of the body.
func (f *file) verify(ctx context.Context, share, of int) error {
	first, end := shareOf(f.chunks(), share, of)
	return f.visit(ctx, first, end, func([]byte) {})
}

// shareOf splits [0, n) evenly.
func shareOf(n uint64, share, of int) (first, end uint64) {
	each, extra := n/uint64(of), n%uint64(of)
	start := func(i uint64) uint64 { return i*each + min(i, extra) }
	return start(uint64(share)), start(uint64(share) + 1)
}

// bodyWriter cuts a body into checksummed chunks. It holds one chunk at a time
// and stops at the first error, which finish returns.
type bodyWriter struct {
	ctx       context.Context
	out       io.Writer
	headerSum uint64
	chunk     uint64
	pending   []byte
	err       error
}

func newBodyWriter(ctx context.Context, out io.Writer, h header) *bodyWriter {
	_, err := out.Write(h.encode())
	return &bodyWriter{ctx: ctx, out: out, headerSum: h.sum(), pending: make([]byte, 0, frameBytes), err: err}
}

func (w *bodyWriter) write(p []byte) {
	for len(p) > 0 && w.err == nil {
		n := min(len(p), chunkBytes-len(w.pending))
		w.pending, p = append(w.pending, p[:n]...), p[n:]
		if len(w.pending) == chunkBytes {
			w.flush()
		}
	}
}

func (w *bodyWriter) flush() {
	if w.err = w.ctx.Err(); w.err != nil || len(w.pending) == 0 {
		return
	}
	_, w.err = w.out.Write(le.AppendUint64(w.pending, chunkSum(w.pending, w.headerSum, w.chunk)))
	w.pending = w.pending[:0]
	w.chunk++
}

func (w *bodyWriter) finish() error {
	if w.err == nil {
		w.flush()
	}
	return w.err
}
