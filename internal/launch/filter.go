package launch

import (
	"bytes"
	"io"
	"regexp"
	"sync"
)

// chatter matches the lines that Open MPI prints about any rank that dies or
// leaves without MPI_Finalize, which a job that survives deaths expects.
var chatter = regexp.MustCompile(`^\[[^\] ]+\] ?(?:` +
	`PMIX ERROR: \S+ in file \S*(?:pmix_event_notification|pmix_server|pmix_iof|ptl_base_\w+)\.c at line \d+` +
	`|.*mca_btl_tcp_\w+: .*(?:Connection reset by peer|Broken pipe).*` +
	`)\n$`)

// filter is one output stream of the launcher. It takes out the records, sets
// the chatter aside, and passes on all else at once, unfinished lines too.
type filter struct {
	mu       *sync.Mutex // shared by a job's streams, which may have one writer
	out      io.Writer
	mark     []byte // recordStart, the job's mark and a space
	record   func(string)
	aside    *bytes.Buffer // for chatter; nil passes it on
	stripNUL bool

	held []byte // what may be the beginning of a record
	err  error  // the first from out
}

// maxAsideBytes bounds the chatter kept to explain a failure.
const maxAsideBytes = 16 << 10

// Write never fails: the records must be read even when nobody reads the rest.
func (f *filter) Write(p []byte) (int, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	text := p
	if f.stripNUL {
		text = bytes.ReplaceAll(text, []byte{0}, nil)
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

// flush passes on what turned out not to be a record.
func (f *filter) flush() {
	if !bytes.HasPrefix(f.held, f.mark) {
		f.pass(f.held)
	}
	f.held = nil
}

func (f *filter) pass(text []byte) {
	if f.aside != nil {
		var kept []byte
		for line := range bytes.Lines(text) {
			if !chatter.Match(line) {
				kept = append(kept, line...)
			} else if f.aside.Len() < maxAsideBytes {
				f.aside.Write(line)
			}
		}
		text = kept
	}
	if len(text) > 0 && f.out != nil && f.err == nil {
		_, f.err = f.out.Write(text)
	}
}
