package protocol

import (
	"unsafe"

	"github.com/rmastore/rmastore/internal/base/plain"
)

// Messages are structs without pointers, sent as they lie in memory: all ranks
// run the same build. One may be followed by a list of others.

func bytesOf[T any](values []T) []byte {
	data, err := plain.Bytes(values)
	if err != nil {
		panic(err) // a mistake in the type of a message
	}
	return data
}

// pack appends values to a message.
func pack[T any](message []byte, values ...T) []byte { return append(message, bytesOf(values)...) }

// unpack returns the value that a message starts with, and the rest.
func unpack[T any](message []byte) (T, []byte) {
	var value [1]T
	n := copy(bytesOf(value[:]), message)
	return value[0], message[n:]
}

// unpackList returns the values that make up a message.
func unpackList[T any](message []byte) []T {
	var one T
	values := make([]T, len(message)/int(unsafe.Sizeof(one)))
	copy(bytesOf(values), message)
	return values
}
