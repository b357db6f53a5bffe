package engine

import (
	"context"
	"fmt"
	"io"

	"github.com/rmastore/rmastore/internal/base/phase"
	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/rma"
)

// Load reads the given blocks into the start of buf, end to end and in the
// order asked. It is not collective, and allocates nothing in a steady state.
// A copy that is dead, silent or corrupt falls over to the next, or is rebuilt
// from parity, and then to the spill.
//
// If some blocks have no good copy, the error is a [*LostError], their places
// in buf are zero, and all the others are loaded. A request that is refused
// leaves buf untouched. After any other error its contents mean nothing.
func (s *Store) Load(ctx context.Context, buf []byte, ranges ...Range) error {
	return s.load(ctx, ranges, func(bytes uint64) ([]byte, error) {
		if uint64(len(buf)) < bytes {
			return nil, fmt.Errorf("%w: the blocks take %d bytes, and it has %d", ErrShortBuffer, bytes, len(buf))
		}
		return buf[:bytes], nil
	})
}

func (s *Store) load(ctx context.Context, ranges []Range, room replica.Room) error {
	phase.Begin(phase.Load)
	defer phase.End(phase.Load)
	return public(s.core.Load(ctx, ranges, room))
}

// Stream writes the given blocks to w, end to end, holding about 4 MiB at a
// time, or one block if that is more. It is not collective, and w may call the
// store. All the bytes are of one version: if that is displaced meanwhile, the
// error is [ErrVersionGone].
//
// Writing stops short of blocks that have no good copy. The [*LostError] lists
// all such blocks of the request.
func (s *Store) Stream(ctx context.Context, w io.Writer, ranges ...Range) error {
	phase.Begin(phase.Load)
	defer phase.End(phase.Load)
	return public(s.core.Stream(ctx, w, ranges))
}

// Sizes returns the bytes of each of the given blocks, in the order asked. It
// is not collective. With [VariableSize] it reads them one-sidedly; a block
// whose size is lost counts as empty, here and in Load, and is listed in a
// [*LostError] that comes with the other sizes.
func (s *Store) Sizes(ctx context.Context, ranges ...Range) ([]int, error) {
	phase.Begin(phase.Load)
	defer phase.End(phase.Load)
	sizes, err := s.core.Sizes(ctx, ranges)
	return sizes, public(err)
}

// Owned returns the blocks that this rank is responsible for, sorted: those it
// gave to the newest version, and its shares from every recovery since.
func (s *Store) Owned() []Range {
	return s.core.Owned()
}

// Holders returns the processes that have a copy of a block, as of the last
// Recover or Repair, and the run of blocks that is placed with it. It is for
// stores of fixed-size blocks, and does not communicate. With parity there is at
// most one holder, and a block that has none may still be rebuilt.
func (s *Store) Holders(block uint64) ([]rma.WorldRank, Range, error) {
	holders, span, err := s.core.Holders(block)
	return convertRanks[rma.WorldRank](holders), span, err
}
