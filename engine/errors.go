package engine

import (
	"errors"
	"unsafe"

	"github.com/rmastore/rmastore/internal/base/errwire"
	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/plain"
	"github.com/rmastore/rmastore/internal/replica"
)

// Errors to match with [errors.Is]. A death is rma.ErrRankFailed, and data
// with no good copy is a [*LostError].
var (
	// ErrInvalid means a bad configuration or argument. Nothing was changed.
	ErrInvalid = fault.ErrInvalid
	// ErrNoVersion means that nothing is submitted yet, or not that version.
	ErrNoVersion = fault.ErrNoVersion
	// ErrVersionGone means that newer versions have displaced the one asked for.
	ErrVersionGone = fault.ErrVersionGone
	// ErrOutOfRange means a request for blocks past the end of the version.
	ErrOutOfRange = fault.ErrOutOfRange
	// ErrShortBuffer means a buffer too small for the blocks asked for.
	ErrShortBuffer = fault.ErrShortBuffer
	// ErrNoMemory means that some rank could not get the memory for its copies.
	ErrNoMemory = fault.ErrNoMemory
	// ErrDisk means that a spill could not be written or read, or that another
	// store owns its directory.
	ErrDisk = fault.ErrDisk
	// ErrClosed means a call after Close.
	ErrClosed = fault.ErrClosed
	// ErrReleased tells a rank that it has no part in the job any more: a spare
	// that was not needed, or a living rank that was declared lost.
	ErrReleased = fault.ErrReleased
	// ErrInterrupted means that this rank gave up an earlier collective call
	// when its context ended, and is out of step with the others.
	ErrInterrupted = fault.ErrInterrupted
)

// LostError lists exactly the blocks of a request that have no good copy, in
// memory or on disk.
type LostError struct {
	// Ranges is sorted and merged.
	Ranges []Range
	// Corrupt is the part of Ranges that has copies, none of which verifies.
	Corrupt []Range
}

func (e *LostError) Error() string { return (*replica.LostError)(e).Error() }

func init() {
	errwire.Register(
		func(e *LostError) ([]string, error) {
			return []string{packRanges(e.Ranges), packRanges(e.Corrupt)}, nil
		},
		func(f []string, _ error) *LostError {
			return &LostError{Ranges: unpackRanges(f[0]), Corrupt: unpackRanges(f[1])}
		})
}

func packRanges(ranges []Range) string {
	data, _ := plain.Bytes(ranges) // which hold no pointers
	return string(data)
}

func unpackRanges(packed string) []Range {
	if packed == "" {
		return nil
	}
	ranges := make([]Range, len(packed)/int(unsafe.Sizeof(Range{})))
	data, _ := plain.Bytes(ranges) // likewise
	copy(data, packed)
	return ranges
}

// public returns err so that [errors.As] finds a loss in it as a [*LostError].
func public(err error) error {
	if err == nil {
		return nil
	}
	loss, isLoss := errors.AsType[*replica.LostError](err)
	switch {
	case !isLoss:
		return err
	case error(loss) == err: //nolint:errorlint // whether it is wrapped is the question
		return (*LostError)(loss)
	}
	return wrappedLoss{err, (*LostError)(loss)}
}

type wrappedLoss struct {
	error
	loss *LostError
}

func (e wrappedLoss) Unwrap() []error { return []error{e.loss, e.error} }
