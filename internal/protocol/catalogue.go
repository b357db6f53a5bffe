package protocol

import (
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// A catalogue is the versions of one store. Apart from the spill and the
// directory, it is the same on every worker.
type catalogue struct {
	index        int // among its siblings
	config       Config
	configDigest uint64
	directory    fabric.Directory // nil without Config.SpillDir

	versions []*replica.Version // oldest first
	// retired was displaced, or failed. The next submit takes its memory.
	retired *replica.Version
	// turns is how many extents its versions take in turn, as of the newest.
	turns  int
	number uint64            // the highest version number used, here or on disk
	owners replica.Ownership // of the newest version
	// decomposition is that of the last submit, if the workers are the same.
	decomposition *replica.Decomposition
	spill         *spillTask
	scribe        replica.Scribe
}

func (s *catalogue) configure(config Config) {
	s.config, s.configDigest = config, xxh3.HashString(config.shared())
}

func (s *catalogue) spillDir() string {
	if s.directory == nil {
		return ""
	}
	return s.directory.Path()
}

func (s *catalogue) newest() *replica.Version {
	if len(s.versions) == 0 {
		return nil
	}
	return s.versions[len(s.versions)-1]
}

// find returns the version with a number, or the newest for 0.
func (s *catalogue) find(number uint64) (*replica.Version, error) {
	newest := s.newest()
	switch {
	case newest == nil:
		return nil, fmt.Errorf("%w: nothing has been submitted", fault.ErrNoVersion)
	case number == 0:
		return newest, nil
	}
	for _, v := range s.versions {
		if v.Number == number {
			return v, nil
		}
	}
	why := fault.ErrVersionGone
	if number > newest.Number {
		why = fault.ErrNoVersion
	}
	return nil, fmt.Errorf("%w: asked for version %d, with versions %d to %d kept", why, number, s.versions[0].Number, newest.Number)
}

func (s *catalogue) reader(site *replica.Site, v *replica.Version) replica.Reader {
	return replica.Reader{Site: site, Version: v, SpillDir: s.spillDir()}
}

func (s *catalogue) retire(v *replica.Version) {
	if s.retired != nil {
		s.retired.CloseDisk()
	}
	s.retired = v
}

// install makes v the newest version, with the given owners.
func (s *catalogue) install(v *replica.Version, owners replica.Ownership) {
	s.versions, s.number, s.owners = append(s.versions, v), max(s.number, v.Number), owners
	s.turns = s.config.keep() + 1
	if s.retired == v {
		s.retired = nil
	}
	if len(s.versions) > s.config.keep() {
		s.retire(s.versions[0])
		s.versions = slices.Delete(s.versions, 0, 1)
	}
}

// empty forgets all versions.
func (s *catalogue) empty() {
	for _, v := range s.versions {
		v.CloseDisk()
	}
	s.retire(nil)
	s.versions = nil
}

// reassign hands the lost workers' blocks on, and returns what me gains. before
// is the workers as they were.
func (s *catalogue) reassign(me int, before []int, r roster) (gain []Range) {
	s.decomposition = nil
	if s.owners == nil {
		return nil
	}
	var gone []int
	for rank, id := range before {
		if !contains(r.lost, id) {
			continue
		}
		if spare, replaced := r.successor[id]; !replaced {
			gone = append(gone, rank)
		} else if spare == me {
			gain = s.owners.Of(rank)
		}
	}
	var share []Range
	s.owners, share = s.owners.Without(gone, slices.Index(r.workers, me))
	return ranges.Merge(append(gain, share...))
}

// ownersOf is nil unless v is the newest version.
func (s *catalogue) ownersOf(v *replica.Version) replica.Ownership {
	if v != s.newest() {
		return nil
	}
	return s.owners
}
