// Package replica moves, verifies and mends the bytes of a store. It knows
// where a version's copies are, and nothing of how ranks agree on that.
//
// A [Site] is one process's memory and its view of the others'. A [Version]
// says where in those memories the copies lie. A [Transfer] writes a new
// version, and a [Reader] reads, checks and rebuilds one.
//
// How a version is made redundant stays inside the package: callers tell it of
// deaths and ask for repairs, and never see a copy. Processes are known by
// numbers from 0 that never change.
package replica

import (
	"context"
	"errors"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/layout"
)

// Range is a run of consecutive blocks, bytes or pages.
type Range = layout.Range

// A Site is one process's side of the copies, shared by a store and its
// siblings. It is not safe for concurrent use.
type Site struct {
	Me    int
	Arena *Arena
	// Window is what gets and puts go through. There is one by the first submit.
	Window *Window
	// Suspect says that the window has failed for a living process.
	Suspect bool
	Peers   []Peer // by process
	Traffic Traffic

	loader  loader
	benches []bench // of transfers
}

// A Window exposes the start of the arenas of some processes.
type Window struct {
	fabric.Window
	RankOf []int // by process; -1 for one that is not in the window
}

// A Peer is what this process has read from another, or from itself.
type Peer struct {
	Bytes, CorruptReads uint64

	stalled bool // its last get timed out, so it is tried last
}

// Traffic counts the bytes that a process has moved.
type Traffic struct {
	Sent, Local, Remote, Disk, Rebuilt, Repaired uint64
	// Direct is what was read without a get, for whatever purpose.
	Direct uint64
}

// rewind sets the counts of purposes back.
func (t *Traffic) rewind(to Traffic) {
	to.Direct = t.Direct
	*t = to
}

// NewSite returns a site with no arena yet. It takes the memory for loads in
// advance, since the first load is the one after a death.
func NewSite(host fabric.Host, me, processes int) (*Site, error) {
	l, err := newLoader(host)
	s := &Site{Me: me, Peers: make([]Peer, processes), loader: l}
	s.loader.unload = s.loader.copyOut
	return s, err
}

// Close frees the memory of loads. The counts and the arena stay.
func (s *Site) Close() {
	if s.loader.free != nil {
		s.loader.free()
	}
	s.loader, s.benches = loader{}, nil
}

// Publish makes this process's writes and puts visible to the others.
func (s *Site) Publish() error {
	if s.Window == nil {
		return nil
	}
	return s.Window.Sync()
}

// get fetches a batch by the fastest way that the window has.
func (s *Site) get(ctx context.Context, batch []fabric.Access, copyOut fabric.CopyOut) error {
	shortcuts, ok := s.Window.Window.(fabric.Shortcuts)
	if !ok {
		return s.Window.Get(ctx, batch)
	}
	directBytes, err := shortcuts.Read(ctx, batch, copyOut)
	s.Traffic.Direct += directBytes
	return err
}

// settle ends a load.
func (s *Site) settle() error {
	if s.Window != nil {
		if shortcuts, ok := s.Window.Window.(fabric.Shortcuts); ok {
			return shortcuts.Settle()
		}
	}
	return nil
}

// copiesFrom reports whether a read from a rank is a plain copy.
func (w *Window) copiesFrom(rank int) bool {
	if w.Immediate(rank) {
		return true
	}
	shortcuts, ok := w.Window.(fabric.Shortcuts)
	return ok && shortcuts.Direct(rank)
}

// Forgive gives every silent holder another chance.
func (s *Site) Forgive() {
	for id := range s.Peers {
		s.Peers[id].stalled = false
	}
}

// excuse returns nil if a failed get is one holder's fault, so that another
// may serve, and otherwise the error.
func (s *Site) excuse(err error) error {
	failure, byPeer := errors.AsType[*fabric.PeerError](err)
	if !byPeer {
		return err
	}
	if errors.Is(err, fault.ErrRankFailed) {
		return nil
	}
	s.Suspect = true
	if id := slices.Index(s.Window.RankOf, failure.Rank); failure.Rank >= 0 && id >= 0 {
		s.Peers[id].stalled = true
	}
	return nil
}

func (s *Site) credit(from, bytes int) {
	s.Peers[from].Bytes += uint64(bytes)
	if from == s.Me {
		s.Traffic.Local += uint64(bytes)
	} else {
		s.Traffic.Remote += uint64(bytes)
	}
}
