package errwire

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"reflect"
	"strconv"
	"syscall"
	"testing"

	"github.com/rmastore/rmastore/internal/base/fault"
)

func TestBareErrorsArriveAsTheyWere(t *testing.T) {
	_, syntax := strconv.Atoi("1,5")
	for _, err := range []error{
		nil, fault.ErrInvalid, fs.ErrInvalid, fault.ErrVersionGone, io.EOF, context.DeadlineExceeded, syscall.EACCES, syntax,
		&fs.PathError{Op: "open", Path: "not \xff text", Err: syscall.ENOENT},
		&os.LinkError{Op: "rename", Old: "a", New: "b", Err: os.NewSyscallError("fsync", syscall.EIO)},
	} {
		if got := Decode(Encode(err)); !reflect.DeepEqual(got, err) || errors.Is(got, fault.ErrInvalid) != errors.Is(err, fault.ErrInvalid) {
			t.Errorf("got %#v, want %#v", got, err)
		}
	}
}

func TestAChainKeepsAllThatItWraps(t *testing.T) {
	path := &fs.PathError{Op: "write", Path: "/spill", Err: syscall.ENOSPC}
	sent := errors.Join(fmt.Errorf("%w: %w", fault.ErrDisk, path), context.Canceled, errors.New("the program's own"))
	got := Decode(Encode(sent))
	if arrived, _ := errors.AsType[*fs.PathError](got); got.Error() != sent.Error() || !reflect.DeepEqual(arrived, path) {
		t.Errorf("got %q with %#v", got, arrived)
	}
	for _, target := range []error{fault.ErrDisk, syscall.ENOSPC, context.Canceled, fault.ErrInvalid, fs.ErrNotExist, syscall.EIO} {
		if errors.Is(got, target) != errors.Is(sent, target) {
			t.Errorf("errors.Is(%v) has changed", target)
		}
	}
	if string(Encode(got)) != string(Encode(sent)) {
		t.Error("the error changes on a second journey")
	}
}

func TestTextAloneMakesNoSentinel(t *testing.T) {
	for _, text := range []string{"", fault.ErrRankFailed.Error()} {
		if got := Decode(Encode(errors.New(text))); got == nil || got.Error() != text || errors.Is(got, fault.ErrRankFailed) {
			t.Errorf("%q became %#v", text, got)
		}
	}
}

func TestACutReportIsStillAnError(t *testing.T) {
	whole := Encode(&fs.PathError{Op: "open", Path: "x", Err: syscall.EACCES})
	for n := 1; n < len(whole); n++ {
		if Decode(whole[:n]) == nil {
			t.Fatalf("the first %d bytes decode as success", n)
		}
	}
}
