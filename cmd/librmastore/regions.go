package main

// #include "internal.h"
import "C"

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"sync"
	"time"
	"unsafe"

	"github.com/rmastore/rmastore/checkpoint"
	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

// A session lasts from rmastore_begin to rmastore_end.
type session struct {
	*checkpoint.Checkpoint
	family  *family // of the store's handle
	store   C.uintptr_t
	failure error // of rmastore_due, for the step that follows
	failed  bool  // rmastore_settle has returned an error, so the computation is not finished

	// The streams of rmastore_write and rmastore_read, until the next step.
	writers map[string]*checkpoint.StreamWriter
	readers map[string]*io.SectionReader
}

var current struct {
	sync.Mutex
	*session
}

type notBegun struct{}

func (notBegun) Error() string {
	return "regions and steps need rmastore_begin before them, and rmastore_end after"
}
func (notBegun) Unwrap() error { return errHandle }

// inSession is guard for a function of the regions.
func inSession(do func(*session) error) C.int {
	return guard(func() error {
		current.Lock()
		defer current.Unlock()
		if current.session == nil {
			return notBegun{}
		}
		if err := do(current.session); err != nil {
			return verbatim{err}
		}
		return nil
	})
}

// named is inSession for a function of one region.
func named(name *C.char, do func(*session, string) error) C.int {
	return inSession(func(s *session) error {
		if name == nil {
			return invalidf("the name of a region is NULL")
		}
		return do(s, C.GoString(name))
	})
}

func seconds(name string, value C.double) (time.Duration, error) {
	if length := float64(value) * float64(time.Second); length >= 0 && length < math.MaxInt64 {
		return time.Duration(math.Ceil(length)), nil
	}
	return 0, invalidf("%s cannot be %v", name, value)
}

// readOptions accepts the struct of any release, as readConfig does.
func readOptions(given *C.rmastore_options) (o checkpoint.Options, err error) {
	o.Warned = func() bool { return bool(C.warning_heard()) }
	if given == nil {
		return o, nil
	}
	var c C.rmastore_options
	raw, err := growable("the options", unsafe.Pointer(given), unsafe.Offsetof(c.flags)+unsafe.Sizeof(c.flags))
	if err != nil {
		return o, err
	}
	unknown := raw[copy(bytesOf(&c), raw):]
	if slices.ContainsFunc(unknown, func(b byte) bool { return b != 0 }) || c.flags&^(C.RMASTORE_RETURN_ERRORS|C.RMASTORE_NO_SIGNALS) != 0 {
		return o, invalidf("the options set fields or flags that librmastore %s does not have", version)
	}
	o.Every, o.Store = C.GoString(c.every), engine.Config{SpillDir: C.GoString(c.spill_dir), Replicas: int(c.replicas), Spares: int(c.spares)}
	o.Store.Parity = parityOf(c.parity)
	if o.MTBF, err = seconds("mtbf_seconds", c.mtbf_seconds); err == nil {
		o.SpillEvery, err = seconds("spill_every_seconds", c.spill_every_seconds)
	}
	return o, err
}

// firstMistake returns that of the lowest rank which has one, on all ranks.
func firstMistake(comm *rma.Comm, mine error) error {
	var text []byte
	if mine != nil {
		text = []byte(mine.Error())
	}
	all, err := rma.Allgather(context.Background(), comm, text)
	if rank := slices.IndexFunc(all, func(text []byte) bool { return len(text) > 0 }); rank >= 0 {
		return badArgument(all[rank])
	}
	return err
}

//export goBegun
func goBegun() C.int {
	current.Lock()
	defer current.Unlock()
	return truth(current.session != nil)
}

//export goBegin
func goBegin(parent C.int, given *C.rmastore_options) C.int {
	return guard(func() error {
		current.Lock()
		defer current.Unlock()
		comm, err := rma.Attach(int(parent))
		if err != nil {
			return err
		}
		options, mistake := readOptions(given)
		s := &session{family: &family{attached: comm, lent: true}}
		if err = firstMistake(comm, mistake); err == nil {
			s.Checkpoint, err = checkpoint.Open(context.Background(), comm, options)
		}
		if err != nil {
			return verbatim{errors.Join(err, freeComms(comm))}
		}
		s.store, current.session = s.family.add(s.Store()), s
		return nil
	})
}

// goEnd with leave is also for a job that is ending, which may never have begun.
//
//export goEnd
func goEnd(leave C.bool) C.int {
	return inSession(func(s *session) (err error) {
		if bool(leave) || s.failed {
			err = s.Close()
		} else {
			err = s.Finish(context.Background())
		}
		if errors.Is(err, rma.ErrWrongThread) {
			return err
		}
		s.family.forget()
		if current.session = nil; err != nil {
			return err
		}
		return freeComms(s.family.attached, s.Comm())
	})
}

