package main

// #include "internal.h"
import "C"

import (
	"context"
	"unsafe"
)

//export goSpill
func goSpill(id C.uintptr_t, version C.uint64_t) C.int {
	return on(id, func(h *handle) error { return h.at(version).Spill(context.Background()) })
}

//export goFlush
func goFlush(id C.uintptr_t) C.int {
	return on(id, func(h *handle) error { return h.store.Flush(context.Background()) })
}

//export goRestore
func goRestore(id C.uintptr_t, number *C.uint64_t, skipped *unsafe.Pointer) C.int {
	return on(id, func(h *handle) error {
		restored, err := h.store.Restore(context.Background())
		var text []byte
		for _, why := range restored.Skipped {
			text = append(append(text, why...), '\n')
		}
		set(skipped, h.skipped.hold(append(text, 0)))
		return giveNumber(number, restored.Version, err)
	})
}
