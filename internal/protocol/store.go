package protocol

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// A Store is a handle on one catalogue of a group. This file has the calls that
// need no other rank, and each collective call has a file of its own.
type Store struct {
	g *group
	*catalogue
	pinned uint64 // the version that this handle reads; 0 for the newest
}

// Sibling returns another, empty store of the same group.
func (s *Store) Sibling(config Config) (*Store, error) {
	g := s.g
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.closed {
		return nil, fault.ErrClosed
	}
	if config.Spares != 0 || config.Domain != "" || config.LinkGbps != 0 || config.ReserveBytes != 0 || config.Timeout != 0 {
		return nil, fault.Invalidf("Spares, Domain, LinkGbps, ReserveBytes and Timeout belong to the store that Open made")
	}
	if config.Resident != "" || config.ResidentDir != "" {
		return nil, fault.Invalidf("Resident and ResidentDir belong to the store that Open made, and cover its siblings")
	}
	if err := config.validate(g.opened, g.estate.mayResume()); err != nil {
		return nil, err
	}
	directory, err := fixDirectory(g, config)
	if err != nil {
		return nil, err
	}
	// A promoted spare may have been told of this store already.
	if g.claimed == len(g.stores) {
		g.stores = append(g.stores, &catalogue{index: g.claimed})
	}
	sibling := g.stores[g.claimed]
	sibling.configure(config)
	sibling.directory = directory
	// A refusal needs a vote to reach every rank, and so waits for Restore or Spill.
	_ = hold(g, sibling)
	g.claimed++
	return &Store{g: g, catalogue: sibling}, nil
}

// At returns a handle that reads the given version, or the newest for 0.
func (s *Store) At(version uint64) *Store {
	return &Store{g: s.g, catalogue: s.catalogue, pinned: version}
}

// current returns the version that this handle reads.
func (s *Store) current() (*replica.Version, error) {
	switch {
	case s.g.closed:
		return nil, fault.ErrClosed
	case errors.Is(s.g.ended, fault.ErrReleased):
		return nil, fault.ErrReleased
	}
	return s.find(s.pinned)
}

// Read runs do on this handle's version, while no other call is made.
func (s *Store) Read(do func(replica.Reader) error) error {
	s.g.mu.Lock()
	defer s.g.mu.Unlock()
	v, err := s.current()
	if err != nil {
		return err
	}
	return do(s.reader(s.g.site, v))
}

// fetch is Read for a do that may get bytes from other ranks.
func (s *Store) fetch(do func(replica.Reader) error) error {
	return s.Read(func(r replica.Reader) error {
		// The others may have gone on without this rank, and reused that memory.
		if s.g.ended != nil && !r.Version.Checksums && r.Version.InMemory() {
			return fmt.Errorf("%w, so bytes without checksums cannot be trusted", s.g.ended)
		}
		err := do(r)
		if s.g.ended == nil {
			return err
		}
		if loss, lost := errors.AsType[*replica.LostError](err); lost && len(loss.Corrupt) > 0 {
			return fmt.Errorf("%w, and the memory of version %d may have been reused", s.g.ended, r.Version.Number)
		}
		return err
	})
}

// Load reads blocks into the buffer that room returns for their size.
func (s *Store) Load(ctx context.Context, request []Range, room replica.Room) error {
	return s.fetch(func(r replica.Reader) error { return r.Load(ctx, request, room) })
}

// Sizes returns the bytes of each of the blocks.
func (s *Store) Sizes(ctx context.Context, request []Range) (sizes []int, err error) {
	err = s.fetch(func(r replica.Reader) (err error) {
		sizes, err = r.Sizes(ctx, request)
		return err
	})
	return sizes, err
}

// Stream writes blocks of one version to w, which may call the store.
func (s *Store) Stream(ctx context.Context, w io.Writer, request []Range) error {
	var pinned *Store
	err := s.Read(func(r replica.Reader) error {
		pinned = s.At(r.Version.Number)
		_, err := r.Version.CountBlocks(request)
		return err
	})
	if err != nil {
		return err
	}
	return replica.Stream(ctx, w, request, pinned.fetch)
}

// Holders returns who has a copy of a block, and the run that is placed with it.
func (s *Store) Holders(block uint64) (holders []fabric.WorldRank, span Range, err error) {
	err = s.Read(func(r replica.Reader) (err error) {
		var ids []int
		ids, span, err = r.Version.Holders(block)
		holders = s.g.worldRanks(ids)
		return err
	})
	return holders, span, err
}

// Comm returns the communicator of the workers, or nil on a waiting spare.
func (s *Store) Comm() fabric.Comm {
	s.g.mu.Lock()
	defer s.g.mu.Unlock()
	return s.g.user
}

// Spare reports whether this rank is a spare that has not been promoted.
func (s *Store) Spare() bool {
	s.g.mu.Lock()
	defer s.g.mu.Unlock()
	return s.g.spare()
}

// Versions lists the versions that can be loaded, oldest first.
func (s *Store) Versions() (list []replica.Summary) {
	s.g.mu.Lock()
	defer s.g.mu.Unlock()
	for _, v := range s.versions {
		list = append(list, v.Summary)
	}
	return list
}

// Owned returns the blocks that this rank is responsible for, sorted.
func (s *Store) Owned() []Range {
	s.g.mu.Lock()
	defer s.g.mu.Unlock()
	if s.owners == nil {
		return nil
	}
	return s.owners.Of(slices.Index(s.g.workers, s.g.me))
}

// Stats is what engine.Stats is made from.
type Stats struct {
	replica.Traffic
	GetCalls, GetBytes uint64
	Sources            []Source
	MemoryBytes        uint64
	Windows, Mappings  uint64
}

// A Source is a process that this rank has read from.
type Source struct {
	Rank                fabric.WorldRank
	Bytes, CorruptReads uint64
}

// Stats returns this rank's counts, also after Close.
func (s *Store) Stats() Stats {
	g := s.g
	g.mu.Lock()
	defer g.mu.Unlock()
	stats := Stats{Traffic: g.site.Traffic, Windows: g.windows.made}
	stats.GetCalls, stats.GetBytes = g.windows.gets()
	for id, p := range g.site.Peers {
		if p.Bytes+p.CorruptReads > 0 {
			stats.Sources = append(stats.Sources, Source{g.processes[id].world, p.Bytes, p.CorruptReads})
		}
	}
	if g.site.Arena != nil {
		stats.MemoryBytes, stats.Mappings = g.site.Arena.Usage()
	}
	return stats
}
