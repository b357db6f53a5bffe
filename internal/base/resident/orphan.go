package resident

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/fault"
)

// An Orphan is an arena whose process has ended.
type Orphan struct {
	ID      uint64
	Bytes   uint64  // the length of its file, holes included
	Entries []Entry // by store, then version; possibly none
}

// An Entry is what [Depot.Write] said about one version in an arena.
type Entry struct {
	Store     int
	Version   uint64
	Committed bool
	Record    []byte
}

// Orphans lists this node's orphans of the depot's job and key, by id. Whatever
// is stale, foreign, linked, truncated or corrupt is left out. Processes that
// ask at the same time get the same list, unless an owner ends in between.
//
// living counts the arenas whose owner still exists, other than this depot's
// and those in known.
func (d *Depot) Orphans(known ...uint64) (orphans []Orphan, living int, err error) {
	err = d.whileOpen(func() error {
		owners, entries, err := d.files()
		if err != nil {
			return err
		}
		for _, id := range owners {
			if id == d.owner.name.arena || slices.Contains(known, id) {
				continue
			}
			fd, size, err := d.openOrphan(id)
			if errors.Is(err, ErrInUse) {
				living++
				continue
			}
			if unlessUnusable(err) != nil {
				return err
			}
			if err != nil {
				continue
			}
			closeFD(fd)
			orphan := Orphan{ID: id, Bytes: size}
			if orphan.Entries, err = d.readEntries(entries[id], size); err != nil {
				return err
			}
			orphans = append(orphans, orphan)
		}
		return nil
	})
	if err != nil {
		return nil, 0, err
	}
	return orphans, living, nil
}

// files returns the ids of the key's arenas in order, and their entries' names.
func (d *Depot) files() (owners []uint64, entries map[uint64][]fileName, err error) {
	names, err := d.owner.dir.names()
	entries = map[uint64][]fileName{}
	for _, text := range names {
		switch name, ok := parseName(text); {
		case !ok || name.key != d.owner.name.key:
		case name.kind == ownerFile:
			owners = append(owners, name.arena)
		case name.isEntry():
			entries[name.arena] = append(entries[name.arena], name)
		}
	}
	return owners, entries, err
}

func (d *Depot) ownerOf(id uint64) fileName {
	return fileName{key: d.owner.name.key, arena: id, kind: ownerFile}
}

// checkEnded returns ErrInUse if an arena's process lives.
func (d *Depot) checkEnded(id uint64) error {
	lives, err := d.owner.dir.lives(d.ownerOf(id))
	if lives {
		return fmt.Errorf("arena %016x: %w", id, ErrInUse)
	}
	return err
}

// openOrphan opens an arena's file, if it is an orphan of this job and key.
func (d *Depot) openOrphan(id uint64) (fd int, size uint64, err error) {
	if err := d.checkEnded(id); err != nil {
		return -1, 0, err
	}
	owner := d.ownerOf(id)
	from, err := d.owner.dir.claimant(owner)
	if err != nil {
		return -1, 0, err
	}
	if from != localOrigin(d.job.Name, d.key, id) {
		return -1, 0, fmt.Errorf("arena %016x is stale or damaged: %w", id, errForeign)
	}
	return d.owner.dir.open(owner.sibling(arenaFile), unix.O_RDWR)
}

func (d *Depot) readEntries(names []fileName, arenaBytes uint64) ([]Entry, error) {
	var entries []Entry
	for _, name := range names {
		l, err := d.owner.dir.readLabel(name)
		if err != nil {
			return nil, err
		}
		if l.origin == localOrigin(d.job.Name, d.key, name.arena) && l.describes(name) && l.arenaBytes <= arenaBytes {
			entries = append(entries, Entry{name.store, name.version, name.kind == committedFile, l.record})
		}
	}
	// A kill within Write can leave both names. The committed one sorts first, and stays.
	order := func(a, b Entry) int { return cmp.Or(cmp.Compare(a.Store, b.Store), cmp.Compare(a.Version, b.Version)) }
	slices.SortStableFunc(entries, order)
	return slices.CompactFunc(entries, func(a, b Entry) bool { return order(a, b) == 0 }), nil
}

func (l label) describes(name fileName) bool {
	return int(l.store) == name.store && l.version == name.version
}

// Adopt maps whole pages of an orphan, from fileOffset on, in the place of empty
// pages of this arena. They are shared and writable, and nothing is copied. The
// orphan stays as it is, for other ranks and for a later job.
func (d *Depot) Adopt(orphan, fileOffset, offset, bytes uint64) error {
	return d.whileOpen(func() error {
		r, err := d.arena.check(offset, bytes)
		if err != nil || bytes == 0 {
			return err
		}
		if fileOffset%PageBytes != 0 || slices.Max(d.arena.states(r)) != empty {
			return fault.Invalidf("adopting %d bytes from %d at %d needs whole, empty pages", bytes, fileOffset, offset)
		}
		fd, size, err := d.openOrphan(orphan)
		if err != nil {
			return err
		}
		defer closeFD(fd)
		name := d.ownerOf(orphan).sibling(arenaFile).String()
		if fileOffset > size || bytes > size-fileOffset || hasHole(fd, run{fileOffset, bytes}) {
			return d.owner.dir.fail("adopt", name, fmt.Errorf("some of the %d bytes at %d are missing", bytes, fileOffset))
		}
		if err := d.arena.mapFile(r, fd, fileOffset); err != nil {
			return errors.Join(d.owner.dir.fail("adopt", name, err), d.arena.mapNothing(r))
		}
		d.arena.mark(r, adopted)
		return nil
	})
}

func hasHole(fd int, r run) bool {
	hole, err := unix.Seek(fd, int64(r.offset), unix.SEEK_HOLE)
	return err != nil || uint64(hole) < r.end()
}

// Discard removes an orphan's entries of one store, and the orphan itself if it
// has no others. Adopted pages stay valid, and are freed by the last Release.
// Several processes may discard the same orphan at once.
func (d *Depot) Discard(orphan uint64, store int) error {
	return d.whileOpen(func() error {
		if err := unlessUnusable(d.checkEnded(orphan)); err != nil {
			return err
		}
		_, entries, err := d.files()
		for _, name := range entries[orphan] {
			if name.store == store {
				err = errors.Join(err, d.owner.dir.remove(name.String()))
			}
		}
		if err != nil {
			return err
		}
		// Looked at anew, since another process may be discarding the other stores.
		if _, entries, err = d.files(); err != nil || len(entries[orphan]) > 0 {
			return err
		}
		return d.owner.dir.removeArena(d.ownerOf(orphan))
	})
}
