package rma

import (
	"context"

	"github.com/rmastore/rmastore/internal/base/inside"
)

func init() { inside.Window = func(w any) any { return insider{w.(*Window)} } }

// An insider is a window as the store sees it.
type insider struct{ w *Window }

// ReadVerified is [Window.Read] for a caller that verifies all it reads, and calls
// Settle after its last read. When a large part of a get has landed in a buffer,
// copyOut must copy it to accesses[access].Data[at:], and can verify it in the same
// pass. A rank's accesses before that one are complete by then. It must not call the
// window. It is also left to the caller to notice the bytes of a process that has
// taken the pid of a dead rank. With a nil copyOut, it is just Read.
func (i insider) ReadVerified(ctx context.Context, accesses []Access, copyOut func(access, at int, landed []byte)) (uint64, error) {
	return i.w.read(ctx, accesses, copyOut)
}

// Settle does what verified reads have put off, to do it once for all: it flushes
// their gets, and shows their direct reads to a tracer.
func (i insider) Settle() error { return i.w.settle() }

// Relays reports whether gets from ranks on other nodes may fail with
// [ErrRankFailed] once rank has gone, although those ranks live. That is so for the
// first rank of each node in some windows of Open MPI, if they have more than 256
// ranks, or RMASTORE_EAGER_RANKS. A new window mends it.
func (i insider) Relays(rank int) bool {
	k := i.w.contacts
	return k != nil && k.node != nil && k.firsts[k.node[rank]] == rank
}
