// Command librmastore is the C library, which rmastore.h documents. Build it
// with scripts/build-library: it depends on the linker flags given there.
//
// Each function of the header is a few lines of C that call one of the
// exported Go functions, whose names stay private to the library.
package main

// #include "internal.h"
import "C"

import (
	"errors"
	"sync"

	"github.com/rmastore/rmastore/internal/base/offheap"
	"github.com/rmastore/rmastore/rma"
)

// version is set by scripts/build-library.
var version = "unknown"

var versionText = sync.OnceValue(func() *C.char { return C.CString(version) })

func init() {
	offheap.HostOwned.Store(true)
	C.host_restore_file_limit()
}

func main() {}

// goGrowStack makes room for the host's signal handlers. One without SA_ONSTACK
// runs on whatever stack it interrupts, and would overrun the few KiB that a
// goroutine starts with. A thread keeps its goroutine, and the library is built
// not to shrink stacks.
//
//export goGrowStack
func goGrowStack() { useStack(stackBytes / 2 / frameBytes) }

// Stacks double, so using over half of stackBytes leaves that much.
const (
	stackBytes = 1 << 20
	frameBytes = 32 << 10
)

//go:noinline
func useStack(frames int) byte {
	var frame [frameBytes]byte
	if frames > 0 {
		frame[frames] = useStack(frames - 1)
	}
	return frame[frames/2]
}

//export goLibraryVersion
func goLibraryVersion() *C.char { return versionText() }

//export goDamaged
func goDamaged() C.int { return truth(rma.Damaged()) }

//export goDetectsDeaths
func goDetectsDeaths() C.int { return truth(rma.Library().ULFM) }

//export goProgress
func goProgress() C.int { return guard(rma.Progress) }

//export goFinalize
func goFinalize() C.int { return guard(rma.Finalize) }

// goEnded reports whether goFinalize has taken the place of MPI_Finalize.
//
//export goEnded
func goEnded() C.int { return truth(rma.Damaged() && errors.Is(rma.Progress(), rma.ErrClosed)) }

func truth(b bool) C.int {
	if b {
		return 1
	}
	return 0
}
