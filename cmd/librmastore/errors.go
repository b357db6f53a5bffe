package main

// #include "internal.h"
import "C"

import (
	"errors"
	"fmt"
	"runtime/debug"
	"strings"
	"unsafe"

	"github.com/rmastore/rmastore/checkpoint"
	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

var (
	errHandle = errors.New("the store is NULL, closed, or was never opened")
	errThread = errors.New("below MPI_THREAD_MULTIPLE, only the thread that first opened a store may call, and below MPI_THREAD_SERIALIZED that must be the one that started MPI")
)

// codes is searched in order, so that a death outranks whatever came with it.
var codes = []struct {
	err  error
	code C.int
}{
	{rma.ErrRankFailed, C.RMASTORE_ERR_RANK_FAILED},
	{rma.ErrWrongThread, C.RMASTORE_ERR_THREAD},
	{rma.ErrClosed, C.RMASTORE_ERR_MPI},
	{rma.ErrStalled, C.RMASTORE_ERR_MPI},
	{checkpoint.ErrStopped, C.RMASTORE_ERR_STOPPED},
	{checkpoint.ErrMismatch, C.RMASTORE_ERR_MISMATCH},
	{errHandle, C.RMASTORE_ERR_HANDLE},
	{engine.ErrClosed, C.RMASTORE_ERR_HANDLE},
	{engine.ErrInvalid, C.RMASTORE_ERR_INVALID},
	{engine.ErrNoVersion, C.RMASTORE_ERR_NO_VERSION},
	{engine.ErrVersionGone, C.RMASTORE_ERR_VERSION_GONE},
	{engine.ErrOutOfRange, C.RMASTORE_ERR_OUT_OF_RANGE},
	{engine.ErrShortBuffer, C.RMASTORE_ERR_SHORT_BUFFER},
	{engine.ErrNoMemory, C.RMASTORE_ERR_NO_MEMORY},
	{engine.ErrDisk, C.RMASTORE_ERR_DISK},
	{engine.ErrReleased, C.RMASTORE_ERR_RELEASED},
}

// cNames turns the Go names in the engine's complaints into the header's.
var cNames = strings.NewReplacer(
	"BlockSize", "block_size", "VariableSize", "RMASTORE_VARIABLE_SIZE", "Replicas", "replicas", "Parity", "parity", "Keep", "keep",
	"RangeBytes", "range_bytes", "SpillDir", "spill_dir", "Spares", "spares", "Domain", "domain",
	"LinkGbps", "link_gbps", "ReserveBytes", "reserve_bytes", "Timeout", "timeout_seconds",
	"ResidentDir", "resident_dir", "Resident", "resident",
	"NoChecksums", "RMASTORE_NO_CHECKSUMS", "DetectChanges", "RMASTORE_DETECT_CHANGES",
	"Sizes", "sizes", "Data", "data", "call Recover", "call rmastore_recover", "Await", "rmastore_await",
)

// A verbatim error may quote the program's own names, which cNames must not touch.
type verbatim struct{ error }

func (e verbatim) Unwrap() error { return e.error }

// A badArgument is an engine.ErrInvalid that the library itself has found.
type badArgument string

func (e badArgument) Error() string { return string(e) }
func (badArgument) Unwrap() error   { return engine.ErrInvalid }

func invalidf(format string, args ...any) error { return badArgument(fmt.Sprintf(format, args...)) }

// guard runs the body of an exported function. Its error, or its panic, becomes
// a code and the calling thread's message.
func guard(do func() error) (code C.int) {
	defer func() {
		if cause := recover(); cause != nil {
			code = report(fmt.Errorf("internal error: %v\n%s", cause, debug.Stack()))
		}
	}()
	if err := do(); err != nil {
		return report(err)
	}
	return C.RMASTORE_OK
}

func report(err error) C.int {
	code, text := codeOf(err), err.Error()
	switch code {
	case C.RMASTORE_ERR_THREAD:
		text = errThread.Error()
	case C.RMASTORE_ERR_INVALID, C.RMASTORE_ERR_RANK_FAILED:
		if _, quotes := errors.AsType[verbatim](err); !quotes {
			text = cNames.Replace(text)
		}
	}
	message := C.CString(text)
	defer C.free(unsafe.Pointer(message))
	loss, isLoss := errors.AsType[*engine.LostError](err)
	if !isLoss {
		return C.fail(code, message)
	}
	return C.fail_with_loss(code, message, cRanges(loss.Ranges), C.size_t(len(loss.Ranges)), cRanges(loss.Corrupt), C.size_t(len(loss.Corrupt)))
}

func codeOf(err error) C.int {
	for _, known := range codes {
		if errors.Is(err, known.err) {
			return known.code
		}
	}
	if _, isLoss := errors.AsType[*engine.LostError](err); isLoss {
		return C.RMASTORE_ERR_LOST
	}
	if _, isMPI := errors.AsType[*rma.Error](err); isMPI {
		return C.RMASTORE_ERR_MPI
	}
	return C.RMASTORE_ERR_OTHER
}

// ownFirst chooses what a collective call returns. A rank with a bad argument
// still takes part, with one that the engine refuses on all ranks; it then
// reports the real mistake, unless something worse happened.
func ownFirst(mistake, outcome error) error {
	if mistake != nil && errors.Is(outcome, engine.ErrInvalid) {
		return mistake
	}
	return outcome
}
