package protocol

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"math/bits"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/spill"
	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/internal/replica"
)

// Restored is the outcome of [Store.Restore]. See engine.Restored.
type Restored struct {
	replica.Summary
	Skipped []string
}

// A spillName identifies a spill in its directory.
type spillName struct {
	number, id uint64
	sealed     bool
}

// Restore makes the newest whole version that earlier jobs have left, in memory
// or on disk, the version of an empty store.
func (s *Store) Restore(ctx context.Context) (restored Restored, err error) {
	err = s.g.collective(ctx, func(c call) error {
		r := restoration{store: s.catalogue}
		if err := r.search(c); err != nil {
			return err
		}
		v, owned, err := r.choose(c)
		restored.Skipped = r.skipped
		if err != nil {
			return err
		}
		s.install(v, ownersAfterRestore(c, v, owned))
		s.number, restored.Summary = max(s.number, r.lastNumber), v.Summary
		return nil
	})
	return restored, err
}

// A restoration is the state of one Restore, which is the same on all ranks.
type restoration struct {
	store      *catalogue
	memory     inheritance
	prospects  []prospect  // yet to try, newest first
	spills     []spillName // likewise
	lastNumber uint64
	skipped    []string
	loss       error // of the newest version that had committed, and is not whole
}

// search finds what there is to restore.
func (r *restoration) search(c call) error {
	names, err := listSpills(c, r.store)
	var found []byte
	if err == nil {
		found, err = r.memory.search(c, r.store)
	}
	all, err := meet(c, forRestore, r.store, err, append(pack(pack(nil, len(names)), names...), found...))
	if err := c.vote(err); err != nil {
		return err
	}
	for rank, message := range all {
		count, rest := unpack[int](message)
		for range count {
			var name spillName
			name, rest = unpack[spillName](rest)
			r.spills, r.lastNumber = append(r.spills, name), max(r.lastNumber, name.number)
		}
		all[rank] = rest
	}
	r.memory.learn(all)
	r.prospects = r.memory.prospects()
	if i := slices.IndexFunc(r.prospects, func(p prospect) bool { return p.certain }); i >= 0 {
		r.lastNumber = max(r.lastNumber, r.prospects[i].Number)
	}
	return nil
}

// choose tries all that was found, newest first, and memory before disk.
func (r *restoration) choose(c call) (v *replica.Version, owned replica.Ownership, err error) {
	for v == nil && err == nil && len(r.prospects)+len(r.spills) > 0 {
		if len(r.spills) == 0 || len(r.prospects) > 0 && r.prospects[0].Number >= r.spills[0].number {
			v, owned, err = r.tryMemory(c)
		} else {
			v, err = r.trySpill(c, r.spills[0])
		}
	}
	if c.estate != nil && c.estate.bereft && r.loss == nil {
		r.loss = fmt.Errorf("every host that held resident copies was lost: %w", &replica.LostError{})
		r.skipped = append(r.skipped, r.loss.Error())
	}
	inUse := fmt.Sprintf("the resident copies of %s are still in use by another job", words.Count(r.memory.living, "rank"))
	switch {
	case err != nil:
	case v != nil && r.memory.living > 0:
		r.skipped = append(r.skipped, inUse)
	case v != nil:
	case r.memory.living > 0:
		err = fault.Invalidf("%s: end it first, or give this job another name", inUse)
	case r.loss != nil:
		err = r.loss
	case r.store.config.SpillDir == "":
		err = fmt.Errorf("%w: no earlier job has left resident copies", fault.ErrNoVersion)
	default:
		err = fmt.Errorf("%w: %s holds no good spill", fault.ErrNoVersion, r.store.config.SpillDir)
	}
	return v, owned, err
}

