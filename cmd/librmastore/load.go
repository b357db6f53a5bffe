package main

// #include "internal.h"
import "C"

import (
	"context"
	"fmt"
	"slices"
	"unsafe"

	"github.com/rmastore/rmastore/engine"
)

//export goLoad
func goLoad(id C.uintptr_t, version C.uint64_t, start unsafe.Pointer, count C.size_t, buffer unsafe.Pointer, bytes C.size_t) C.int {
	return on(id, func(h *handle) error {
		ranges, err := view[engine.Range]("ranges", start, count)
		if err != nil {
			return err
		}
		buf, err := view[byte]("the buffer", buffer, bytes)
		if err != nil {
			return err
		}
		return h.at(version).Load(context.Background(), buf, ranges...)
	})
}

//export goSizes
func goSizes(id C.uintptr_t, version C.uint64_t, start unsafe.Pointer, count C.size_t, out unsafe.Pointer, capacity C.size_t) C.int {
	return on(id, func(h *handle) error {
		ranges, err := view[engine.Range]("ranges", start, count)
		if err != nil {
			return err
		}
		room, err := view[int]("sizes", out, capacity)
		if err != nil {
			return err
		}
		// This comes first because the engine allocates for whatever is asked.
		left := uint64(len(room))
		for _, r := range ranges {
			if r.Count > left {
				return fmt.Errorf("%w: the ranges have more than the %d blocks that sizes has room for", engine.ErrShortBuffer, len(room))
			}
			left -= r.Count
		}
		sizes, err := h.at(version).Sizes(context.Background(), ranges...)
		copy(room, sizes)
		return err
	})
}

//export goVersions
func goVersions(id C.uintptr_t, start *unsafe.Pointer, count *C.size_t) C.int {
	return on(id, func(h *handle) error {
		var versions []C.rmastore_version
		for _, v := range h.store.Versions() {
			versions = append(versions, C.rmastore_version{
				number: C.uint64_t(v.Number), blocks: C.uint64_t(v.Blocks), bytes: C.uint64_t(v.Bytes),
				replicas: C.int(v.Replicas), domains: C.int(v.Domains),
			})
		}
		return h.versions.lend(versions, start, count)
	})
}

// describe finds a version that can be loaded, or says what a load of it would.
func describe(versions []engine.Version, number uint64) (engine.Version, error) {
	for _, v := range slices.Backward(versions) {
		if v.Number == number || number == C.RMASTORE_NEWEST {
			return v, nil
		}
	}
	switch {
	case len(versions) == 0:
		return engine.Version{}, engine.ErrNoVersion
	case number < versions[len(versions)-1].Number:
		return engine.Version{}, fmt.Errorf("%w: version %d", engine.ErrVersionGone, number)
	}
	return engine.Version{}, fmt.Errorf("%w: version %d", engine.ErrNoVersion, number)
}

//export goRedundancy
func goRedundancy(id C.uintptr_t, version C.uint64_t, out *C.rmastore_redundancy) C.int {
	return on(id, func(h *handle) error {
		raw, err := growable("the redundancy", unsafe.Pointer(out), unsafe.Offsetof(out.domain_tolerance)+unsafe.Sizeof(out.domain_tolerance))
		if err != nil {
			return err
		}
		v, err := describe(h.store.Versions(), uint64(version))
		if err != nil {
			return err
		}
		redundancy := C.rmastore_redundancy{
			struct_size: C.size_t(len(raw)), replicas: C.int(v.Replicas),
			parity: C.rmastore_parity{k: C.int(v.Parity.K), m: C.int(v.Parity.M)}, domain_tolerance: C.int(v.DomainTolerance),
		}
		clear(raw[copy(raw, bytesOf(&redundancy)):])
		return nil
	})
}

//export goOwned
func goOwned(id C.uintptr_t, start *unsafe.Pointer, count *C.size_t) C.int {
	return on(id, func(h *handle) error { return h.owned.lend(h.store.Owned(), start, count) })
}
