package protocol

import (
	"errors"
	"fmt"
	"io/fs"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/spill"
	"github.com/rmastore/rmastore/internal/fabric"
)

// maxKeepers is how many ranks hold a store's spill directory. Any one keeps
// other stores out, and a lock from every rank would burden the file server.
const maxKeepers = 16

// fixDirectory returns the directory that a configuration names, or nil.
func fixDirectory(g *group, config Config) (fabric.Directory, error) {
	if config.SpillDir == "" {
		return nil, nil
	}
	dir, err := g.host.Directory(config.SpillDir)
	if err != nil {
		return nil, fmt.Errorf("%w: %w", fault.ErrDisk, err)
	}
	for _, other := range g.stores {
		if other.spillDir() == dir.Path() {
			return nil, fault.Invalidf("SpillDir %q is that of a sibling, and each store needs its own", config.SpillDir)
		}
	}
	return dir, nil
}

// hold takes or confirms the store's directory, if this rank is among the
// keepers as the job now stands. They are spread evenly, and so over the nodes.
func hold(g *group, s *catalogue) error {
	stride := (len(g.inAll) + maxKeepers - 1) / maxKeepers
	if s.directory == nil || g.rankInAll(g.me)%stride != 0 {
		return nil
	}
	if err := s.directory.Hold((g.nonce+uint64(s.index))<<1 | 1); err != nil {
		return fmt.Errorf("%w: %w", fault.ErrDisk, err)
	}
	return nil
}

// holdToRead is hold for a call that can do with a directory that is not writable.
func holdToRead(g *group, s *catalogue) error {
	if err := hold(g, s); errors.Is(err, spill.ErrInUse) {
		return err
	}
	return nil
}

func releaseDirectory(s *catalogue) {
	if s.directory != nil {
		s.directory.Release()
	}
}

// spillsIn lists the spills, newest first. A directory that was never made has none.
func spillsIn(dir string) ([]spill.Entry, error) {
	entries, err := spill.List(dir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: %w", fault.ErrDisk, err)
	}
	return entries, nil
}

// lastSpill returns the highest version number in dir, sealed or not.
func lastSpill(dir string) uint64 {
	if dir == "" {
		return 0
	}
	entries, _ := spillsIn(dir) // an unusable directory is for Spill to report
	if len(entries) == 0 {
		return 0
	}
	return entries[0].Number
}

// checkNumbering fails if the directory has a spill that is numbered above all
// the store's versions, since Restore would take that in place of the store's own.
func checkNumbering(s *catalogue) error {
	entries, err := spillsIn(s.spillDir())
	for _, e := range entries {
		if e.Number > s.number && !errors.Is(e.Err, spill.ErrUnsealed) {
			return fmt.Errorf("%w: %s holds version %d, which this store did not see at its first submit, and the store is at %d",
				fault.ErrDisk, s.spillDir(), e.Number, s.number)
		}
	}
	return err
}
