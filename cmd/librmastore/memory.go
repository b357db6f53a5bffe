package main

// #include "internal.h"
import "C"

import (
	"slices"
	"unsafe"

	"github.com/rmastore/rmastore/engine"
)

// Sizes beyond these are mistakes, such as a negative number made unsigned.
const (
	maxBufferBytes = 1 << 47 // a process's address space
	maxListBytes   = 1 << 38
	maxStructBytes = 4096
)

// Ranges cross the border without conversion. This compiles only if they can.
var _ [C.sizeof_rmastore_range]byte = [unsafe.Sizeof(engine.Range{})]byte{}

func cRanges(ranges []engine.Range) *C.rmastore_range {
	return (*C.rmastore_range)(unsafe.Pointer(unsafe.SliceData(ranges)))
}

// view returns the caller's array as a slice, without copying.
func view[T any](name string, start unsafe.Pointer, count C.size_t) ([]T, error) {
	var zero T
	limit := uintptr(maxBufferBytes)
	if width := unsafe.Sizeof(zero); width > 1 {
		limit = maxListBytes / width
	}
	switch {
	case count == 0:
		return nil, nil
	case start == nil:
		return nil, invalidf("%s is NULL, but its length is %d", name, count)
	case uintptr(count) > limit:
		return nil, invalidf("%s cannot have a length of %d", name, count)
	}
	return unsafe.Slice((*T)(start), count), nil
}

// growable returns the bytes of a caller's struct that starts with its own
// size, which is at least that of the struct's first release.
func growable(name string, start unsafe.Pointer, firstBytes uintptr) ([]byte, error) {
	if start == nil {
		return nil, invalidf("%s is NULL", name)
	}
	size := *(*uintptr)(start)
	if size < firstBytes || size > maxStructBytes {
		return nil, invalidf("the struct_size of %s is %d: set it to the size of the struct", name, size)
	}
	return unsafe.Slice((*byte)(start), size), nil
}

func bytesOf[T any](value *T) []byte {
	return unsafe.Slice((*byte)(unsafe.Pointer(value)), unsafe.Sizeof(*value))
}

// set fills in an optional output.
func set[T any](out *T, value T) {
	if out != nil {
		*out = value
	}
}

// A list is C memory that a store lends to its caller. It stays where it is for
// as long as its contents do not change.
type list[T comparable] struct{ items []T }

func (l *list[T]) lend(items []T, start *unsafe.Pointer, count *C.size_t) error {
	if start == nil || count == nil {
		return invalidf("the list or its count is NULL")
	}
	*start, *count = l.hold(items), C.size_t(len(items))
	return nil
}

func (l *list[T]) hold(items []T) unsafe.Pointer {
	if !slices.Equal(l.items, items) {
		l.free()
		if len(items) > 0 {
			l.items = unsafe.Slice((*T)(C.malloc(C.size_t(len(items))*C.size_t(unsafe.Sizeof(items[0])))), len(items))
			copy(l.items, items)
		}
	}
	return unsafe.Pointer(unsafe.SliceData(l.items))
}

func (l *list[T]) free() {
	C.free(unsafe.Pointer(unsafe.SliceData(l.items)))
	l.items = nil
}
