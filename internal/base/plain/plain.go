// Package plain views slices of pointer-free values as bytes, without copying.
package plain

import (
	"fmt"
	"reflect"
	"sync"
	"unsafe"
)

var verdicts sync.Map // reflect.Type to bool

// Bytes returns the memory of values. It refuses a type that holds pointers,
// which would mean nothing in another process.
func Bytes[T any](values []T) ([]byte, error) {
	t := reflect.TypeFor[T]()
	free, known := verdicts.Load(t)
	if !known {
		free = pointerFree(t)
		verdicts.Store(t, free)
	}
	if free != true {
		return nil, fmt.Errorf("type %v holds pointers, so its bytes mean nothing to another rank", t)
	}
	return unsafe.Slice((*byte)(unsafe.Pointer(unsafe.SliceData(values))), len(values)*int(t.Size())), nil
}

// Address is where data starts.
func Address(data []byte) uintptr { return uintptr(unsafe.Pointer(unsafe.SliceData(data))) }

func pointerFree(t reflect.Type) bool {
	switch kind := t.Kind(); kind {
	case reflect.Array:
		return pointerFree(t.Elem())
	case reflect.Struct:
		for field := range t.Fields() {
			if !pointerFree(field.Type) {
				return false
			}
		}
		return true
	default:
		return kind >= reflect.Bool && kind <= reflect.Complex128
	}
}
