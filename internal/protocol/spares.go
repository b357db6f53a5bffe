package protocol

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

var errNoWorkers = fmt.Errorf("%w: every worker is gone, and the data with them", fault.ErrRankFailed)

// spareSleep is how long a waiting spare sleeps between looks.
const spareSleep = time.Millisecond

// A summons wakes a spare: for Close, or to regroup without the dead.
type summons struct {
	closing bool
	dead    []int
}

// summon sends each living spare a summons.
func summon(c call, s summons) error {
	data := pack(pack(nil, s.closing), s.dead...)
	var messages []fabric.Message
	for _, id := range c.spares {
		if !contains(s.dead, id) {
			messages = append(messages, fabric.Message{Data: data, Peer: c.rankInAll(id), Send: true})
		}
	}
	return fabric.Swap(c.wait, c.all, tagSummon, messages)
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
		change, err := g.detector.answer(c, woken)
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

// sleep returns the workers' summons, or an empty one once they have revoked
// the communicator or have all died.
func sleep(ctx context.Context, g *group) (summons, error) {
	for ; ctx.Err() == nil; g.host.Sleep(spareSleep) {
		peer, bytes, err := g.all.Probe(tagSummon)
		if err == nil && peer >= 0 {
			data := make([]byte, bytes)
			err = fabric.Swap(context.Background(), g.all, tagSummon, []fabric.Message{{Data: data, Peer: peer}})
			if err == nil {
				closing, rest := unpack[bool](data)
				return summons{closing, unpackList[int](rest)}, nil
			}
		}
		if err != nil && !errors.Is(err, fault.ErrRankFailed) {
			return summons{}, err
		}
		// Workers come first in all.
		failed := g.all.Failed()
		if last := len(g.workers) - 1; g.all.Err() != nil || len(failed) > last && failed[last] == last {
			return summons{}, nil
		}
	}
	return summons{}, ctx.Err()
}
