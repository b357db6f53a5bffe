package protocol

import (
	"context"
	"errors"
	"fmt"
	"math/bits"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/spill"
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

// Restore makes the newest good spill the version of an empty store.
func (s *Store) Restore(ctx context.Context) (restored Restored, err error) {
	err = s.g.collective(ctx, func(c call) error {
		names, err := listSpills(c, s.catalogue)
		all, err := meet(c, forRestore, s.catalogue, err, pack(nil, names...))
		if err := c.vote(err); err != nil {
			return err
		}
		names = unpackList[spillName](all[0])
		var damage error // of the newest spill that was once complete
		for _, name := range names {
			v, err := verifySpill(c, s.catalogue, name)
			if errors.Is(err, fault.ErrDisk) && !errors.Is(err, errUnreadable) {
				if damage == nil && name.sealed {
					damage = err
				}
				restored.Skipped = append(restored.Skipped, err.Error())
				continue
			}
			if err != nil {
				return err
			}
			s.install(v, evenShares(c, v.Blocks))
			s.number, restored.Summary = names[0].number, v.Summary
			return nil
		}
		if damage != nil {
			return fmt.Errorf("no spill in %s is good: %w", s.config.SpillDir, damage)
		}
		return fmt.Errorf("%w: %s holds no good spill", fault.ErrNoVersion, s.config.SpillDir)
	})
	return restored, err
}

// listSpills returns, on rank 0, the spills, newest first.
func listSpills(c call, s *catalogue) (names []spillName, err error) {
	switch {
	case s.config.SpillDir == "":
		return nil, fault.Invalidf("Restore needs Config.SpillDir")
	case s.newest() != nil:
		return nil, fault.Invalidf("Restore needs an empty store, and this one has version %d", s.newest().Number)
	}
	if err := holdToRead(c.group, s); err != nil || c.control.Rank() != 0 {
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

// evenShares deals so many blocks to the workers, and lists them by process.
func evenShares(c call, blocks uint64) [][]Range {
	bound := func(rank int) uint64 {
		hi, lo := bits.Mul64(blocks, uint64(rank))
		quotient, _ := bits.Div64(hi, lo, uint64(len(c.workers)))
		return quotient
	}
	owned := make([][]Range, len(c.processes))
	for rank, id := range c.workers {
		owned[id] = []Range{{First: bound(rank), Count: bound(rank+1) - bound(rank)}}
	}
	return owned
}
