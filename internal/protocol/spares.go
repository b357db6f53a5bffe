package protocol

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rmastore/rmastore/internal/base/fault"
)

var errNoWorkers = fmt.Errorf("%w: every worker is gone, and the data with them", fault.ErrRankFailed)

// spareSleep is how long a waiting spare sleeps between looks.
const spareSleep = time.Millisecond

// A summons wakes a spare: for Close, or to regroup without the dead.
type summons struct {
	closing bool
	dead    []int
}

// summon passes a summons on, in a tree of the living spares below the worker that calls it.
func summon(c call, s summons) error {
	root := -1
	if !c.spare() {
		root = c.all.Rank()
	}
	t := treeOf(c, append([]int{root}, ranksBut(c.spares, len(c.workers), s.dead)...))
	return tell(c, tagSummon, t.children, pack(pack(nil, s.closing), s.dead...))
}

// Await sleeps, on a spare, until it is promoted or released.
func (s *Store) Await(ctx context.Context) (Change, error) {
	g := s.g
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.allowed(); err != nil {
		return Change{}, err
	}
	if !g.spare() {
		return Change{}, fault.Invalidf("this rank is not a spare")
	}
	return await(ctx, g)
}

func await(ctx context.Context, g *group) (Change, error) {
	for {
		woken, err := sleep(ctx, g)
		if err != nil {
			return Change{}, err
		}
		c := g.newCall(ctx)
		change, err := rise(c, woken)
		if err != nil && c.wait.Err() != nil {
			err = c.interrupt()
		}
		c.done()
		// A recovery that the workers' arguments spoiled is theirs to try again.
		if g.ended != nil || !g.spare() || err != nil && !errors.Is(err, fault.ErrInvalid) {
			return change, err
		}
	}
}

// rise takes a spare through what woke it.
func rise(c call, woken *summons) (Change, error) {
	if woken == nil {
		return c.detector.answer(c, summons{})
	}
	// Where this one's heirs cannot be reached, the workers wake them by revoking.
	if err := summon(c, *woken); err != nil && (c.wait.Err() != nil || !errors.Is(err, fault.ErrRankFailed)) {
		return Change{}, err
	}
	return c.detector.answer(c, *woken)
}

// sleep returns the workers' summons, or nil once they have revoked the
// communicator or have all died.
func sleep(ctx context.Context, g *group) (*summons, error) {
	reports := g.host.Facts().ReportsDeaths
	for ; ctx.Err() == nil; g.host.Sleep(spareSleep) {
		data, err := receiveAny(context.Background(), g.all, tagSummon)
		if data != nil {
			closing, rest := unpack[bool](data)
			return &summons{closing, unpackList[int](rest)}, nil
		}
		if err != nil && !errors.Is(err, fault.ErrRankFailed) {
			return nil, err
		}
		if !reports {
			continue // a revocation is then this rank's own, from a recovery that failed
		}
		// Workers come first in all.
		failed := g.all.Failed()
		if last := len(g.workers) - 1; g.all.Err() != nil || len(failed) > last && failed[last] == last {
			return nil, nil
		}
	}
	return nil, ctx.Err()
}
