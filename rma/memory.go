package rma

import (
	"fmt"

	"github.com/rmastore/rmastore/internal/base/offheap"
)

// Alloc returns zeroed, resident memory outside the Go heap, on huge pages
// where the kernel has them. It takes whole pages of 2 MiB. Only [Free]
// releases it.
func Alloc(bytes int) ([]byte, error) {
	if bytes < 0 {
		return nil, fmt.Errorf("cannot allocate %d bytes", bytes)
	}
	memory, err := offheap.Reserve(uint64(bytes))
	if err != nil {
		return nil, err
	}
	if err := offheap.Commit(memory); err != nil {
		_ = offheap.Unmap(memory) // cannot fail: it was just reserved
		return nil, err
	}
	return memory[:bytes], nil
}

// Free releases memory from [Alloc]. No window may still expose it.
func Free(memory []byte) error { return offheap.Unmap(memory) }

// mustStage reports whether MPI may not be given data itself: see Memory in
// the package's documentation.
func mustStage(data []byte) bool { return info.PinsMemory && !offheap.Contains(data) }
