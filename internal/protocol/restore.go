package protocol

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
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
type spillName struct{ number, id uint64 }

// Restore makes the newest good spill the version of an empty store.
func (s *Store) Restore(ctx context.Context) (restored Restored, err error) {
	err = s.g.collective(ctx, func(c call) error {
		names, err := listSpills(c, s.catalogue)
		all, err := meet(c, forRestore, s.catalogue, err, pack(nil, names...))
		if err := c.vote(err); err != nil {
			return err
		}
		names = unpackList[spillName](all[0])
		for _, name := range names {
			v, err := verifySpill(c, s.config, name)
			if errors.Is(err, fault.ErrDisk) {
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
	case c.control.Rank() != 0:
		return nil, nil
	}
	entries, err := spill.List(s.config.SpillDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: %w", fault.ErrDisk, err)
	}
	for _, e := range entries {
		names = append(names, spillName{e.Number, e.ID})
	}
	return names, nil
}

// verifySpill checks one spill on all ranks together, and returns it as a version.
func verifySpill(c call, config Config, name spillName) (*replica.Version, error) {
	found := spill.Version{Number: name.number, ID: name.id}
	reader, err := spill.Open(config.SpillDir, found)
	if err == nil {
		found = reader.Version()
		err = errors.Join(reader.Verify(c.ctx, c.control.Rank(), c.control.Size()), reader.Close())
	}
	switch {
	case c.ctx.Err() != nil:
		err = c.ctx.Err()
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
