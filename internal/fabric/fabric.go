// Package fabric is what the store needs of a network and a machine. Package
// engine provides it with MPI, and package sim with a model.
//
// Code above this seam takes its time, randomness, goroutines and memory from a
// [Host], so that a simulated history depends on its seed alone. Deaths are
// fault.ErrRankFailed. Each call means what its namesake in package rma does.
package fabric

import "context"

// A WorldRank names a process for the whole job.
type WorldRank int

// A Comm is an ordered set of ranks. Values are comparable.
type Comm interface {
	Rank() int
	// Size counts the dead too.
	Size() int
	WorldRank(rank int) WorldRank
	// Err is why the communicator cannot be used from here, as far as this rank
	// knows. It does not communicate.
	Err() error
	// Failed lists, in order, the ranks whose death this process has heard of.
	Failed() []int

	// Allgather returns every rank's bytes. A death may fail it on some ranks
	// only. A rank on which it fails, or whose context ends, revokes the Comm.
	Allgather(ctx context.Context, mine []byte) ([][]byte, error)
	// Max replaces each word with the largest that any rank gave. All give as
	// many. It fails as Allgather does.
	Max(ctx context.Context, words []uint64) error
	// StartAgree begins to AND the living ranks' flags. Where deaths are
	// reported, all survivors get one answer whoever dies, on a revoked Comm too.
	StartAgree(flags uint16) (Agreement, error)
	// StartExchange begins the messages, which match in order between two ranks.
	// Only so many are open at once, so all ranks list theirs in one common order.
	StartExchange(tag int, messages []Message) (Exchange, error)
	// Probe returns the sender and length of an unmatched message, or -1.
	Probe(tag int) (peer, bytes int, err error)

	// Dup and Split are collective. Split returns nil for a negative color.
	Dup() (Comm, error)
	Split(color, key int) (Comm, error)
	// Subset is called by the listed ranks alone, so the others may be dead.
	Subset(ranks []int) (Comm, error)
	// Shrink leaves out the dead. It needs [Facts.ReportsDeaths].
	Shrink() (Comm, error)
	// Revoke makes calls on the Comm fail: on every rank where deaths are
	// reported, and otherwise on this one. What was made from it is unaffected.
	Revoke()
	Free() error

	// Expose makes a window over the start of a [Memory]. It is collective.
	Expose(ctx context.Context, memory []byte) (Window, error)
}

// Relayed is a [Window] in which gets from one rank may depend on another.
type Relayed interface {
	// Relays reports whether the window must be replaced once rank is gone.
	Relays(rank int) bool
}

// An Agreement is a [Comm.StartAgree] in progress.
type Agreement interface {
	Test() (done bool, err error)
	// Wait may be called again if ctx ends first, or to get the answer again.
	Wait(ctx context.Context) (flags uint16, err error)
}

// A Message is one send or receive of an [Exchange].
type Message struct {
	Data []byte // what to send, or room for at least what the peer sends
	Peer int
	Send bool
}

// An Exchange is a list of messages in progress. Where deaths are reported, a
// dead peer fails its own messages and no others.
type Exchange interface {
	Test() (done bool, err error)
	// Wait may be called again if ctx ends first.
	Wait(ctx context.Context) error
	// Drop fails the unfinished messages of one peer, or of all if it is negative.
	Drop(peer int) error
}
