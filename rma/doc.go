// Package rma is MPI for Go programs that must outlive their ranks:
// communicators, a few collectives, windows, off-heap memory and ULFM.
//
// It builds against Debian's Open MPI, against its MPICH with the build tag
// "mpich", or against any MPI with the tag "mpicc" and that MPI's compiler as CC.
// A binary built against Open MPI 4.1 also runs on 5, and uses ULFM there when
// the launcher has switched it on.
//
// # Threads
//
// MPI belongs to the goroutine that called [Init] or [Attach], which stays
// locked to its thread. A call from any other goroutine returns
// [ErrWrongThread] and does nothing, unless MPI runs with [AnyGoroutine].
// Importing this package locks the main goroutine to the main thread, so that
// an MPI which another binding starts from main can be attached to.
//
// # Memory
//
// Any slice may be passed to any call. An RDMA adapter can keep stale
// registrations of pages that the Go collector has released, so on such a
// fabric Go's memory is copied through a small buffer; memory from [Alloc] is
// not.
//
// # Deaths
//
// Under ULFM, a call that meets a dead rank returns an error that matches
// [ErrRankFailed], and a collective also revokes its communicator so that no
// rank is left waiting. One collective may fail on some ranks and succeed on
// others; [Comm.Agree] gives every survivor the same answer.
//
// # Workarounds
//
// Each MPI gets the workarounds that its release needs, and
// RMASTORE_SKIP_WORKAROUNDS switches them off by name. Under ULFM two of them,
// tcp-crash and revoke-crash, put a SIGSEGV handler in front of the runtime's. It
// steps over two known crashes of Open MPI 5's survivors, and passes every other
// fault on.
package rma

// #cgo CFLAGS: -Wall -Wno-unused-parameter
// #cgo LDFLAGS: -ldl -lpthread
import "C"
