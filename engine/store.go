package engine

import (
	"context"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/phase"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/protocol"
	"github.com/rmastore/rmastore/rma"
)

// Store is replicated, versioned data. Calls on it and its siblings take turns.
type Store struct{ core *protocol.Store }

// Open makes an empty store over the ranks of comm. It is collective.
//
// The program goes on using comm, or [Store.Comm] if there are spares. Recover
// revokes it and returns its successor.
func Open(comm *rma.Comm, config Config) (*Store, error) {
	if comm == nil {
		return nil, fault.Invalidf("the communicator is nil")
	}
	return open(machine{}, comm, config)
}

func open(host fabric.Host, comm *rma.Comm, config Config) (*Store, error) {
	phase.Begin(phase.Open)
	defer phase.End(phase.Open)
	return handle(protocol.Open(host, mpiComm{comm}, protocol.Config(config)))
}

func handle(core *protocol.Store, err error) (*Store, error) {
	if err != nil {
		return nil, err
	}
	return &Store{core}, nil
}

// Sibling returns another, empty store on the same ranks, such as one for
// changing state beside one for static input. One Recover, Repair, Scrub or
// Close serves all siblings. It does not communicate, but every rank, spares
// too, must make the same siblings in the same order.
func (s *Store) Sibling(config Config) (*Store, error) {
	return handle(s.core.Sibling(protocol.Config(config)))
}

// At returns a handle on the same store whose reads are of the given version
// and not the newest. Once that version is displaced they fail with
// [ErrVersionGone]. Version 0 means the newest.
func (s *Store) At(version uint64) *Store {
	return &Store{s.core.At(version)}
}

// Comm returns the communicator of the working ranks, which changes with each
// Recover. On a waiting spare it is nil.
func (s *Store) Comm() *rma.Comm {
	return rmaComm(s.core.Comm())
}

// Agree turns each rank's own outcome into one for all: nil if every rank
// passed nil, rma.ErrRankFailed if any passed that or has gone on to Recover,
// and otherwise the error of the lowest rank that has one. It is collective.
//
// A program's last collective may fail on some ranks only, and so may a Load.
// Agree keeps the survivors from parting ways after either.
//
// The errors of this module, and the common ones of the standard library, keep
// their type and contents. A type of the program's own reaches only the ranks
// that passed that error themselves; the others get its text and what it wraps.
func (s *Store) Agree(ctx context.Context, mine error) error {
	return public(s.core.Agree(ctx, mine))
}

// Close ends the store and its siblings, releases the spares, and frees the
// memory. It is collective, and so waits until no rank can be loading. It
// first finishes a pending submit, and this rank's part of a spill, whose
// failure it reports. A second Close does nothing.
//
// Under ULFM, deaths need no Recover before Close; ranks that do recover go on
// without those that closed. [Store.Comm] stays usable.
func (s *Store) Close() error {
	return s.core.Close()
}

// Leave is [Store.Close] for a job whose work is not done: its resident copies
// stay, for the next job to [Store.Restore].
func (s *Store) Leave() error {
	return s.core.Leave()
}
