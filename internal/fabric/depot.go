package fabric

// A DepotName says whose lasting memory is meant.
type DepotName struct {
	// Dir is the node-local directory, or "" for the default.
	Dir string
	// Job is the same for a job and its restarts, and for no other.
	Job string
	// Key tells apart the stores that the job opens.
	Key string
}

// A Depot is memory that outlives the process, though not the node. Each
// process keeps one arena there, with an entry for every version in it. Every
// change to an entry is atomic, whenever the process dies.
type Depot interface {
	// Reserve is [Host.Reserve] for the arena. It comes first, and only once.
	Reserve(atLeast uint64) (Memory, error)
	// ID identifies that arena, and is never 0.
	ID() uint64
	// Write makes or replaces an entry of this process's arena. It does not keep the record.
	Write(entry Entry) error
	// MarkCommitted sets an entry's Committed.
	MarkCommitted(store int, version uint64) error
	// Remove deletes an entry, if it is there.
	Remove(store int, version uint64) error

	// Orphans lists, by ID, this node's arenas whose owners have ended. living
	// counts the others, apart from this one and those in known.
	Orphans(known []uint64) (orphans []Orphan, living int, err error)
	// Adopt shows whole pages of an orphan, from its offset from, at offset in
	// this process's arena, until they are released. It refuses pages that were
	// not committed. The orphan stays as it is for later jobs.
	Adopt(orphan, from, offset, bytes uint64) error
	// Discard deletes an orphan's entries of one store, and the orphan with its
	// last entry. Pages that are adopted stay readable.
	Discard(orphan uint64, store int) error

	// Close ends the process's use of the depot, and with remove deletes its arena.
	Close(remove bool) error
}

// An Entry describes one version in an arena.
type Entry struct {
	Store   int
	Version uint64
	// Committed says that the owner saw all ranks agree on the version.
	Committed bool
	Record    []byte
}

// An Orphan is an arena that a process has left behind.
type Orphan struct {
	ID      uint64
	Entries []Entry
}
