package engine

import (
	"github.com/rmastore/rmastore/rma"
)

// Stats counts what one rank has done, for a store and its siblings together.
type Stats struct {
	// SentBytes is what submits sent to other ranks, checksums included.
	SentBytes uint64
	// LocalBytes, RemoteBytes and DiskBytes are what loads returned from this
	// rank's own copies, from other ranks, and from a spill.
	LocalBytes, RemoteBytes, DiskBytes uint64
	// RebuiltBytes is what loads returned from the rest of a stripe, with parity.
	RebuiltBytes uint64
	// RepairedBytes is what repairs made this rank hold.
	RepairedBytes uint64
	// GetCalls and GetBytes cover every MPI get: data, checksums, repairs, and
	// the few with which a new window tests its transport.
	GetCalls, GetBytes uint64
	// DirectBytes is the same for reads that were no gets: where MPI would only
	// emulate one within a node, the store copies from the holder's memory itself.
	// RMASTORE_FORCE_GETS=1 in the environment switches that off.
	DirectBytes uint64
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
	c := s.core.Stats()
	stats := Stats{
		SentBytes: c.Sent, LocalBytes: c.Local, RemoteBytes: c.Remote, DiskBytes: c.Disk, RebuiltBytes: c.Rebuilt, RepairedBytes: c.Repaired,
		GetCalls: c.GetCalls, GetBytes: c.GetBytes, DirectBytes: c.Direct,
		MemoryBytes: c.MemoryBytes, Windows: c.Windows, Mappings: c.Mappings,
	}
	for _, source := range c.Sources {
		stats.Sources = append(stats.Sources, Source{rma.WorldRank(source.Rank), source.Bytes, source.CorruptReads})
	}
	return stats
}
