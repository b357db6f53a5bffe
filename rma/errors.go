package rma

// #include "library.h"
// #include "ulfm.h"
import "C"

import (
	"errors"
	"fmt"

	"github.com/rmastore/rmastore/internal/base/fault"
)

var (
	// ErrRankFailed means that a rank has died, or that the communicator was
	// revoked because one has.
	ErrRankFailed = fault.ErrRankFailed
	// ErrWrongThread means that MPI may not be called from this goroutine.
	ErrWrongThread = fault.ErrWrongThread
	// ErrClosed means that MPI has ended, or that the communicator or window is freed.
	ErrClosed = errors.New("MPI is not running, or the handle is freed")
	// ErrStalled means that a get made no progress for the window's time limit.
	ErrStalled = fault.ErrStalled

	errNoMemory = errors.New("out of memory")
)

// Error is the failure of one MPI call.
type Error struct {
	Call  string // such as "MPI_Win_create"
	Class int    // MPI's error class, or 0 where this package gave the call up
	Rank  int    // the peer at fault, in the communicator used; -1 if unknown

	cause error
}

func (e *Error) Error() string {
	if e.Rank >= 0 {
		return fmt.Sprintf("%s with rank %d: %v", e.Call, e.Rank, e.cause)
	}
	return fmt.Sprintf("%s: %v", e.Call, e.cause)
}

// Unwrap lets [errors.Is] find [ErrRankFailed] and [ErrStalled].
func (e *Error) Unwrap() error { return e.cause }

func check(result C.rma_result) error {
	if result.code == 0 {
		return nil
	}
	return failure(result)
}

func failure(result C.rma_result) error {
	err := &Error{Call: C.GoString(result.call), Rank: int(result.rank)}
	switch result.code {
	case C.RMA_WRONG_THREAD:
		return ErrWrongThread
	case C.RMA_NOT_RUNNING:
		return ErrClosed
	case C.RMA_NO_MEMORY:
		err.cause = errNoMemory
	case C.RMA_PENDING:
		err.cause = ErrStalled
	case C.RMA_DEAD:
		err.cause = ErrRankFailed
	default:
		var text [C.MPI_MAX_ERROR_STRING + 1]C.char
		err.Class = int(C.rma_describe(result.code, &text[0]))
		err.cause = errors.New(C.GoString(&text[0]))
		if C.rma_means_death(result.code) {
			err.cause = fmt.Errorf("%w (%w)", ErrRankFailed, err.cause)
		}
	}
	if errors.Is(err, ErrRankFailed) {
		damaged.Store(true)
	}
	return err
}

// refused reports whether a call was turned away before it did anything.
func refused(result C.rma_result) bool {
	return result.code == C.RMA_WRONG_THREAD || result.code == C.RMA_NOT_RUNNING
}
