package main

// #include "internal.h"
import "C"

import (
	"context"
	"fmt"
	"io"
	"runtime/cgo"
	"unsafe"

	"github.com/rmastore/rmastore/checkpoint"
)

// closeStreams completes what rmastore_write has written.
func (s *session) closeStreams() {
	if len(s.writers)+len(s.readers) == 0 {
		return
	}
	for _, w := range s.writers {
		_ = w.Close() // which cannot fail
	}
	s.writers, s.readers = nil, nil
}

//export goWrite
func goWrite(name *C.char, start unsafe.Pointer, bytes C.size_t) C.int {
	return named(name, func(s *session, name string) error {
		data, err := memoryOf(name, start, bytes)
		if err != nil {
			return err
		}
		if s.writers == nil {
			s.writers = map[string]*checkpoint.StreamWriter{}
		}
		if s.writers[name] == nil {
			s.writers[name] = s.CreateStream(name)
		}
		_, err = s.writers[name].Write(data)
		return err
	})
}

//export goRead
func goRead(name *C.char, start unsafe.Pointer, bytes C.size_t) C.int {
	return named(name, func(s *session, name string) error {
		data, err := memoryOf(name, start, bytes)
		if err != nil {
			return err
		}
		if s.readers == nil {
			s.readers = map[string]*io.SectionReader{}
		}
		r, found := s.readers[name]
		if !found {
			if r, found = s.OpenStream(context.Background(), name); !found {
				return fmt.Errorf("%w: there is no stream %q to restore", checkpoint.ErrMismatch, name)
			}
			s.readers[name] = r
		}
		if at, _ := r.Seek(0, io.SeekCurrent); int64(len(data)) > r.Size()-at {
			return fmt.Errorf("%w: stream %q has %d bytes left, and %d were asked for", checkpoint.ErrMismatch, name, r.Size()-at, len(data))
		}
		_, err = io.ReadFull(r, data)
		return err
	})
}

// goOpenStream leaves out as it is if there is no such stream to read.
//
//export goOpenStream
func goOpenStream(name *C.char, write C.bool, out *C.uintptr_t, size *C.int64_t) C.int {
	return named(name, func(s *session, name string) error {
		if write {
			delete(s.writers, name)
			*out = C.uintptr_t(cgo.NewHandle(s.CreateStream(name)))
		} else if r, found := s.OpenStream(context.Background(), name); found {
			*out, *size = C.uintptr_t(cgo.NewHandle(r)), C.int64_t(r.Size())
		}
		return nil
	})
}

//export goTransfer
func goTransfer(stream C.uintptr_t, start unsafe.Pointer, bytes C.size_t, offset C.int64_t) C.int {
	return guard(func() (err error) {
		switch data := unsafe.Slice((*byte)(start), bytes); s := cgo.Handle(stream).Value().(type) {
		case io.WriterAt:
			_, err = s.WriteAt(data, int64(offset))
		case io.ReaderAt:
			_, err = s.ReadAt(data, int64(offset))
		}
		return err
	})
}

//export goCloseStream
func goCloseStream(stream C.uintptr_t) C.int {
	return guard(func() error {
		defer cgo.Handle(stream).Delete()
		if w, writes := cgo.Handle(stream).Value().(io.Closer); writes {
			return w.Close()
		}
		return nil
	})
}
