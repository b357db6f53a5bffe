package engine

import (
	"context"

	"github.com/rmastore/rmastore/internal/base/phase"
	"github.com/rmastore/rmastore/internal/protocol"
)

// Version describes the data of one submit.
type Version struct {
	// Number counts submits from 1, or on from the spills in Config.SpillDir.
	Number uint64
	// Blocks and Bytes are how much all ranks submitted together.
	Blocks, Bytes uint64
	// Replicas is how many copies of each block were made: 1 with parity, and
	// 0 for a version that is on disk only.
	Replicas int
	// Domains is the fewest failure domains that any block's copies, or any
	// stripe, were spread over. Below Replicas, or K+M, there were too few domains.
	Domains int
	// DomainTolerance is how many whole domains it was placed to survive.
	DomainTolerance int
	// Parity is the code that it has, if any. On fewer than K+M ranks K is smaller
	// than was asked for, and where it would be 1 there are copies instead.
	Parity Parity
}

// Submit stores a new version. It is collective. Each rank gives any number
// of runs, or none; together they must cover the blocks from 0 exactly once.
// The caller has its data back when Submit returns.
//
// Either every surviving rank gets the new version, or all get the same error
// and keep the versions they had.
func (s *Store) Submit(ctx context.Context, blocks ...Blocks) (Version, error) {
	phase.Begin(phase.Submit)
	defer phase.End(phase.Submit)
	v, err := s.core.Submit(ctx, replicaBlocks(blocks)...)
	return Version(v), public(err)
}

// Start begins a [Store.Submit] and returns once all ranks have, with the
// checksums computed. It is collective. The data must not change until the
// [Pending] is done; until then loads read the version before.
//
// The copies travel while the ranks are inside MPI, or all the time with
// rma.BackgroundProgress. Most parity is computed only in [Pending.Done] and
// [Pending.Wait]. The next collective call on this store or a sibling finishes the
// submit first.
func (s *Store) Start(ctx context.Context, blocks ...Blocks) (*Pending, error) {
	phase.Begin(phase.Submit)
	defer phase.End(phase.Submit)
	core, err := s.core.Start(ctx, replicaBlocks(blocks)...)
	if err != nil {
		return nil, public(err)
	}
	return &Pending{core}, nil
}

// Pending is a submit that [Store.Start] has begun. It finishes once every
// rank has polled or waited for it, or made another collective call.
type Pending struct{ core *protocol.Pending }

// Done moves the submit along, without waiting for other ranks, and reports
// whether it has finished. Then the data is the caller's again, and Wait
// returns the outcome at once.
func (p *Pending) Done() bool {
	return p.core.Done()
}

// Wait returns the outcome of the submit, which is the same on all ranks. If
// ctx ends first the submit goes on, and Wait may be called again.
func (p *Pending) Wait(ctx context.Context) (Version, error) {
	phase.Begin(phase.Submit)
	defer phase.End(phase.Submit)
	v, err := p.core.Wait(ctx)
	return Version(v), public(err)
}

// Versions lists the versions that can be loaded, oldest first.
func (s *Store) Versions() []Version {
	var list []Version
	for _, v := range s.core.Versions() {
		list = append(list, Version(v))
	}
	return list
}
