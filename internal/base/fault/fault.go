// Package fault holds the errors that packages on both sides of the seam to MPI
// must recognise. Packages rma and engine export them, and document each.
package fault

import (
	"errors"
	"fmt"
)

// Errors of the network.
var (
	ErrRankFailed  = errors.New("a rank has failed")
	ErrWrongThread = errors.New("MPI was called from a goroutine that does not own it: call from the one that ran rma.Init, or see rma.AnyGoroutine")
	ErrStalled     = errors.New("the rank did not answer in time")
	// ErrCutOff is a get from a living rank that the death of another has failed.
	ErrCutOff = fmt.Errorf("%w, and this one cannot be reached without it until a recovery", ErrRankFailed)
)

// Errors of the store.
var (
	ErrInvalid     = errors.New("invalid argument")
	ErrNoVersion   = errors.New("no such version")
	ErrVersionGone = errors.New("the version is no longer kept")
	ErrOutOfRange  = errors.New("blocks out of range")
	ErrShortBuffer = errors.New("buffer too short")
	ErrNoMemory    = errors.New("not enough memory")
	ErrDisk        = errors.New("disk error")
	ErrClosed      = errors.New("the store is closed")
	ErrReleased    = errors.New("this rank is released from the job")
	ErrInterrupted = errors.New("an earlier collective call was interrupted")
)

// Invalidf returns an [ErrInvalid] that says what was wrong.
func Invalidf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}
