package offheap

import (
	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/room"
)

// checkedBytes is the smallest request worth the cost of asking the kernel.
const checkedBytes = 32 << 20

// CheckAvailable refuses a request that the node or the cgroup cannot meet even
// for this process alone.
func CheckAvailable(want uint64) error {
	if want < checkedBytes {
		return nil
	}
	limits := room.Limits("/")
	return room.Check(limits, room.Demand{Bytes: want, Under: room.IDs(limits)})
}

// NodeBytes is the size of this node's memory, or 0 if unknown.
func NodeBytes() uint64 {
	var info unix.Sysinfo_t
	if unix.Sysinfo(&info) != nil {
		return 0
	}
	return info.Totalram * uint64(info.Unit)
}
