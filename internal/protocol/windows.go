package protocol

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// windows is how a site's arena is exposed. Creating a window is the one step
// that a death can turn fatal, so it is done as rarely as can be.
type windows struct {
	site    *replica.Site
	space   uint64 // the smallest arena of any rank
	pins    bool   // some rank has an adapter that pins what it exposes
	threads bool   // some rank lets any goroutine use the network
	timeout time.Duration

	current *exposure
	older   []*exposure
	// stale says that an adapter holds pages that the arena no longer has.
	stale bool
	// stranded says that a window may have been made and never used. Not all ranks
	// need have it, so it cannot be freed.
	stranded bool

	made                  uint64
	freedGets, freedBytes uint64
}

// An exposure is a window over the start of the arena.
type exposure struct {
	replica.Window
	bytes uint64
	comm  fabric.Comm
}

// provide commits e, and all below it if a wider window is going to pin that.
func (w *windows) provide(e replica.Extent) error {
	if err := replica.Fits(e.End(), w.space); err != nil {
		return err
	}
	if w.pins {
		return w.site.Arena.Commit(0, max(e.End(), w.exposedBytes()))
	}
	return w.site.Arena.Commit(e.Offset, e.Bytes)
}

// remapped notes that pages have been adopted or disowned, on some rank.
func (w *windows) remapped() { w.stale = w.pins }

func (w *windows) exposedBytes() uint64 {
	if w.current == nil {
		return 0
	}
	return w.current.bytes
}

// leavesOut reports whether there is a window, and one of the processes is not in it.
func (w *windows) leavesOut(ids []int) bool {
	return w.current != nil && slices.ContainsFunc(ids, func(id int) bool { return w.current.RankOf[id] < 0 })
}

// expose makes a window over the first bytes of the arena, on the given
// processes. It is not used until use.
func (w *windows) expose(ctx context.Context, comm fabric.Comm, ids []int, bytes uint64) (*exposure, error) {
	window, err := comm.Expose(ctx, w.site.Arena.Start(bytes, w.pins))
	if err != nil {
		return nil, err
	}
	window.SetTimeLimit(w.timeout)
	rankOf := slices.Repeat([]int{-1}, len(w.site.Peers))
	for rank, id := range ids {
		rankOf[id] = rank
	}
	return &exposure{Window: replica.Window{Window: window, RankOf: rankOf}, bytes: bytes, comm: comm}, nil
}

// use makes e the window, or leaves this process without one if e is nil.
func (w *windows) use(e *exposure) {
	if w.current != nil {
		w.older = append(w.older, w.current)
	}
	w.current, w.site.Window = e, nil
	if e != nil {
		w.site.Window, w.site.Suspect = &e.Window, false
		w.made, w.stale = w.made+1, false
	}
}

// widen makes sure, collectively, that the window covers the first bytes of
// the arena, which provide has committed.
func (w *windows) widen(c call, bytes uint64) error {
	if bytes <= w.exposedBytes() && !w.stale {
		return nil
	}
	bytes = max(bytes, w.exposedBytes())
	if !w.pins {
		bytes = min(max(bytes, 2*w.exposedBytes()), w.space)
	}
	e, err := w.expose(c.wait, c.control, c.workers, w.site.Arena.RoundUp(bytes))
	if err := c.vote(err); err != nil {
		w.stranded = true
		return err
	}
	old := w.current
	w.use(e)
	// Freeing lets the adapter unpin, but is safe only where no rank can die unseen in it.
	if old != nil && old.comm == c.control && !c.host.Facts().ReportsDeaths {
		w.older = w.older[:len(w.older)-1]
		return w.free(old)
	}
	return nil
}

func (w *windows) free(e *exposure) error {
	calls, bytes := e.Gets()
	w.freedGets, w.freedBytes = w.freedGets+calls, w.freedBytes+bytes
	return e.Free()
}

// freeAll is collective over the ranks of every window. It passes over only those
// that have a dead rank: in any other, a rank that has not heard of the death waits.
func (w *windows) freeAll() (err error) {
	w.use(nil)
	for _, e := range w.older {
		if len(e.comm.Failed()) > 0 {
			err = errors.Join(err, errDeath)
			continue
		}
		err = errors.Join(err, w.free(e))
	}
	w.older = nil
	return err
}

// gets counts those of all windows so far, and their bytes.
func (w *windows) gets() (calls, bytes uint64) {
	calls, bytes = w.freedGets, w.freedBytes
	for _, e := range append(slices.Clip(w.older), w.current) {
		if e != nil {
			moreCalls, moreBytes := e.Gets()
			calls, bytes = calls+moreCalls, bytes+moreBytes
		}
	}
	return calls, bytes
}
