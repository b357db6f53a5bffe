package engine

import (
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/recovery"
	"github.com/rmastore/rmastore/rma"
)

// Store is replicated, versioned data. Calls on it and its siblings take turns.
type Store struct {
	g *group
	*state
	pinned uint64 // the version that this handle reads; 0 for the newest
}

type state struct {
	index        int
	config       Config
	configDigest uint64

	versions []*version // oldest first
	// retired was displaced, or failed. The next submit takes its memory.
	retired *version
	number  uint64 // the highest version number used, here or on disk
	owners  *recovery.Owners
	spill   *spillTask
}

func newState(index int) *state { return &state{index: index} }

func (s *state) configure(config Config) {
	s.config, s.configDigest = config, xxh3.HashString(config.shared())
}

func (s *state) newest() *version {
	if len(s.versions) == 0 {
		return nil
	}
	return s.versions[len(s.versions)-1]
}

// Sibling returns another, empty store on the same ranks, such as one for
// changing state beside one for static input. One Recover, Repair, Scrub or
// Close serves all siblings. It does not communicate, but every rank, spares
// too, must make the same siblings in the same order.
func (s *Store) Sibling(config Config) (*Store, error) {
	g := s.g
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return nil, ErrClosed
	}
	if config.Spares != 0 || config.Domain != "" || config.LinkGbps != 0 || config.ReserveBytes != 0 || config.Timeout != 0 {
		return nil, invalidf("Spares, Domain, LinkGbps, ReserveBytes and Timeout belong to the store that Open made")
	}
	if err := config.validate(g.opened); err != nil {
		return nil, err
	}
	// A promoted spare may have been told of this store already.
	if g.adopted == len(g.stores) {
		g.stores = append(g.stores, newState(g.adopted))
	}
	sibling := g.stores[g.adopted]
	sibling.configure(config)
	g.adopted++
	return &Store{g: g, state: sibling}, nil
}

// At returns a handle on the same store whose reads are of the given version
// and not the newest. Once that version is displaced they fail with
// [ErrVersionGone]. Version 0 means the newest.
func (s *Store) At(version uint64) *Store { return &Store{g: s.g, state: s.state, pinned: version} }

// current returns the version that this handle reads.
func (s *Store) current() (*version, error) {
	newest := s.newest()
	switch {
	case s.g.closed:
		return nil, ErrClosed
	case s.g.ended == ErrReleased: //nolint:errorlint // it is set to exactly this
		return nil, ErrReleased
	case newest == nil:
		return nil, fmt.Errorf("%w: nothing has been submitted", ErrNoVersion)
	case s.pinned == 0:
		return newest, nil
	}
	for _, v := range s.versions {
		if v.Number == s.pinned {
			return v, nil
		}
	}
	why := ErrVersionGone
	if s.pinned > newest.Number {
		why = ErrNoVersion
	}
	return nil, fmt.Errorf("%w: asked for version %d, with versions %d to %d kept", why, s.pinned, s.versions[0].Number, newest.Number)
}

// Comm returns the communicator of the working ranks, which changes with each
// Recover. On a waiting spare it is nil.
func (s *Store) Comm() *rma.Comm {
	s.g.mu.Lock()
	defer s.g.mu.Unlock()
	return s.g.user
}

// Versions lists the versions that can be loaded, oldest first.
func (s *Store) Versions() []Version {
	s.g.mu.Lock()
	defer s.g.mu.Unlock()
	var list []Version
	for _, v := range s.versions {
		list = append(list, v.Version)
	}
	return list
}

// Owned returns the blocks that this rank is responsible for, sorted: those it
// gave to the newest version, and its shares from every recovery since.
func (s *Store) Owned() []Range {
	s.g.mu.Lock()
	defer s.g.mu.Unlock()
	if s.owners == nil {
		return nil
	}
	return s.owners.Of(s.g.me)
}

// Holders returns the processes that have a copy of a block, as of the last
// Recover or Repair, and the run of blocks that is placed with it. It is for
// stores of fixed-size blocks, and does not communicate.
func (s *Store) Holders(block uint64) ([]rma.WorldRank, Range, error) {
	s.g.mu.Lock()
	defer s.g.mu.Unlock()
	v, err := s.current()
	if err != nil {
		return nil, Range{}, err
	}
	if _, err := v.countBlocks([]Range{{First: block, Count: 1}}); err != nil {
		return nil, Range{}, err
	}
	if v.BlockSize == VariableSize {
		return nil, Range{}, invalidf("a block of varying length may be split over several holders")
	}
	if v.layout == nil {
		return nil, Range{Count: v.Blocks}, nil
	}
	id := block / v.layout.RangeBlocks()
	var holders []rma.WorldRank
	for _, c := range v.copies.Holders(nil, id) {
		holders = append(holders, s.g.processes[v.Members[c.Rank]].world)
	}
	return holders, v.layout.Span(id), nil
}

// Stats counts what one rank has done, for a store and its siblings together.
type Stats struct {
	// SentBytes is what submits sent to other ranks, checksums included.
	SentBytes uint64
	// LocalBytes, RemoteBytes and DiskBytes are what loads returned from this
	// rank's own copies, from other ranks, and from a spill.
	LocalBytes, RemoteBytes, DiskBytes uint64
	// RepairedBytes is what repairs made this rank hold.
	RepairedBytes uint64
	// GetCalls and GetBytes cover every MPI get: data, checksums, repairs, and
	// the few with which a new window tests its transport.
	GetCalls, GetBytes uint64
	// Sources lists the processes that loads and repairs have read from.
	Sources []Source
	// MemoryBytes is the memory that holds copies now.
	MemoryBytes uint64
	// Windows and Mappings count how often a window was created and memory mapped.
	Windows, Mappings uint64
}

// Source is what one rank has read from one holder, which may be itself.
type Source struct {
	Rank  rma.WorldRank
	Bytes uint64
	// CorruptReads counts reads that failed their checksum. Scrub mends the copies.
	CorruptReads uint64
}

// Stats returns this rank's counts. It does not communicate, and works after Close.
func (s *Store) Stats() Stats {
	g := s.g
	g.mu.Lock()
	defer g.mu.Unlock()
	stats := g.stats
	for _, e := range append(slices.Clip(g.older), g.window) {
		if e != nil {
			calls, bytes := e.Gets()
			stats.GetCalls += calls
			stats.GetBytes += bytes
		}
	}
	for _, p := range g.processes {
		if p.read != (Source{}) {
			p.read.Rank = p.world
			stats.Sources = append(stats.Sources, p.read)
		}
	}
	if g.arena != nil {
		stats.MemoryBytes, stats.Mappings = g.arena.residentBytes(), g.arena.commits
	}
	return stats
}
