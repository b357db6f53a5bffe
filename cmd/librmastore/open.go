package main

// #include "internal.h"
import "C"

import (
	"errors"
	"math"
	"slices"
	"time"
	"unsafe"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/rma"
)

const configFlags = C.RMASTORE_PLAIN_PLACEMENT | C.RMASTORE_NO_CHECKSUMS | C.RMASTORE_DETECT_CHANGES | C.RMASTORE_BACKGROUND_PROGRESS

// readConfig accepts the struct of any release: fields that the caller lacks
// are zero, and those that the library lacks must be.
func readConfig(given *C.rmastore_config) (config engine.Config, background bool, err error) {
	var c C.rmastore_config
	raw, err := growable("the configuration", unsafe.Pointer(given), unsafe.Offsetof(c.reserve_bytes)+unsafe.Sizeof(c.reserve_bytes))
	if err != nil {
		return config, false, err
	}
	unknown := raw[copy(bytesOf(&c), raw):]
	timeout := float64(c.timeout_seconds) * float64(time.Second)
	switch {
	case slices.ContainsFunc(unknown, func(b byte) bool { return b != 0 }) || c.flags&^configFlags != 0:
		return config, false, invalidf("the configuration sets fields or flags that librmastore %s does not have", version)
	case !(timeout >= 0 && timeout < math.MaxInt64):
		return config, false, invalidf("timeout_seconds cannot be %v", c.timeout_seconds)
	}
	config = engine.Config{
		BlockSize:     int(c.block_size), // RMASTORE_VARIABLE_SIZE becomes engine.VariableSize
		Replicas:      int(c.replicas),
		Parity:        parityOf(c.parity),
		Keep:          int(c.keep),
		RangeBytes:    int(c.range_bytes),
		SpillDir:      C.GoString(c.spill_dir),
		NoChecksums:   c.flags&C.RMASTORE_NO_CHECKSUMS != 0,
		DetectChanges: c.flags&C.RMASTORE_DETECT_CHANGES != 0,
		Spares:        int(c.spares),
		Domain:        C.GoString(c.domain),
		LinkGbps:      float64(c.link_gbps),
		Timeout:       time.Duration(math.Ceil(timeout)),
		ReserveBytes:  uint64(c.reserve_bytes),
		Resident:      C.GoString(c.resident),
		ResidentDir:   C.GoString(c.resident_dir),
	}
	if c.flags&C.RMASTORE_PLAIN_PLACEMENT != 0 {
		config.Placement = layout.Plain
	}
	return config, c.flags&C.RMASTORE_BACKGROUND_PROGRESS != 0, nil
}

func parityOf(c C.rmastore_parity) engine.Parity { return engine.Parity{K: int(c.k), M: int(c.m)} }

// startProgress goes through MPI_COMM_SELF, so that a refusal on some ranks
// leaves no others waiting for them.
func startProgress(self C.int) error {
	comm, err := rma.Attach(int(self), rma.BackgroundProgress)
	if err != nil {
		return invalidf("%v", err)
	}
	return comm.Free()
}

//export goOpen
func goOpen(parent, self C.int, given *C.rmastore_config, out *C.uintptr_t) C.int {
	return guard(func() error {
		comm, err := rma.Attach(int(parent))
		if err != nil {
			return err
		}
		config, background, mistake := readConfig(given)
		if mistake == nil && out == nil {
			mistake = invalidf("the place for the store is NULL")
		}
		if mistake == nil && background {
			mistake = startProgress(self)
		}
		if mistake != nil {
			config = engine.Config{}
		}
		store, err := engine.Open(comm, config)
		if err != nil {
			return errors.Join(ownFirst(mistake, err), freeComms(comm))
		}
		*out = (&family{attached: comm}).add(store)
		return nil
	})
}

//export goSibling
func goSibling(id C.uintptr_t, given *C.rmastore_config, out *C.uintptr_t) C.int {
	return on(id, func(h *handle) error {
		config, background, err := readConfig(given)
		switch {
		case err != nil:
			return err
		case out == nil:
			return invalidf("the place for the sibling is NULL")
		case background:
			return invalidf("RMASTORE_BACKGROUND_PROGRESS belongs to the store that rmastore_open made")
		}
		sibling, err := h.store.Sibling(config)
		if err == nil {
			*out = h.add(sibling)
		}
		return err
	})
}

// goComm leaves out as it is on a spare.
//
//export goComm
func goComm(id C.uintptr_t, out *C.int) C.int {
	return on(id, func(h *handle) error {
		if out == nil {
			return invalidf("the place for the communicator is NULL")
		}
		if comm := h.store.Comm(); comm != nil {
			*out = C.int(comm.FortranHandle())
		}
		return nil
	})
}

//export goRegisterComm
func goRegisterComm(id C.uintptr_t, theirs C.int) C.int {
	return on(id, func(h *handle) error {
		comm := h.store.Comm()
		if comm == nil {
			return invalidf("a waiting spare has no communicator to derive others from")
		}
		return comm.Register(int(theirs))
	})
}

//export goClose
func goClose(id C.uintptr_t) C.int {
	return on(id, func(h *handle) error {
		if h.lent {
			return invalidf("this is the store of the regions, which rmastore_end closes")
		}
		err := h.store.Close()
		if errors.Is(err, rma.ErrWrongThread) {
			return err
		}
		h.forget()
		if err != nil {
			return err
		}
		return freeComms(h.attached, h.store.Comm())
	})
}

// freeComms leaves a communicator that has a dead rank, since MPI_Comm_free is collective.
func freeComms(comms ...*rma.Comm) (err error) {
	for _, comm := range slices.Compact(comms) {
		if comm == nil {
			continue
		}
		if failed, unknown := comm.Failed(); unknown == nil && len(failed) == 0 {
			err = errors.Join(err, comm.Free())
		}
	}
	return err
}

//export goStats
func goStats(id C.uintptr_t, out *C.rmastore_stats) C.int {
	return on(id, func(h *handle) error {
		raw, err := growable("stats", unsafe.Pointer(out), unsafe.Offsetof(out.windows)+unsafe.Sizeof(out.windows))
		if err != nil {
			return err
		}
		s := h.store.Stats()
		stats := C.rmastore_stats{
			struct_size:    C.size_t(len(raw)),
			sent_bytes:     C.uint64_t(s.SentBytes),
			local_bytes:    C.uint64_t(s.LocalBytes),
			remote_bytes:   C.uint64_t(s.RemoteBytes),
			disk_bytes:     C.uint64_t(s.DiskBytes),
			repaired_bytes: C.uint64_t(s.RepairedBytes),
			get_calls:      C.uint64_t(s.GetCalls),
			get_bytes:      C.uint64_t(s.GetBytes),
			memory_bytes:   C.uint64_t(s.MemoryBytes),
			direct_bytes:   C.uint64_t(s.DirectBytes),
			rebuilt_bytes:  C.uint64_t(s.RebuiltBytes),
			windows:        C.uint64_t(s.Windows),
		}
		for _, source := range s.Sources {
			stats.corrupt_reads += C.uint64_t(source.CorruptReads)
		}
		clear(raw[copy(raw, bytesOf(&stats)):])
		return nil
	})
}
