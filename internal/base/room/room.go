// Package room says how much more memory a process may take. Linux grants a
// request that it cannot meet and then kills some process, which is no error
// that a program could act on, so the limits must be asked first.
package room

import (
	"fmt"
	"math"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"github.com/zeebo/xxh3"
)

// A Limit bounds the memory of several processes together: a node's, or a cgroup's.
type Limit struct {
	// ID is the same in all processes under this limit, and in no others.
	ID   uint64
	Name string
	// Free counts the page cache, which the kernel gives up on demand, and no swap.
	Free uint64
}

// Limits measures the limits on this process now, from the /proc and /sys
// below root. The node's comes first. It leaves out any that it cannot read.
func Limits(root string) []Limit {
	var limits []Limit
	boot := read(root, "proc/sys/kernel/random/boot_id")
	if boot == "" {
		boot, _ = os.Hostname() // without either, all nodes count as one, which errs on the safe side
	}
	if kib, ok := field(read(root, "proc/meminfo"), "MemAvailable:"); ok {
		limits = append(limits, Limit{ID: xxh3.HashString(boot), Name: "the node", Free: kib << 10})
	}
	return append(limits, cgroupLimits(root, boot)...)
}

// A Demand is the memory that one process is about to take.
type Demand struct {
	Bytes uint64
	// Under has the IDs of the process's limits.
	Under []uint64
}

// IDs returns the [Demand.Under] of the process that has these limits.
func IDs(limits []Limit) []uint64 {
	ids := make([]uint64, len(limits))
	for i, l := range limits {
		ids[i] = l.ID
	}
	return ids
}

// Beside its demand, a process needs page tables, and buffers to move the data in.
const (
	bufferBytes    = 8 << 20
	bytesPerTables = 256
)

// Check returns an ENOMEM that names the first of limits which the demands
// under it exceed together. The limits must have been measured before any of
// the demands was met.
func Check(limits []Limit, demands ...Demand) error {
	for _, l := range limits {
		var bytes, processes uint64
		for _, d := range demands {
			if d.Bytes > 0 && slices.Contains(d.Under, l.ID) {
				bytes, processes = bytes+min(d.Bytes, 1<<62-bytes), processes+1
			}
		}
		if bytes+bytes/bytesPerTables+processes*bufferBytes <= l.Free {
			continue
		}
		who := "one rank needs"
		if processes > 1 {
			who = fmt.Sprint(processes, " ranks together need")
		}
		return fmt.Errorf("%s %d MiB more, and %s has %d MiB free, of which each rank must leave %d: %w",
			who, bytes>>20, l.Name, l.Free>>20, bufferBytes>>20, syscall.ENOMEM)
	}
	return nil
}

// Share returns a demand that passes [Check] even if so many processes make it
// under every one of the limits.
func Share(limits []Limit, processes int) uint64 {
	share := uint64(math.MaxUint64)
	for _, l := range limits {
		each := l.Free / uint64(max(processes, 1))
		share = min(share, (max(each, bufferBytes)-bufferBytes)/(bytesPerTables+1)*bytesPerTables)
	}
	return share
}

// read returns a file's text, or nothing if it is unreadable.
func read(path ...string) string {
	text, _ := os.ReadFile(filepath.Join(path...))
	return strings.TrimSpace(string(text))
}

// field returns the number on the line that starts with the word key.
func field(text, key string) (uint64, bool) {
	for line := range strings.Lines(text) {
		if !strings.HasPrefix(line, key) {
			continue
		}
		if words := strings.Fields(line); len(words) > 1 && words[0] == key {
			value, err := strconv.ParseUint(words[1], 10, 64)
			return value, err == nil
		}
	}
	return 0, false
}
