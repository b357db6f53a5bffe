package engine

import (
	"context"
	"math/rand/v2"
	"os"
	"strings"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/offheap"
	"github.com/rmastore/rmastore/internal/base/ports"
	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/base/room"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/rma"
)

// machine is this process's [fabric.Host].
type machine struct{}

var nodeGbps = sync.OnceValue(func() (gbps float64) {
	found, _ := ports.List("/sys") // without them, all links count as equal
	for _, p := range found {
		if p.Active {
			gbps += p.Gbps
		}
	}
	return gbps
})

func (machine) Facts() fabric.Facts {
	library, job := rma.Library(), resident.FromEnvironment()
	return fabric.Facts{
		Node: library.Host, LinkGbps: nodeGbps(), PageBytes: offheap.PageBytes, WorldSize: library.WorldSize,
		Job: job.Name, JobDir: job.Dir, Allocation: resident.SchedulerJob(), CopiesLost: os.Getenv(resident.LostVariable) != "",
		AfterAFailure: strings.Trim(os.Getenv("RMASTORE_ATTEMPT")+os.Getenv("RMASTORE_RANKS_MISSING"), "0") != "",
		ReportsDeaths: library.ULFM, Pins: library.PinsMemory, PinBytes: lockableBytes(), Threads: library.ThreadLevel == "multiple",
	}
}

func lockableBytes() uint64 {
	var limit unix.Rlimit
	if unix.Getrlimit(unix.RLIMIT_MEMLOCK, &limit) != nil || limit.Cur == unix.RLIM_INFINITY {
		return 0
	}
	return max(limit.Cur, 1)
}

func (machine) Limits() []room.Limit  { return room.Limits("/") }
func (machine) Damaged() bool         { return rma.Damaged() }
func (machine) Random() uint64        { return rand.Uint64() }
func (machine) Sleep(d time.Duration) { time.Sleep(d) }

var counts = struct {
	sync.Mutex
	of map[string]int
}{of: map[string]int{}}

func (machine) Count(name string) int {
	counts.Lock()
	defer counts.Unlock()
	counts.of[name]++
	return counts.of[name] - 1
}

func (machine) Linger(ctx context.Context, grace time.Duration) (context.Context, func()) {
	later, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(grace, cancel) })
	return later, func() { stop(); cancel() }
}

type task struct {
	done chan struct{}
	err  error
}

func (machine) Go(work func() error) fabric.Task {
	t := &task{done: make(chan struct{})}
	go func() {
		defer close(t.done)
		t.err = work()
	}()
	return t
}

func (t *task) Wait(ctx context.Context) error {
	select {
	case <-t.done:
		return t.err
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (machine) Scratch(bytes uint64) ([]byte, func(), error) {
	memory, err := offheap.Sparse(bytes)
	// The first load is the one after a death. Spare it the faults of what most loads touch.
	const usualBytes = 260 << 10
	_ = unix.Madvise(memory[:min(len(memory), usualBytes)], unix.MADV_POPULATE_WRITE) // advice
	return memory, func() { _ = offheap.Unmap(memory) }, err                          // which cannot fail: it is mapped
}

func (machine) Reserve(atLeast uint64) (fabric.Memory, error) {
	memory, err := reserveMost(atLeast, offheap.Reserve)
	return anonymous(memory), err
}

// reserveMost takes as much address space as an arena can use, or as can be had.
func reserveMost(atLeast uint64, reserve func(uint64) ([]byte, error)) ([]byte, error) {
	// Freed extents leave holes, hence more space than the node has memory.
	const ifUnknown = 64 << 30
	for bytes := max(4*offheap.NodeBytes(), ifUnknown, atLeast); ; bytes /= 2 {
		memory, err := reserve(bytes)
		if err == nil || bytes/2 < max(atLeast, offheap.PageBytes) {
			return memory, err
		}
	}
}

// anonymous is an arena that ends with the process.
type anonymous []byte

func (m anonymous) Bytes() []byte                     { return m }
func (m anonymous) Commit(offset, bytes uint64) error { return offheap.Commit(m[offset:][:bytes]) }
func (m anonymous) Release(offset, bytes uint64)      { offheap.Release(m[offset:][:bytes]) }
func (m anonymous) Free()                             { _ = offheap.Unmap(m) } // cannot fail: it is mapped
