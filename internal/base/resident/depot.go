package resident

import (
	"errors"
	"fmt"
	"path/filepath"
	"sync"

	"github.com/rmastore/rmastore/internal/base/fault"
)

// A Depot is one process's view of one store's files on this node: its own
// arena, the entries that describe the versions in it, and the arenas that
// ended processes left. Its methods may be called from several goroutines.
//
// Errors for lack of room wrap [fault.ErrNoMemory].
type Depot struct {
	job Job
	key string

	mu      sync.Mutex
	owner   *claim // nil until Reserve
	closed  bool
	arena   arena
	entries map[entryID]bool // whether committed
	scratch []byte
}

type entryID struct {
	store   int
	version uint64
}

// Open returns the depot of the store that key names within job. It touches no
// file; Reserve comes next.
//
// This package maps by raw system calls, which an MPI's registration cache does
// not see. So forget, unless nil, is called with pages just before other memory
// takes their addresses. It may discard their mapping and make them read-only.
func Open(job Job, key string, forget func(pages []byte)) (*Depot, error) {
	if err := checkNames(job, key); err != nil {
		return nil, err
	}
	if job.Dir != "" {
		var err error
		if job.Dir, err = filepath.Abs(job.Dir); err != nil {
			return nil, err
		}
	}
	if forget == nil {
		forget = func([]byte) {}
	}
	return &Depot{job: job, key: key, arena: arena{forget: forget}, entries: map[entryID]bool{}}, nil
}

// Reserve creates this process's arena and returns its addresses, which start
// at a multiple of [PageBytes]. They cost no memory and read as zeros until
// Commit or Adopt. After an error it may be called again, with less.
func (d *Depot) Reserve(bytes uint64) ([]byte, error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.owner != nil || d.closed {
		return nil, errors.New("a depot has only one arena")
	}
	if err := d.arena.reserve(bytes); err != nil {
		return nil, err
	}
	owner, err := newClaim(d.job, d.key, ownerFile)
	if err != nil {
		return nil, errors.Join(err, d.arena.unmap())
	}
	name := owner.name.sibling(arenaFile).String()
	if d.arena.fd, err = owner.dir.create(name); err != nil {
		defer owner.release()
		return nil, errors.Join(err, d.arena.unmap(), owner.dir.remove(owner.name.String()), owner.dir.removeIfEmpty())
	}
	d.owner, d.arena.path = owner, filepath.Join(owner.dir.path, name)
	return d.arena.memory, nil
}

// ID identifies this process's arena. It is 0 before Reserve, and never after.
func (d *Depot) ID() uint64 {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.owner == nil {
		return 0
	}
	return d.owner.name.arena
}

// whileOpen runs do under the lock, between Reserve and Close.
func (d *Depot) whileOpen(do func() error) error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.closed {
		return fault.ErrClosed
	}
	if d.owner == nil {
		return errors.New("the depot has no arena yet")
	}
	return do()
}

// Commit backs whole pages with the arena's file, at the same offset, and makes
// them writable and resident. Pages that are committed already keep their
// bytes; new ones hold zeros. After an error nothing has changed.
//
// It knows the limits of the file system, but not those of the node or cgroup.
func (d *Depot) Commit(offset, bytes uint64) error {
	return d.whileOpen(func() error { return d.arena.commit(offset, bytes) })
}

// Release makes whole pages empty again. The memory of committed ones is given
// back; adopted ones stay in their orphan. Other ranges are ignored.
func (d *Depot) Release(offset, bytes uint64) {
	_ = d.whileOpen(func() error { return d.arena.vacate(offset, bytes, committed, adopted) }) // pages that stay only cost memory
}

// Write creates or replaces, atomically, this arena's entry for a version.
func (d *Depot) Write(store int, version uint64, committed bool, record []byte) error {
	return d.whileOpen(func() error {
		if store < 0 || store > maxStore || len(record) > maxRecordBytes {
			return fault.Invalidf("a resident entry for store %d with %d bytes; the limits are %d and %d", store, len(record), maxStore, maxRecordBytes)
		}
		l := label{origin: d.owner.origin, store: uint32(store), version: version, arenaBytes: d.arena.fileBytes, record: record}
		d.scratch = l.appendTo(d.scratch[:0])
		fd, err := d.owner.dir.publish(d.owner.name.entry(store, version, committed), d.scratch, false)
		if err != nil {
			return err
		}
		closeFD(fd)
		id := entryID{store, version}
		was, existed := d.entries[id]
		d.entries[id] = committed
		if existed && was != committed {
			return d.owner.dir.remove(d.entryName(id, was))
		}
		return nil
	})
}

func (d *Depot) entryName(id entryID, committed bool) string {
	return d.owner.name.entry(id.store, id.version, committed).String()
}

// MarkCommitted marks a written entry as committed, by one rename.
func (d *Depot) MarkCommitted(store int, version uint64) error {
	return d.whileOpen(func() error {
		id := entryID{store, version}
		committed, written := d.entries[id]
		if !written {
			return fmt.Errorf("version %d of store %d has no resident entry to commit", version, store)
		}
		if committed {
			return nil
		}
		if err := d.owner.dir.rename(d.entryName(id, false), d.entryName(id, true)); err != nil {
			return err
		}
		d.entries[id] = true
		return nil
	})
}

// Remove removes this arena's entry for a version, if it has one.
func (d *Depot) Remove(store int, version uint64) error {
	return d.whileOpen(func() error { return d.remove(entryID{store, version}) })
}

func (d *Depot) remove(id entryID) error {
	if committed, written := d.entries[id]; written {
		if err := d.owner.dir.remove(d.entryName(id, committed)); err != nil {
			return err
		}
		delete(d.entries, id)
	}
	return nil
}

// Close ends the use of the files. With remove, it removes this process's own,
// and the job's directory if that leaves it empty; orphans are for Discard.
//
// The memory stays mapped until Unmap, since a window may outlive the store.
// Files that are kept become an orphan only then, when nothing can write to them.
func (d *Depot) Close(remove bool) (err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	wasOpen := !d.closed && d.owner != nil
	d.closed = true
	if !wasOpen {
		return nil
	}
	closeFD(d.arena.fd)
	if remove {
		for id := range d.entries {
			err = errors.Join(err, d.remove(id))
		}
		err = errors.Join(err, d.owner.dir.removeArena(d.owner.name), d.owner.dir.removeIfEmpty())
	}
	if remove || d.arena.memory == nil {
		d.owner.release()
	}
	return err
}

// Unmap gives up the addresses that Reserve returned, before or after Close.
func (d *Depot) Unmap() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if err := d.arena.unmap(); err != nil {
		return err
	}
	if d.closed && d.owner != nil {
		d.owner.release()
	}
	return nil
}

// removeArena removes the owner's label last, since it makes the rest findable.
func (d directory) removeArena(name fileName) error {
	for _, kind := range []fileKind{draftFile, arenaFile, ownerFile} {
		if err := d.remove(name.sibling(kind).String()); err != nil {
			return err
		}
	}
	return nil
}
