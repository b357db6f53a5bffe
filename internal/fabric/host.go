package fabric

import (
	"context"
	"time"

	"github.com/rmastore/rmastore/internal/base/room"
)

// Facts is what a process's machine and network can do.
type Facts struct {
	// Node names the machine.
	Node string
	// LinkGbps is the rate of its active ports together, or 0 if unknown.
	LinkGbps float64
	// PageBytes is the unit of a [Memory]: a power of two, the same on all ranks.
	PageBytes uint64
	// WorldSize is how many processes the job was started with.
	WorldSize int
	// Job, if not empty, names the job and its restarts, and turns resident
	// copies on. JobDir is where they go, or "". Allocation is the scheduler's
	// name for the job, or "".
	Job, JobDir, Allocation string
	// AfterAFailure says that the job is a restart, or has started without some hosts.
	AfterAFailure bool
	// CopiesLost says that the job has had resident copies, and that no node is left to tell.
	CopiesLost bool
	// ReportsDeaths says that calls fail when a rank has died, as under ULFM.
	// Otherwise a call that involves the dead may never return.
	ReportsDeaths bool
	// Pins says that an adapter holds on to all memory that is exposed.
	Pins bool
	// PinBytes is the most that it may hold, or 0 if there is no limit.
	PinBytes uint64
	// Threads says that any goroutine may use the network, until a window ties
	// it to one.
	Threads bool
}

// A Host is one process's machine.
type Host interface {
	Facts() Facts
	// Damaged reports whether this process has heard of a death, or has revoked
	// a Comm or seen one revoked.
	Damaged() bool

	// Count returns how often this process has asked for name before.
	Count(name string) int
	Random() uint64
	Sleep(d time.Duration)
	// Linger returns a context that ends grace after ctx does, with
	// context.Canceled, or when stop is called.
	Linger(ctx context.Context, grace time.Duration) (later context.Context, stop func())
	// Go runs work in the background. It makes no call on the fabric.
	Go(work func() error) Task

	// Reserve takes address space for all the copies that the process may ever
	// hold, and at least so many bytes.
	Reserve(atLeast uint64) (Memory, error)
	// Limits measures how much more memory the process may take, and with whom.
	Limits() []room.Limit
	// Scratch returns writable memory that gets may land in, with any contents.
	Scratch(bytes uint64) (memory []byte, free func(), err error)
	// Depot opens the node's lasting memory for one store and its siblings.
	Depot(name DepotName) (Depot, error)
	// Directory fixes which directory a path names. It need not exist.
	Directory(path string) (Directory, error)
}

// A Directory is where a store spills. See spill.Lease.
type Directory interface {
	Path() string
	// Hold takes or confirms this process's share in it, for the store that has
	// the token, which is not 0. If another store has it, that is spill.ErrInUse.
	Hold(token uint64) error
	Release()
}

// A Task is work in the background.
type Task interface {
	// Wait returns the work's error, or ctx's if that ends first. It may be
	// called again.
	Wait(ctx context.Context) error
}

// A Memory is address space that takes memory only where it is committed.
// Offsets and lengths are whole pages.
type Memory interface {
	Bytes() []byte
	// Commit makes pages writable and resident.
	Commit(offset, bytes uint64) error
	// Release gives pages back, and their contents with them.
	Release(offset, bytes uint64)
	// Free gives up the addresses. No window may still expose them.
	Free()
}
