package protocol

import (
	"context"
	"errors"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// A detector is how the survivors come to agree on who is gone. It is either
// [reported] by the fabric or [declared] by the program. Both end in regroup.
type detector interface {
	// alarm tells of a death to workers that may be waiting for this one, and
	// reports whether it could.
	alarm(c call) bool
	// recover takes a worker to the new group. lost is whom the program named.
	recover(c call, lost []fabric.WorldRank) (Change, error)
	// answer takes a spare through whatever it was woken for.
	answer(c call, s summons) (Change, error)
	// desert closes on a spare that was promoted while it was closing.
	desert(c call) error
}

// Change is the outcome of a recovery. See engine.Change.
type Change struct {
	Comm           fabric.Comm
	Lost, Promoted []fabric.WorldRank
	Shrunk         bool

	shares [][]Range // by store
	group  *group
}

// ShareOf returns the blocks of a store's newest version that this rank takes over.
func (c Change) ShareOf(s *Store) []Range {
	if s.g != c.group || s.index >= len(c.shares) {
		return nil
	}
	return c.shares[s.index]
}

// Recover makes the store and its siblings usable after a death.
func (s *Store) Recover(ctx context.Context, lost ...fabric.WorldRank) (change Change, err error) {
	err = s.g.asWorker(ctx, func(c call) (err error) {
		change, err = c.detector.recover(c, lost)
		if err != nil && c.wait.Err() != nil {
			return c.interrupt()
		}
		return err
	})
	return change, err
}

// Agree turns each rank's own outcome into one for all.
func (s *Store) Agree(ctx context.Context, mine error) error {
	return s.g.collective(ctx, func(c call) error {
		// Others may be waiting for this rank in any collective. If no alarm
		// can reach them, they come to the meeting.
		if errors.Is(mine, fault.ErrRankFailed) && c.detector.alarm(c) {
			return c.vote(mine)
		}
		err := convene(c, forAgree, nil, mine)
		return c.vote(err)
	})
}
