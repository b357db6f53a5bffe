package offheap

import (
	"bytes"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// checkedBytes is the smallest request worth the cost of asking the kernel.
const checkedBytes = 128 << 20

// checkAvailable refuses a request that the node plainly cannot meet. Linux
// would grant it and then kill some process, which is no error to act on.
func checkAvailable(want uint64) error {
	if want < checkedBytes {
		return nil
	}
	info, _ := os.ReadFile("/proc/meminfo") // where it is unreadable, mmap decides
	_, line, _ := bytes.Cut(info, []byte("MemAvailable:"))
	var kib uint64
	if n, _ := fmt.Sscan(string(line), &kib); n == 1 && want > kib<<10 {
		return fmt.Errorf("map %d bytes with %d available: %w", want, kib<<10, unix.ENOMEM)
	}
	return nil
}

// NodeBytes is the size of this node's memory, or 0 if unknown.
func NodeBytes() uint64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return 0
	}
	return info.Totalram * uint64(info.Unit)
}