// tryMemory returns the version of the first prospect, or nil if it cannot be had.
func (r *restoration) tryMemory(c call) (*replica.Version, replica.Ownership, error) {
	p := r.prospects[0]
	r.prospects = r.prospects[1:]
	// A spill can fill holes, but another record may have none.
	last := len(r.prospects) == 0 || r.prospects[0].Number != p.Number || r.prospects[0].ID != p.ID
	v, owned, err := r.memory.adopt(c, r.store, p, func() (bool, error) {
		name := spillName{p.Number, p.ID, true}
		if !last || !slices.Contains(r.spills, name) {
			return false, nil
		}
		onDisk, err := r.trySpill(c, name)
		return onDisk != nil, err
	})
	if _, passed := errors.AsType[unusable](err); !passed {
		return v, owned, err
	}
	if p.certain && last {
		err = fmt.Errorf("resident copies of version %d: %w", p.Number, err)
		r.skipped, r.loss = append(r.skipped, err.Error()), cmp.Or(r.loss, err)
	}
	return nil, nil, nil
}

// trySpill returns the version of a spill, or nil if that is damaged.
func (r *restoration) trySpill(c call, name spillName) (*replica.Version, error) {
	r.spills = slices.DeleteFunc(r.spills, func(other spillName) bool { return other == name })
	v, err := verifySpill(c, r.store, name)
	if errors.Is(err, fault.ErrDisk) && !errors.Is(err, errUnreadable) {
		if name.sealed && r.loss == nil {
			r.loss = fmt.Errorf("no spill in %s is good: %w", r.store.config.SpillDir, err)
		}
		r.skipped = append(r.skipped, err.Error())
		return nil, nil
	}
	return v, err
}

// listSpills returns, on rank 0, the spills, newest first.
func listSpills(c call, s *catalogue) (names []spillName, err error) {
	switch {
	case s.config.SpillDir == "" && c.estate == nil:
		// A program written for restarts must also run without them.
		return nil, fmt.Errorf("%w (%w)", fault.Invalidf("Restore needs Config.SpillDir, or resident copies"), fault.ErrNoVersion)
	case s.newest() != nil:
		return nil, fault.Invalidf("Restore needs an empty store, and this one has version %d", s.newest().Number)
	}
	if err := holdToRead(c.group, s); err != nil || c.control.Rank() != 0 || s.directory == nil {
		return nil, err
	}
	entries, err := spillsIn(s.spillDir())
	for _, e := range entries {
		names = append(names, spillName{e.Number, e.ID, !errors.Is(e.Err, spill.ErrUnsealed)})
	}
	return names, err
}

// verifySpill checks one spill on all ranks together, and returns it as a version.
func verifySpill(c call, s *catalogue, name spillName) (*replica.Version, error) {
	config, found := s.config, spill.Version{Number: name.number, ID: name.id}
	reader, err := spill.Open(s.spillDir(), found)
	if err == nil {
		found = reader.Version()
		err = errors.Join(reader.Verify(c.ctx, c.control.Rank(), c.control.Size()), reader.Close())
	}
	switch {
	case c.ctx.Err() != nil:
		err = c.ctx.Err()
	case spill.Unreadable(err):
		err = diskError(found.Number, fmt.Errorf("%w; %w", err, errUnreadable))
	case err != nil:
		err = diskError(found.Number, err)
	case found.BlockSize != max(config.BlockSize, 0):
		err = fault.Invalidf("the spill of version %d has BlockSize %d (0 if variable), and the store %d", found.Number, found.BlockSize, config.BlockSize)
	}
	if err := c.vote(err); err != nil {
		return nil, err
	}
	return replica.NewVersion(replica.Record{
		Summary: replica.Summary{Number: found.Number, Blocks: found.Blocks, Bytes: found.Length},
		ID:      found.ID, BlockSize: config.BlockSize, StreamBytes: found.Bytes,
	}, c.me)
}

// ownersAfterRestore lists each worker's blocks: those that its rank had before
// if there are as many ranks, and otherwise an even share.
func ownersAfterRestore(c call, v *replica.Version, before replica.Ownership) replica.Ownership {
	if before.Ranks() == len(c.workers) {
		return before
	}
	bound := func(rank int) uint64 {
		hi, lo := bits.Mul64(v.Blocks, uint64(rank))
		quotient, _ := bits.Div64(hi, lo, uint64(len(c.workers)))
		return quotient
	}
	var owned replica.Ownership
	for rank := range c.workers {
		owned.Add(replica.RunOf(Range{First: bound(rank), Count: bound(rank+1) - bound(rank)}))
	}
	return owned
}
