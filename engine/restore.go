package engine

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math/bits"

	"github.com/rmastore/rmastore/internal/base/spill"
)

// Restored is the outcome of [Store.Restore].
type Restored struct {
	Version
	// Skipped says why each newer spill was passed over. Show it to the user.
	Skipped []string
}

// Restore makes the newest good spill in Config.SpillDir the version of an
// empty store, whatever number of ranks wrote it. It is collective, and checks
// every byte, each rank a share. With no good spill the error is [ErrNoVersion].
//
// The version stays on disk, where loads read it, and [Store.Owned] is an even
// share of its blocks. Submit to have the data in memory again.
func (s *Store) Restore(ctx context.Context) (Restored, error) {
	g := s.g
	var restored Restored
	err := g.collective(ctx, func(c call) error {
		words, err := s.listSpills()
		all, err := g.meet(c, forRestore, s.state, err, words...)
		if err := g.vote(c, err); err != nil {
			return err
		}
		for words := all[0]; len(words) > 0; words = words[2:] {
			v, err := s.verifySpill(c, spill.Version{Number: words[0], ID: words[1]})
			if errors.Is(err, ErrDisk) {
				restored.Skipped = append(restored.Skipped, err.Error())
				continue
			}
			if err != nil {
				return err
			}
			s.install(v, g.evenShares(v.Blocks))
			s.number, restored.Version = all[0][0], v.Version
			return nil
		}
		return fmt.Errorf("%w: %s holds no good spill", ErrNoVersion, s.config.SpillDir)
	})
	return restored, err
}

// listSpills returns, on rank 0, the number and id of each spill, newest first.
func (s *Store) listSpills() (words []uint64, err error) {
	switch {
	case s.config.SpillDir == "":
		return nil, invalidf("Restore needs Config.SpillDir")
	case s.newest() != nil:
		return nil, invalidf("Restore needs an empty store, and this one has version %d", s.newest().Number)
	case s.g.control.Rank() != 0:
		return nil, nil
	}
	entries, err := spill.List(s.config.SpillDir)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		return nil, fmt.Errorf("%w: %w", ErrDisk, err)
	}
	for _, e := range entries {
		words = append(words, e.Number, e.ID)
	}
	return words, nil
}

// verifySpill checks one spill on all ranks together, and returns it as a version.
func (s *Store) verifySpill(c call, name spill.Version) (*version, error) {
	g := s.g
	reader, err := spill.Open(s.config.SpillDir, name)
	if err == nil {
		name = reader.Version()
		err = errors.Join(reader.Verify(c.ctx, g.control.Rank(), g.control.Size()), reader.Close())
	}
	switch {
	case c.ctx.Err() != nil:
		err = c.ctx.Err()
	case err != nil:
		err = diskError(name.Number, err)
	case name.BlockSize != max(s.config.BlockSize, 0):
		err = invalidf("the spill of version %d has BlockSize %d (0 if variable), and the store %d", name.Number, name.BlockSize, s.config.BlockSize)
	}
	if err := g.vote(c, err); err != nil {
		return nil, err
	}
	return newVersion(record{
		Version: Version{Number: name.Number, Blocks: name.Blocks, Bytes: name.Length},
		ID:      name.ID, BlockSize: s.config.BlockSize, StreamBytes: name.Bytes,
	}, nil, g.me)
}

func (g *group) evenShares(blocks uint64) [][]Range {
	bound := func(rank int) uint64 {
		hi, lo := bits.Mul64(blocks, uint64(rank))
		quotient, _ := bits.Div64(hi, lo, uint64(len(g.workers)))
		return quotient
	}
	owned := make([][]Range, len(g.processes))
	for rank, id := range g.workers {
		owned[id] = []Range{{First: bound(rank), Count: bound(rank+1) - bound(rank)}}
	}
	return owned
}
