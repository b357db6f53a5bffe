package checkpoint

import (
	"cmp"
	"context"
	"fmt"
	"io"
	"io/fs"
	"slices"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/fault"
)

// StreamWriter collects a stream in memory for the next save.
type StreamWriter struct {
	data   []byte
	step   uint64
	closed bool
}

// CreateStream empties or makes a stream, which is private to this rank. From
// then on the program must write and close it just before each step that saves: see
// [Checkpoint.Due]. A save that finds it older is an error.
func (c *Checkpoint) CreateStream(name string) *StreamWriter {
	r, w := c.name(name, stream), &StreamWriter{step: c.step()}
	if old := r.writer; old != nil {
		w.data, old.data, old.closed = old.data[:0], nil, true
	}
	r.writer = w
	return w
}

// Write appends to the stream.
func (w *StreamWriter) Write(data []byte) (int, error) { return w.WriteAt(data, int64(len(w.data))) }

// WriteAt writes at an offset. What it leaves out reads as zeros.
func (w *StreamWriter) WriteAt(data []byte, offset int64) (int, error) {
	const maxHole = 1 << 32
	switch hole := offset - int64(len(w.data)); {
	case w.closed:
		return 0, fs.ErrClosed
	case offset < 0 || hole > maxHole:
		return 0, fault.Invalidf("a stream of %d bytes cannot be written at %d", len(w.data), offset)
	case hole > 0:
		w.data = append(w.data, make([]byte, hole)...)
	}
	w.data = append(w.data, data[copy(w.data[offset:], data):]...)
	return len(data), nil
}

// Close says that the stream is complete.
func (w *StreamWriter) Close() error {
	w.closed = true
	return nil
}

func (c *Checkpoint) wroteStreams() bool {
	return slices.ContainsFunc(c.regions.inOrder(), func(r *region) bool { return r.writer != nil })
}

// OpenStream returns a stream of the checkpoint that is yet to be restored, or
// false if there is none of that name, as in a first run. Every saved stream must
// be read before the first step. A read that fails also fails that step.
//
// It can also look into a saved region, which must be protected all the same. Of
// a part it reads the whole array.
func (c *Checkpoint) OpenStream(ctx context.Context, name string) (*io.SectionReader, bool) {
	if c.saved == nil {
		return nil, false
	}
	from, found := c.saved.contents[name]
	if !found {
		return nil, false
	}
	if from.class == stream {
		c.name(name, stream)
	}
	return io.NewSectionReader(&reader{ctx: ctx, from: from, saved: c.saved}, 0, int64(from.Count)), true
}

// readAhead is the least that a reader loads at a time.
const readAhead = 256 << 10

// A reader is asked only for bytes that the stream has.
type reader struct {
	ctx    context.Context
	from   content
	saved  *saved
	buffer []byte
	at     uint64 // where buffer starts in the stream
}

func (r *reader) ReadAt(data []byte, offset int64) (int, error) {
	var err error
	switch first, count := uint64(offset), uint64(len(data)); {
	case count >= readAhead:
		err = r.from.store.Load(r.ctx, data, engine.Range{First: r.from.First + first, Count: count})
	case first < r.at || first+count > r.at+uint64(len(r.buffer)):
		r.at = first
		r.buffer, err = engine.LoadAppend(r.ctx, r.from.store, r.buffer[:0], engine.Range{First: r.from.First + first, Count: min(readAhead, r.from.Count-first)})
		fallthrough
	default:
		copy(data, r.buffer[first-r.at:])
	}
	if err != nil {
		err = fmt.Errorf("%v cannot be read: %w", r.from.entry, err)
		r.saved.failure = cmp.Or(r.saved.failure, err)
		return 0, err
	}
	return len(data), nil
}