// classify gives a region the flags of C.
func classify(name string, r checkpoint.Region, offset C.uint64_t, flags C.int) (checkpoint.Region, error) {
	switch kind := flags &^ C.RMASTORE_STATIC; {
	case kind == C.RMASTORE_PART && offset < 1<<60:
		r = r.Part(int(offset))
	case offset != 0:
		return r, invalidf("region %q cannot have the offset %d with the flags %#x", name, int64(offset), flags)
	case kind == C.RMASTORE_SHARED:
		r = r.Shared()
	case kind != 0:
		return r, invalidf("region %q cannot have the flags %#x", name, flags)
	}
	if flags&C.RMASTORE_STATIC != 0 {
		r = r.Static()
	}
	return r, nil
}

func (s *session) protect(name string, r checkpoint.Region, offset C.uint64_t, flags C.int) error {
	r, err := classify(name, r, offset, flags)
	if err == nil {
		s.Protect(name, r)
	}
	return err
}

// memoryOf is view for the bytes of a region or a stream.
func memoryOf(name string, start unsafe.Pointer, bytes C.size_t) ([]byte, error) {
	data, err := view[byte]("", start, bytes)
	switch {
	case err == nil:
		return data, nil
	case start == nil:
		return nil, invalidf("%q has %d bytes, but its address is NULL (in Fortran: it is not contiguous)", name, bytes)
	}
	return nil, invalidf("%q cannot have %d bytes", name, int64(bytes))
}

//export goProtect
func goProtect(name *C.char, start unsafe.Pointer, bytes C.size_t, offset C.uint64_t, flags C.int) C.int {
	return named(name, func(s *session, name string) error {
		data, err := memoryOf(name, start, bytes)
		if err != nil {
			return err
		}
		return s.protect(name, checkpoint.Bytes(data), offset, flags)
	})
}

//export goProtectMovable
func goProtectMovable(name *C.char, locate C.rmastore_locator, object unsafe.Pointer, offset C.uint64_t, flags C.int) C.int {
	return named(name, func(s *session, name string) error {
		if locate == nil {
			return invalidf("the locator of region %q is NULL", name)
		}
		bytes := new(C.size_t)
		return s.protect(name, checkpoint.Movable(
			func() []byte {
				start := C.call_locator(locate, object, bytes, 0)
				return unsafe.Slice((*byte)(start), *bytes)
			},
			func(saved int) {
				*bytes = C.size_t(saved)
				C.call_locator(locate, object, bytes, 1)
			}), offset, flags)
	})
}

//export goUnprotect
func goUnprotect(name *C.char) C.int {
	return named(name, func(s *session, name string) error {
		s.Unprotect(name)
		delete(s.writers, name)
		return nil
	})
}

// step makes a call that may save.
func step(do func(*checkpoint.Checkpoint, context.Context) error) C.int {
	return inSession(func(s *session) error {
		err := s.failure
		if s.failure = nil; err != nil {
			return err
		}
		s.closeStreams()
		if err = do(s.Checkpoint, context.Background()); errors.Is(err, checkpoint.ErrStopped) {
			C.warning_forget()
		}
		return err
	})
}

//export goStep
func goStep() C.int { return step((*checkpoint.Checkpoint).Step) }

//export goSave
func goSave() C.int { return step((*checkpoint.Checkpoint).Save) }

//export goResume
func goResume() C.int {
	return inSession(func(s *session) error { return s.Resume(context.Background()) })
}

//export goDue
func goDue(out *C.int) C.int {
	return inSession(func(s *session) error {
		if s.failure == nil {
			var due bool
			due, s.failure = s.Due(context.Background())
			*out = truth(due)
		}
		return s.failure
	})
}

//export goRestarting
func goRestarting(out *C.int) C.int {
	return inSession(func(s *session) error {
		*out = truth(s.Restarting())
		return nil
	})
}

//export goSavedSize
func goSavedSize(name *C.char, out *C.size_t) C.int {
	return named(name, func(s *session, name string) error {
		if bytes, found := s.SavedSize(name); found {
			*out = C.size_t(bytes)
		}
		return nil
	})
}

// errorOf is an error that has the given code, or nil.
func errorOf(code C.int) error {
	if code == C.RMASTORE_OK {
		return nil
	}
	for _, known := range codes {
		if known.code == code {
			return known.err
		}
	}
	return fmt.Errorf("code %d was given to rmastore_settle: %s", code, C.GoString(C.rmastore_strerror(code)))
}

// missing lists the processes of before that after lacks.
func missing(before, after *rma.Comm) (gone []rma.WorldRank) {
	stays := map[rma.WorldRank]bool{}
	for rank := range after.Size() {
		stays[after.WorldRank(rank)] = true
	}
	for rank := range before.Size() {
		if id := before.WorldRank(rank); !stays[id] {
			gone = append(gone, id)
		}
	}
	return gone
}

//export goSettle
func goSettle(code C.int, out *C.int) C.int {
	return inSession(func(s *session) error {
		before := s.Comm()
		again, err := s.Settle(context.Background(), errorOf(code))
		s.closeStreams()
		s.failure, s.failed, *out = nil, err != nil, truth(again)
		if again {
			s.family.change.Lost = missing(before, s.Comm())
		}
		return err
	})
}

//export goRegionsStore
func goRegionsStore(out *C.uintptr_t) C.int {
	return inSession(func(s *session) error {
		if out == nil {
			return invalidf("the place for the store is NULL")
		}
		*out = s.store
		return nil
	})
}
