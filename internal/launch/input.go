package launch

import (
	"errors"
	"fmt"
	"io"
	"os"
	"sync"

	"golang.org/x/term"
)

// maxReplayBytes bounds the input from a pipe that is kept for a restart.
const maxReplayBytes = 64 << 20

// input gives each attempt the job's standard input from its beginning.
type input struct {
	source io.Reader
	replay bool
	start  int64 // where a regular file stood at first, or -1

	reading sync.Mutex // held while source is read, which may be for ever
	mu      sync.Mutex
	kept    []byte
	dropped int // bytes read before those kept
}

func newInput(source io.Reader, replay bool) *input {
	in := &input{source: source, replay: replay, start: -1}
	if file, ok := source.(*os.File); ok {
		if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
			in.start, _ = file.Seek(0, io.SeekCurrent)
		}
	}
	return in
}

func (in *input) terminal() bool {
	file, ok := in.source.(*os.File)
	return ok && term.IsTerminal(int(file.Fd()))
}

// open returns the launcher's standard input, which is nil for none, and what
// to call when the launcher has ended.
func (in *input) open() (stdin io.Reader, done func(), err error) {
	file, isFile := in.source.(*os.File)
	switch {
	case in.start >= 0:
		_, err := file.Seek(in.start, io.SeekStart)
		return file, func() {}, err
	case in.source == nil || in.terminal() || isFile && !in.replay:
		return in.source, func() {}, nil
	}
	if _, ok := in.after(0); !ok {
		return nil, nil, fmt.Errorf("more than %d MiB of standard input came through a pipe, and cannot be read again: redirect it from a file", maxReplayBytes>>20)
	}
	reader, writer, err := os.Pipe()
	if err != nil {
		return nil, nil, err
	}
	go func() {
		in.feed(writer)
		_ = writer.Close()
	}()
	return reader, func() { _ = errors.Join(writer.Close(), reader.Close()) }, nil
}

// after returns what has been read beyond an offset, unless some of that is no longer kept.
func (in *input) after(offset int) ([]byte, bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	if offset < in.dropped {
		return nil, false
	}
	return in.kept[offset-in.dropped:], true
}

func (in *input) feed(to io.Writer) {
	for offset := 0; ; {
		next, ok := in.after(offset)
		if !ok || len(next) == 0 && !in.readBeyond(offset) {
			return
		}
		if _, err := to.Write(next); err != nil {
			return
		}
		offset += len(next)
	}
}

// readBeyond reports whether there is more input than offset bytes. The feeder of
// an attempt that is over may be here first, and what it reads is kept for the next.
func (in *input) readBeyond(offset int) bool {
	in.reading.Lock()
	defer in.reading.Unlock()
	if next, _ := in.after(offset); len(next) > 0 {
		return true
	}
	buffer := make([]byte, 32<<10)
	n, _ := io.ReadAtLeast(in.source, buffer, 1) // an error ends the input
	in.mu.Lock()
	defer in.mu.Unlock()
	if !in.replay || in.dropped+len(in.kept)+n > maxReplayBytes {
		in.kept, in.dropped = nil, in.dropped+len(in.kept)
	}
	in.kept = append(in.kept, buffer[:n]...)
	return n > 0
}
