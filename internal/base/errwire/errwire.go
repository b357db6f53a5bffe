// Package errwire carries an error from one rank to the others, so that
// [errors.Is] and [errors.As] answer there as they did where it arose.
//
// An error keeps its text, every sentinel of package fault, the common ones of
// the standard library, and the contents of the types given to [Register]. Of
// any other type, only the text and what it wraps arrive.
package errwire

import (
	"context"
	"encoding/binary"
	"errors"
	"io"
	"io/fs"
	"os"
	"reflect"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/rmastore/rmastore/internal/base/fault"
)

// A kind is a sentinel or a type that survives the journey.
type kind struct {
	name  string
	split func(error) (fields []string, cause error, found bool)
	join  func(fields []string, cause error) error
}

// kinds is sorted by name, so that programs which link different packages agree
// on the order. It changes only while packages are initialised.
var kinds []kind

func find(name string) (int, bool) {
	return slices.BinarySearchFunc(kinds, name, func(k kind, name string) int { return strings.Compare(k.name, name) })
}

func add(k kind) {
	i, taken := find(k.name)
	if taken {
		panic("errwire: " + k.name + " is registered twice")
	}
	kinds = slices.Insert(kinds, i, k)
}

// RegisterValues makes a package's sentinels keep their identity. Call it from init.
func RegisterValues(pkg string, sentinels ...error) {
	for _, sentinel := range sentinels {
		add(kind{
			name:  pkg + ": " + sentinel.Error(),
			split: func(err error) ([]string, error, bool) { return nil, nil, errors.Is(err, sentinel) },
			join:  func([]string, error) error { return sentinel },
		})
	}
}

// Register makes the first error of type T in a chain keep its contents. Call
// it from init. split returns the error's fields, always equally many, and
// what it wraps, or nil. join gets those back.
func Register[T error](split func(T) (fields []string, cause error), join func(fields []string, cause error) T) {
	add(kind{
		name: reflect.TypeFor[T]().String(),
		split: func(err error) (fields []string, cause error, found bool) {
			typed, found := errors.AsType[T](err)
			if found {
				fields, cause = split(typed)
			}
			return fields, cause, found
		},
		join: func(fields []string, cause error) error { return join(fields, cause) },
	})
}

func init() {
	RegisterValues("fault",
		fault.ErrRankFailed, fault.ErrWrongThread, fault.ErrStalled, fault.ErrInvalid, fault.ErrNoVersion, fault.ErrVersionGone,
		fault.ErrOutOfRange, fault.ErrShortBuffer, fault.ErrNoMemory, fault.ErrDisk, fault.ErrClosed, fault.ErrReleased, fault.ErrInterrupted,
	)
	RegisterValues("std",
		context.Canceled, context.DeadlineExceeded, errors.ErrUnsupported, os.ErrDeadlineExceeded, strconv.ErrRange, strconv.ErrSyntax,
		io.EOF, io.ErrUnexpectedEOF, io.ErrShortWrite, io.ErrShortBuffer, io.ErrClosedPipe,
		fs.ErrNotExist, fs.ErrExist, fs.ErrPermission, fs.ErrClosed, fs.ErrInvalid,
	)
	Register(
		func(e syscall.Errno) ([]string, error) { return []string{strconv.Itoa(int(e))}, nil },
		func(f []string, _ error) syscall.Errno { number, _ := strconv.Atoi(f[0]); return syscall.Errno(number) })
	Register(
		func(e *fs.PathError) ([]string, error) { return []string{e.Op, e.Path}, e.Err },
		func(f []string, cause error) *fs.PathError { return &fs.PathError{Op: f[0], Path: f[1], Err: cause} })
	Register(
		func(e *os.LinkError) ([]string, error) { return []string{e.Op, e.Old, e.New}, e.Err },
		func(f []string, cause error) *os.LinkError {
			return &os.LinkError{Op: f[0], Old: f[1], New: f[2], Err: cause}
		})
	Register(
		func(e *os.SyscallError) ([]string, error) { return []string{e.Syscall}, e.Err },
		func(f []string, cause error) *os.SyscallError { return &os.SyscallError{Syscall: f[0], Err: cause} })
	Register(
		func(e *strconv.NumError) ([]string, error) { return []string{e.Func, e.Num}, e.Err },
		func(f []string, cause error) *strconv.NumError {
			return &strconv.NumError{Func: f[0], Num: f[1], Err: cause}
		})
}

// maxDepth bounds how many registered errors are followed, one inside the other.
const maxDepth = 4

// Encode returns err as bytes for [Decode], which are empty only for nil.
// Equal errors give equal bytes.
func Encode(err error) []byte { return []byte(encode(err, maxDepth)) }

func encode(err error, depth int) string {
	if err == nil {
		return ""
	}
	parts := []string{err.Error()}
	for i := 0; i < len(kinds) && depth > 0; i++ {
		if fields, cause, found := kinds[i].split(err); found {
			parts = append(parts, pack(append([]string{kinds[i].name, encode(cause, depth-1)}, fields...)))
		}
	}
	return pack(parts)
}

// Decode returns the error that another process encoded.
func Decode(data []byte) error {
	if len(data) == 0 {
		return nil
	}
	parts := unpack(data)
	if len(parts) == 0 {
		return errors.New("another rank's error arrived damaged")
	}
	e := &carried{text: parts[0]}
	for _, part := range parts[1:] {
		if f := unpack([]byte(part)); len(f) >= 2 {
			if i, known := find(f[0]); known {
				e.causes = append(e.causes, kinds[i].join(f[2:], Decode([]byte(f[1]))))
			}
		}
	}
	// What was bare arrives bare, for callers that compare with == or switch on the type.
	for _, cause := range e.causes {
		if encode(cause, maxDepth) == string(data) {
			return cause
		}
	}
	return e
}

type carried struct {
	text   string
	causes []error
}

func (e *carried) Error() string   { return e.text }
func (e *carried) Unwrap() []error { return e.causes }

func pack(parts []string) string {
	var out []byte
	for _, part := range parts {
		out = append(binary.AppendUvarint(out, uint64(len(part))), part...)
	}
	return string(out)
}

// unpack returns nothing if data is not from pack.
func unpack(data []byte) (parts []string) {
	for len(data) > 0 {
		length, n := binary.Uvarint(data)
		if n <= 0 || length > uint64(len(data)-n) {
			return nil
		}
		parts, data = append(parts, string(data[n:][:length])), data[n:][length:]
	}
	return parts
}
