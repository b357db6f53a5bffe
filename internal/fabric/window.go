package fabric

import (
	"context"
	"time"
)

// An Access is one get or put: Data here, and as many bytes from Offset in
// Rank's memory.
type Access struct {
	Data   []byte
	Rank   int
	Offset uint64
}

// A Window lets the ranks of a [Comm] read and write each other's memory. It
// stays usable between living ranks after a death or a revocation.
type Window interface {
	// Get returns when the batch has arrived. Once it has returned, with an error
	// or without, nothing more is written to the data. A failure that a holder or
	// the transport caused is a [*PeerError].
	Get(ctx context.Context, batch []Access) error
	// Put returns when the data may be reused. It has arrived by the next Sync.
	// It is only for ranks that are Immediate.
	Put(batch []Access) error
	// Sync orders this rank's reads, writes and puts with other ranks' gets.
	Sync() error
	// Immediate reports whether an access to rank is a plain copy, which needs
	// nothing of that rank.
	Immediate(rank int) bool
	// SetTimeLimit makes a get that can be given up fail with fault.ErrStalled
	// after this long without progress.
	SetTimeLimit(limit time.Duration)
	// Gets counts this rank's gets and their bytes.
	Gets() (calls, bytes uint64)
	// Free is collective, and may never return if a rank of the window has died.
	Free() error
}

// Shortcuts are what a [Window] may offer besides.
type Shortcuts interface {
	// Direct reports whether Read copies from rank's memory itself, which needs
	// nothing of that rank.
	Direct(rank int) bool
	// Read is Get by the fastest way, and returns the bytes that were read directly.
	// Only a caller that verifies all it reads may pass copyOut.
	Read(ctx context.Context, batch []Access, copyOut CopyOut) (directBytes uint64, err error)
	// Settle is due after the last of a load's Reads with a copyOut.
	Settle() error
}

// CopyOut copies a part of a get from the buffer that it has landed in to
// batch[access].Data[at:]. That rank's earlier accesses are complete by then.
type CopyOut func(access, at int, landed []byte)

// A PeerError is a get that failed through no fault of the reader.
type PeerError struct {
	Rank int // in the window; -1 if unknown
	Err  error
}

func (e *PeerError) Error() string { return e.Err.Error() }
func (e *PeerError) Unwrap() error { return e.Err }
