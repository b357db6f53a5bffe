package main

// #include "internal.h"
import "C"

import (
	"context"
	"errors"
	"fmt"
	"unsafe"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

func convert[To, From ~int | ~int32](ranks []From) []To {
	converted := make([]To, len(ranks))
	for i, rank := range ranks {
		converted[i] = To(rank)
	}
	return converted
}

func (f *family) note(change engine.Change, err error) error {
	if err == nil {
		f.change = change
	}
	return err
}

//export goAgree
func goAgree(id C.uintptr_t, code C.int) C.int {
	return on(id, func(h *handle) error {
		var mine error
		switch code {
		case C.RMASTORE_OK:
		case C.RMASTORE_ERR_RANK_FAILED:
			mine = rma.ErrRankFailed
		default:
			mine = fmt.Errorf("code %d was given to rmastore_agree: %s", code, C.GoString(C.rmastore_strerror(code)))
		}
		return h.store.Agree(context.Background(), mine)
	})
}

// goMayCall fails if the calling thread may not call MPI.
//
//export goMayCall
func goMayCall(id C.uintptr_t) C.int {
	return on(id, func(h *handle) error {
		if err := h.attached.Err(); errors.Is(err, rma.ErrWrongThread) {
			return err
		}
		return nil
	})
}

//export goRecover
func goRecover(id C.uintptr_t, start unsafe.Pointer, count C.size_t) C.int {
	// More than any job has ranks, and little enough to copy.
	const maxLost = 1 << 26
	return on(id, func(h *handle) error {
		lost, mistake := view[C.int]("lost", start, count)
		if len(lost) > maxLost {
			mistake = invalidf("lost cannot have a length of %d", count)
		}
		if mistake != nil {
			lost = []C.int{-1}
		}
		return ownFirst(mistake, h.note(h.store.Recover(context.Background(), convert[rma.WorldRank](lost)...)))
	})
}

//export goAwait
func goAwait(id C.uintptr_t) C.int {
	return on(id, func(h *handle) error { return h.note(h.store.Await(context.Background())) })
}

//export goShare
func goShare(id C.uintptr_t, start *unsafe.Pointer, count *C.size_t) C.int {
	return on(id, func(h *handle) error { return h.share.lend(h.change.ShareOf(h.store), start, count) })
}

//export goLostRanks
func goLostRanks(id C.uintptr_t, start *unsafe.Pointer, count *C.size_t) C.int {
	return on(id, func(h *handle) error { return h.lost.lend(convert[C.int](h.change.Lost), start, count) })
}

//export goPromotedRanks
func goPromotedRanks(id C.uintptr_t, start *unsafe.Pointer, count *C.size_t) C.int {
	return on(id, func(h *handle) error { return h.promoted.lend(convert[C.int](h.change.Promoted), start, count) })
}

//export goRepair
func goRepair(id C.uintptr_t) C.int {
	return on(id, func(h *handle) error { return h.store.Repair(context.Background()) })
}

//export goScrub
func goScrub(id C.uintptr_t, out *C.rmastore_scrub_report) C.int {
	return on(id, func(h *handle) error {
		r, err := h.store.Scrub(context.Background())
		if err == nil {
			set(out, C.rmastore_scrub_report{checked: C.uint64_t(r.Checked), mended: C.uint64_t(r.Mended), corrupt: C.uint64_t(r.Corrupt)})
		}
		return err
	})
}
