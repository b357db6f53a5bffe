package engine

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/rmastore/rmastore/rma"
)

// Errors to match with [errors.Is]. A death is rma.ErrRankFailed, and data
// with no good copy is a [*LostError].
var (
	// ErrInvalid means a bad configuration or argument. Nothing was changed.
	ErrInvalid = errors.New("invalid argument")
	// ErrNoVersion means that nothing is submitted yet, or not that version.
	ErrNoVersion = errors.New("no such version")
	// ErrVersionGone means that newer versions have displaced the one asked for.
	ErrVersionGone = errors.New("the version is no longer kept")
	// ErrOutOfRange means a request for blocks past the end of the version.
	ErrOutOfRange = errors.New("blocks out of range")
	// ErrShortBuffer means a buffer too small for the blocks asked for.
	ErrShortBuffer = errors.New("buffer too short")
	// ErrNoMemory means that some rank could not get the memory for its copies.
	ErrNoMemory = errors.New("not enough memory")
	// ErrDisk means that a spill could not be written or listed.
	ErrDisk = errors.New("disk error")
	// ErrClosed means a call after Close.
	ErrClosed = errors.New("the store is closed")
	// ErrReleased tells a rank that it has no part in the job any more: a spare
	// that was not needed, or a living rank that was declared lost.
	ErrReleased = errors.New("this rank is released from the job")
	// ErrInterrupted means that this rank gave up an earlier collective call
	// when its context ended, and is out of step with the others.
	ErrInterrupted = errors.New("an earlier collective call was interrupted")
)

// portable lists the errors that keep their identity when sent to other ranks.
var portable = []error{ErrInvalid, ErrNoVersion, ErrNoMemory, ErrDisk, context.Canceled, context.DeadlineExceeded, rma.ErrStalled}

// rankError is one rank's error, as all ranks report it.
type rankError struct {
	text string
	kind error
}

func (e *rankError) Error() string { return e.text }
func (e *rankError) Unwrap() error { return e.kind }

func invalidf(format string, args ...any) error {
	return fmt.Errorf("%w: %s", ErrInvalid, fmt.Sprintf(format, args...))
}

// LostError lists exactly the blocks of a request that have no good copy, in
// memory or on disk.
type LostError struct {
	// Ranges is sorted and merged.
	Ranges []Range
	// Corrupt is the part of Ranges that has copies, none of which verifies.
	Corrupt []Range
}

func (e *LostError) Error() string {
	const shown = 8
	var (
		blocks uint64
		names  []string
	)
	for i, r := range e.Ranges {
		blocks += r.Count
		if i < shown {
			names = append(names, r.String())
		}
	}
	if len(e.Ranges) > shown {
		names = append(names, fmt.Sprintf("and %d more ranges", len(e.Ranges)-shown))
	}
	what := "no copy is left"
	if len(e.Corrupt) > 0 {
		what = "no copy that passes its checksum is left"
	}
	return fmt.Sprintf("%s of %d blocks: %s", what, blocks, strings.Join(names, " "))
}
