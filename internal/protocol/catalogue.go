package protocol

import (
	"fmt"
	"slices"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/recovery"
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
	number uint64 // the highest version number used, here or on disk
	owners *recovery.Owners
	spill  *spillTask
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

// install makes v the newest version, with each process owning the given blocks.
func (s *catalogue) install(v *replica.Version, owned [][]Range) {
	s.versions, s.number, s.owners = append(s.versions, v), max(s.number, v.Number), recovery.NewOwners(owned)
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

// reassign hands the lost processes' blocks on, and returns what me gains.
func (s *catalogue) reassign(me int, r roster) (gain []Range) {
	if s.owners == nil {
		return nil
	}
	var orphaned []int
	for _, id := range r.lost {
		spare, ok := r.successor[id]
		if !ok {
			orphaned = append(orphaned, id)
			continue
		}
		if spare == me {
			gain = s.owners.Of(id)
		}
		s.owners.Move(id, spare)
	}
	shares := s.owners.Share(orphaned, r.workers)
	if i := slices.Index(r.workers, me); i >= 0 {
		gain = append(gain, shares[i]...)
	}
	return ranges.Merge(gain)
}

// ownedIn is ownedByAll if v is the newest version, and otherwise nil.
func (s *catalogue) ownedIn(v *replica.Version, processes int) [][]Range {
	if v != s.newest() {
		return nil
	}
	return s.ownedByAll(processes)
}

// ownedByAll lists each process's blocks, or is nil before the first version.
func (s *catalogue) ownedByAll(processes int) (owned [][]Range) {
	for id := 0; s.owners != nil && id < processes; id++ {
		owned = append(owned, s.owners.Of(id))
	}
	return owned
}
