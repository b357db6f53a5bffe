package rma

// #include "comm.h"
// #include "exchange.h"
// #include "library.h"
// #include "thread.h"
import "C"

import (
	"errors"
	"os"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"

	"github.com/rmastore/rmastore/internal/base/adapter"
	"github.com/rmastore/rmastore/internal/base/offheap"
	"github.com/rmastore/rmastore/internal/base/quirk"
)

func init() { runtime.LockOSThread() }

// An Option changes how [Init] and [Attach] use MPI.
type Option int

const (
	// AnyGoroutine lets every goroutine call MPI. It needs MPI_THREAD_MULTIPLE,
	// which Open MPI 4.1 cannot combine with windows over TCP. Open MPI 5 cannot
	// with windows over UCX: from the first such window on, MPI belongs to the
	// goroutine that made it.
	AnyGoroutine Option = iota + 1
	// BackgroundProgress starts a thread that serves other ranks' gets, and
	// moves this rank's exchanges along, while the program computes. Transports
	// without real RDMA otherwise do both only inside MPI calls. Where the host
	// program started MPI, it must have asked for MPI_THREAD_MULTIPLE. The
	// thread ends with the first window that Open MPI 5 serves through UCX.
	BackgroundProgress
)

// Info describes the running MPI.
type Info struct {
	Version     string // the library's own first line about itself
	Host        string // MPI's name for this node
	ThreadLevel string // "single", "funneled", "serialized" or "multiple"
	WorldSize   int    // the ranks that the job started with
	ULFM        bool   // deaths are detected and reported
	PinsMemory  bool   // the node has an adapter that registers the memory it moves
}

var (
	starting sync.Mutex
	info     Info
	started  bool  // this package called MPI_Init
	misfit   error // why the MPI that has started is not the job's
	// damaged is set once ranks may be missing from a collective, after which
	// Open MPI cannot be finalised without the risk of a hang.
	damaged atomic.Bool
)

var threadLevels = map[C.int]string{
	C.MPI_THREAD_SINGLE: "single", C.MPI_THREAD_FUNNELED: "funneled",
	C.MPI_THREAD_SERIALIZED: "serialized", C.MPI_THREAD_MULTIPLE: "multiple",
}

// Init starts MPI, or attaches to the one that the host program started, and
// returns a private copy of the world communicator. It is collective over the
// whole job.
func Init(options ...Option) (*Comm, error) {
	if err := start(options); err != nil {
		return nil, err
	}
	var c C.rma_comm
	return adopted(C.rma_world(&c), &c)
}

// Attach returns a private copy of one of the host program's communicators,
// given its Fortran handle (MPI_Comm_c2f). It is collective over that
// communicator, which it leaves as it is.
func Attach(fortranHandle int, options ...Option) (*Comm, error) {
	var initialized C.int
	if C.MPI_Initialized(&initialized); initialized == 0 {
		return nil, errors.New("cannot attach to a communicator: MPI is not initialised")
	}
	if err := start(options); err != nil {
		return nil, err
	}
	var c C.rma_comm
	return adopted(C.rma_attach(C.int(fortranHandle), &c), &c)
}

func start(options []Option) error {
	starting.Lock()
	defer starting.Unlock()
	anyGoroutine, progress := slices.Contains(options, AnyGoroutine), slices.Contains(options, BackgroundProgress)
	if info.Version == "" {
		if err := startOnce(threadLevel(anyGoroutine, progress)); err != nil {
			return err
		}
	}
	if misfit != nil {
		return misfit
	}
	multiple := info.ThreadLevel == "multiple"
	if anyGoroutine && !multiple {
		return errors.New("rma.AnyGoroutine needs MPI_THREAD_MULTIPLE, but MPI runs at " + info.ThreadLevel)
	}
	if !progress {
		return nil
	}
	// Below MULTIPLE our lock takes turns with the thread; a host's own calls would not.
	if !multiple && (!started || info.ThreadLevel != "serialized") {
		return errors.New("background progress needs MPI_THREAD_MULTIPLE, but MPI was started at " + info.ThreadLevel)
	}
	return check(C.rma_serve_in_background())
}

func startOnce(level C.int) error {
	if err := chooseWorkarounds(); err != nil {
		return err
	}
	runtime.LockOSThread()
	var library C.rma_library
	if err := check(C.rma_start(level, C.bool(!offheap.HostOwned.Load()), &library)); err != nil {
		runtime.UnlockOSThread()
		return err
	}
	probeQuirks()
	if err := linked().CheckWorldSize(int(library.world_size)); err != nil {
		misfit = &Error{Call: "MPI_Init", Rank: -1, cause: err}
	}
	version, _, _ := strings.Cut(LibraryVersion(), "\n")
	version, _, _ = strings.Cut(version, ",")
	started = bool(library.started)
	info = Info{
		Version:     strings.Join(strings.Fields(version), " "),
		Host:        C.GoString(&library.host[0]),
		ThreadLevel: threadLevels[library.level],
		WorldSize:   int(library.world_size),
		ULFM:        bool(library.ulfm),
		PinsMemory:  adapter.PinsMemory("/"),
	}
	return nil
}

// threadLevel is the lowest level that serves. A progress thread takes turns
// with the owner at SERIALIZED, except over UCX, which allows one thread only.
func threadLevel(anyGoroutine, progress bool) C.int {
	if anyGoroutine {
		return C.MPI_THREAD_MULTIPLE
	}
	if !progress {
		// At any higher level Open MPI 4.1 takes locks, and deadlocks on one of
		// them when it writes to a dead rank's socket.
		return C.MPI_THREAD_SINGLE
	}
	osc := os.Getenv("OMPI_MCA_osc")
	mayUseUCX := slices.ContainsFunc(adapter.Kinds("/"), adapter.Kind.ServedByUCX) || osc == "ucx" || os.Getenv("OMPI_MCA_pml") == "ucx"
	if !linked().Needs(quirk.Pt2ptThreads) || mayUseUCX && osc != "pt2pt" {
		return C.MPI_THREAD_MULTIPLE
	}
	return C.MPI_THREAD_SERIALIZED
}

// Library describes the MPI in use. It is zero before [Init] or [Attach].
func Library() Info {
	starting.Lock()
	defer starting.Unlock()
	return info
}

// Progress lets MPI serve other ranks once and returns. Calling it now and
// then from a long computation is the alternative to [BackgroundProgress].
func Progress() error { return check(C.rma_progress()) }

// Damaged reports whether this process knows of a dead rank, or has given a
// collective up. A host program that started Open MPI should then call
// [Finalize] and exit without MPI_Finalize, which may wait for the dead for ever.
func Damaged() bool { return damaged.Load() }

// Finalize ends MPI if [Init] started it, and otherwise leaves that to the
// host program.
//
// Once the job is [Damaged], whoever started Open MPI, it stops this package's
// use of it instead, and the process exits as it is. So that this rank's last
// messages still arrive, it first waits until the other survivors are in
// Finalize too: for at most 30 seconds, or RMASTORE_LINGER_SECONDS.
func Finalize() error {
	starting.Lock()
	defer starting.Unlock()
	if Damaged() && lingers() {
		return linger()
	}
	if !started {
		return nil
	}
	// A death at the very end costs the survivors nothing.
	if err := check(C.rma_finalize()); !errors.Is(err, ErrRankFailed) {
		return err
	}
	return nil
}

// Abort ends every rank of the job with the given exit status. It is the way
// out of an error that only this rank has seen, while the others wait for it.
func Abort(status int) {
	C.rma_abort(C.int(status))
	os.Exit(status)
}
