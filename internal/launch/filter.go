package launch

import (
	"bytes"
	"context"
	"io"
	"sync"
	"time"
)

// outputLock is shared by a job's streams, which may have one writer.
type outputLock struct {
	sync.Mutex
	writes int
	// midLine is set while standard error ends in an unfinished line.
	midLine bool
}

// awaitSilence returns when no write has begun or been in progress for a whole period.
func (l *outputLock) awaitSilence(ctx context.Context, period time.Duration) {
	for seen := -1; ; {
		l.Lock()
		writes := l.writes
		l.Unlock()
		if writes == seen {
			return
		}
		seen = writes
		select {
		case <-ctx.Done():
			return
		case <-time.After(period):
		}
	}
}

// filter is one output stream of the launcher. It takes out the records, sets
// the chatter aside, and passes on all else at once, unfinished lines too.
type filter struct {
	lock    *outputLock
	out     io.Writer
	mark    []byte // recordStart, the job's mark and a space
	record  func(string)
	chatter *chatter // nil passes it on
	litter  []byte   // dropped wherever it stands

	held []byte // what may be the beginning of a record
	err  error  // the first from out
}

// Write never fails: the records must be read even when nobody reads the rest.
func (f *filter) Write(p []byte) (int, error) {
	f.lock.Lock()
	defer f.lock.Unlock()
	f.lock.writes++
	text := p
	if f.litter != nil {
		text = bytes.ReplaceAll(text, f.litter, nil)
	}
	if len(f.held) > 0 {
		text = append(f.held, text...)
	}
	for {
		start := bytes.Index(text, f.mark)
		if start < 0 {
			start = f.partialMark(text)
		}
		f.pass(text[:start])
		record, rest, complete := bytes.Cut(text[start:], []byte("\n"))
		if !complete {
			f.held = bytes.Clone(record)
			return len(p), nil
		}
		f.record(string(bytes.TrimSuffix(record[len(f.mark):], []byte("\r"))))
		text = rest
	}
}

// partialMark returns where text ends in the beginning of the mark, or len(text).
func (f *filter) partialMark(text []byte) int {
	if i := bytes.LastIndexByte(text, f.mark[0]); i >= 0 && bytes.HasPrefix(f.mark, text[i:]) {
		return i
	}
	return len(text)
}

// flush passes on what turned out to be neither a record nor chatter.
func (f *filter) flush() {
	f.lock.Lock()
	defer f.lock.Unlock()
	if !bytes.HasPrefix(f.held, f.mark) {
		f.pass(f.held)
	}
	if f.chatter != nil {
		f.emit(f.chatter.held)
	}
}

func (f *filter) pass(text []byte) {
	if f.chatter != nil {
		text = f.chatter.remove(text)
	}
	f.emit(text)
}

func (f *filter) emit(text []byte) {
	if len(text) > 0 && f.out != nil && f.err == nil {
		_, f.err = f.out.Write(text)
		if f.chatter != nil {
			f.lock.midLine = text[len(text)-1] != '\n'
		}
	}
}
