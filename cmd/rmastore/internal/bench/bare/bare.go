// Package bare calls MPI from plain C, for the baselines that the store is
// measured against. It goes round package rma on purpose: a baseline that
// shared the store's code would share its overheads, and hide them.
//
// Calls must come from the goroutine that owns MPI, and buffers from rma.Alloc.
package bare

// #include <stdlib.h>
// #include "bare.h"
import "C"

import (
	"fmt"
	"unsafe"

	"github.com/rmastore/rmastore/rma"
)

// A Transfer moves Bytes between offset Local of a buffer and offset Remote of
// Rank's window, or of a file. It is laid out like bare_transfer.
type Transfer struct {
	Local, Remote int64
	Rank, Bytes   int32
}

func check(what string, code C.int) error {
	if code == C.MPI_SUCCESS {
		return nil
	}
	var text [C.MPI_MAX_ERROR_STRING]C.char
	var length C.int
	C.MPI_Error_string(code, &text[0], &length)
	return fmt.Errorf("%s: %s", what, C.GoStringN(&text[0], length))
}

func handle(comm *rma.Comm) C.int { return C.int(comm.FortranHandle()) }

func chars(buffer []byte) *C.char { return (*C.char)(unsafe.Pointer(unsafe.SliceData(buffer))) }

func transfers(list []Transfer) *C.bare_transfer {
	return (*C.bare_transfer)(unsafe.Pointer(unsafe.SliceData(list)))
}

// Barrier is MPI_Barrier.
func Barrier(comm *rma.Comm) error { return check("MPI_Barrier", C.bare_barrier(handle(comm))) }

// Maximum returns the highest of all ranks' values. It is collective.
func Maximum(comm *rma.Comm, value float64) (float64, error) {
	result := C.double(value)
	err := check("MPI_Allreduce", C.bare_maximum(handle(comm), &result))
	return float64(result), err
}

// Window is resident memory that every rank has locked for good.
type Window struct{ c C.bare_window }

// Open allocates and exposes so many bytes on each rank. It is collective.
func Open(comm *rma.Comm, bytes int64) (*Window, error) {
	w := new(Window)
	return w, check("bare window", C.bare_open(handle(comm), C.size_t(bytes), &w.c))
}

// Put writes the list, and returns when every rank has. It is collective.
func (w *Window) Put(from []byte, list []Transfer) error {
	return check("bare put", C.bare_put(&w.c, chars(from), transfers(list), C.size_t(len(list))))
}

// Get reads the list and waits for it, so many times over.
func (w *Window) Get(to []byte, list []Transfer, times int) error {
	return check("bare get", C.bare_get(&w.c, chars(to), transfers(list), C.size_t(len(list)), C.int(times)))
}

// Close frees the window and its memory. It is collective.
func (w *Window) Close() error { return check("bare window", C.bare_close(&w.c)) }

// Swap sends one list and receives the other, which is as long. A message has
// the same place in the sender's list as in the receiver's.
func Swap(comm *rma.Comm, from []byte, sends []Transfer, to []byte, receives []Transfer) error {
	return check("bare messages", C.bare_swap(handle(comm), chars(from), transfers(sends), chars(to), transfers(receives), C.int(len(sends))))
}

// WriteFile opens one file on all ranks with MPI-IO, writes each rank's list
// collectively, and closes it.
func WriteFile(comm *rma.Comm, path string, from []byte, list []Transfer) error {
	return file(comm, path, true, from, list)
}

// ReadFile is the inverse of [WriteFile].
func ReadFile(comm *rma.Comm, path string, to []byte, list []Transfer) error {
	return file(comm, path, false, to, list)
}

func file(comm *rma.Comm, path string, write bool, buffer []byte, list []Transfer) error {
	name := C.CString(path)
	defer C.free(unsafe.Pointer(name))
	return check("MPI-IO on "+path, C.bare_file(handle(comm), name, C.bool(write), chars(buffer), transfers(list), C.int(len(list))))
}
