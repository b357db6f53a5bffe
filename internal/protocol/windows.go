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

	pinBytes uint64 // the least that any rank's adapter may hold
	reserved uint64 // Config.ReserveBytes
	floor    uint64 // windows that cannot be freed may reach this far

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
	first bool // Open made it, with the spares
}

// back commits, on this rank alone, all that a window of so many bytes would pin.
func (w *windows) back(bytes uint64) error {
	if err := replica.Fits(bytes, w.space); err != nil || !w.pins {
		return err
	}
	return w.site.Arena.Commit(0, max(bytes, w.exposedBytes()))
}

// mayPin reports whether a window of so many bytes is well within the limits.
// The window before it counts too, and MPI's own buffers.
func (w *windows) mayPin(bytes uint64) bool {
	return bytes <= w.space && bytes+w.exposedBytes() <= w.pinBytes/2
}

// remapped notes that pages have been adopted or disowned, on some rank.
func (w *windows) remapped() { w.stale = w.pins }

func (w *windows) exposedBytes() uint64 {
	if w.current == nil {
		return 0
	}
	return w.current.bytes
}

// reliesOn reports whether gets from other processes may need one of these.
func (w *windows) reliesOn(ids []int) bool {
	if w.current == nil {
		return false
	}
	relayed, can := w.current.Window.Window.(fabric.Relayed)
	return can && slices.ContainsFunc(ids, func(id int) bool { return w.current.RankOf[id] >= 0 && relayed.Relays(w.current.RankOf[id]) })
}

// reach is the end of the widest window that this process may still have.
func (w *windows) reach() uint64 {
	bytes := max(w.floor, w.exposedBytes())
	for _, e := range w.older {
		bytes = max(bytes, e.bytes)
	}
	return bytes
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
// the arena. Where they will be pinned, they are committed already.
func (w *windows) widen(c call, bytes uint64) error {
	if bytes <= w.exposedBytes() && !w.stale {
		return nil
	}
	bytes = max(bytes, w.exposedBytes())
	if !w.pins {
		bytes = min(max(bytes, 2*w.exposedBytes()), w.space)
	}
	if err := w.replace(c, bytes); err != nil {
		return err
	}
	// Freeing lets the adapter unpin, but where a rank can die unseen in it, that
	// is worth the risk only if memory comes back.
	if c.host.Facts().ReportsDeaths {
		return nil
	}
	return w.freeOlder(c)
}

// narrow gives pinned memory back, collectively, if the first bytes of the arena
// will do and most of the window lies beyond them.
func (w *windows) narrow(c call, bytes uint64) error {
	bytes = w.site.Arena.RoundUp(max(bytes, w.floor, 1))
	if !w.pins || bytes > w.exposedBytes()/4 {
		return nil
	}
	if err := w.replace(c, bytes); err != nil {
		return err
	}
	if err := w.freeOlder(c); err != nil {
		return err
	}
	w.site.Arena.Unpin(bytes)
	return nil
}

// replace gives the workers a new window.
func (w *windows) replace(c call, bytes uint64) error {
	bytes = w.site.Arena.RoundUp(bytes)
	e, err := w.expose(c.wait, c.control, c.workers, bytes)
	if err := c.vote(err); err != nil {
		w.floor, w.stranded = max(w.floor, bytes), true
		return err
	}
	w.use(e)
	return nil
}

// freeOlder frees the replaced windows that have today's workers and no others.
func (w *windows) freeOlder(c call) error {
	for _, e := range slices.Clone(w.older) {
		if e.comm != c.control {
			continue
		}
		w.older = slices.DeleteFunc(w.older, func(other *exposure) bool { return other == e })
		if err := c.vote(w.free(e)); err != nil {
			w.floor = max(w.floor, e.bytes)
			return err
		}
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
