package drill

import (
	"fmt"
	"io"
)

const (
	// progressFromBytes is the smallest file that takes long enough to show progress.
	progressFromBytes = 16 << 20
	// maxStepRunes keeps the line from wrapping, after which it could not be redrawn.
	maxStepRunes = 70
	eraseLine    = "\r\x1b[K"
)

// progress is one line on a terminal that says what the drill is doing. The
// zero value shows nothing.
type progress struct {
	terminal    io.Writer
	what        string
	done, total uint64
}

// step starts a step of total bytes, or 0 if its progress cannot be told.
func (p *progress) step(what string, total uint64) {
	p.what, p.done, p.total = what, 0, total
	p.draw()
}

func (p *progress) advance(bytes uint64) {
	before := p.percent()
	if p.done += bytes; p.percent() != before {
		p.draw()
	}
}

func (p *progress) percent() uint64 { return 100 * p.done / max(p.total, 1) }

func (p *progress) draw() {
	switch {
	case p.terminal == nil:
	case p.total == 0:
		fmt.Fprintf(p.terminal, "%s%.*s ...", eraseLine, maxStepRunes, p.what)
	default:
		fmt.Fprintf(p.terminal, "%s%.*s: %d%%", eraseLine, maxStepRunes, p.what, p.percent())
	}
}

func (p *progress) clear() {
	if p.terminal != nil {
		fmt.Fprint(p.terminal, eraseLine)
	}
}
