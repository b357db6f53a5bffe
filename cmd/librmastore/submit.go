package main

// #include "internal.h"
import "C"

import (
	"context"
	"errors"
	"unsafe"

	"github.com/rmastore/rmastore/engine"
)

var errNotStarted = invalidf("no submit has been started on this store")

func readRun(run *C.rmastore_run) (engine.Blocks, error) {
	data, dataErr := view[byte]("a run's data", run.data, run.bytes)
	sizes, sizesErr := view[int]("a run's sizes", unsafe.Pointer(run.sizes), run.size_count)
	changed, changedErr := view[engine.Range]("a run's changed", unsafe.Pointer(run.changed), run.changed_count)
	blocks := engine.Blocks{First: uint64(run.first), Data: data, Sizes: sizes, ShortLast: run.flags&C.RMASTORE_SHORT_LAST != 0}
	switch {
	case run.flags&^(C.RMASTORE_SHORT_LAST|C.RMASTORE_ONLY_CHANGED) != 0:
		return blocks, invalidf("a run has the unknown flags %#x", run.flags)
	case run.flags&C.RMASTORE_ONLY_CHANGED != 0:
		blocks = blocks.Changed(changed...)
	case len(changed) > 0:
		return blocks, invalidf("a run lists changed blocks without RMASTORE_ONLY_CHANGED")
	}
	return blocks, errors.Join(dataErr, sizesErr, changedErr)
}

// readRuns turns a mistake into blocks that fail the submit on all ranks.
func readRuns(start *C.rmastore_run, count C.size_t) (blocks []engine.Blocks) {
	runs, mistake := view[C.rmastore_run]("runs", unsafe.Pointer(start), count)
	for i := 0; i < len(runs) && mistake == nil; i++ {
		var b engine.Blocks
		b, mistake = readRun(&runs[i])
		blocks = append(blocks, b)
	}
	if mistake != nil {
		return []engine.Blocks{engine.Refusal(mistake)}
	}
	return blocks
}

func giveNumber(out *C.uint64_t, v engine.Version, err error) error {
	if err == nil {
		set(out, C.uint64_t(v.Number))
	}
	return err
}

//export goSubmit
func goSubmit(id C.uintptr_t, runs *C.rmastore_run, count C.size_t, number *C.uint64_t) C.int {
	return on(id, func(h *handle) error {
		v, err := h.store.Submit(context.Background(), readRuns(runs, count)...)
		return giveNumber(number, v, err)
	})
}

//export goStart
func goStart(id C.uintptr_t, runs *C.rmastore_run, count C.size_t) C.int {
	return on(id, func(h *handle) error {
		pending, err := h.store.Start(context.Background(), readRuns(runs, count)...)
		if codeOf(err) != C.RMASTORE_ERR_THREAD { // which leaves the one before running
			h.pending = pending
		}
		return err
	})
}

//export goTest
func goTest(id C.uintptr_t, done *C.int) C.int {
	return on(id, func(h *handle) error {
		switch {
		case done == nil:
			return invalidf("done is NULL")
		case h.pending == nil:
			return errNotStarted
		}
		// Done has no error to say that this thread may not call MPI.
		if err := h.attached.Err(); err != nil && codeOf(err) != C.RMASTORE_ERR_RANK_FAILED {
			return err
		}
		*done = truth(h.pending.Done())
		return nil
	})
}

//export goWait
func goWait(id C.uintptr_t, number *C.uint64_t) C.int {
	return on(id, func(h *handle) error {
		if h.pending == nil {
			return errNotStarted
		}
		v, err := h.pending.Wait(context.Background())
		return giveNumber(number, v, err)
	})
}
