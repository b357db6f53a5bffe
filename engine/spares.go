package engine

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"
	"unsafe"

	"github.com/rmastore/rmastore/internal/base/plain"
	"github.com/rmastore/rmastore/recovery"
	"github.com/rmastore/rmastore/rma"
)

var errNoWorkers = fmt.Errorf("%w: every worker is gone, and the data with them", rma.ErrRankFailed)

// spareSleep is how long a waiting spare sleeps between looks.
const spareSleep = time.Millisecond

// Spare reports whether this rank is a spare that has not been promoted.
func (s *Store) Spare() bool {
	s.g.mu.Lock()
	defer s.g.mu.Unlock()
	return s.g.spare()
}

// Await is what a spare calls after Open. It sleeps until a recovery gives it
// a dead rank's place, and then returns what Recover returns to the workers:
// the spare goes on as they do, with Load and Repair. If the workers close the
// store first, the error is [ErrReleased], and the spare closes it too. If they
// all die, it is rma.ErrRankFailed.
func (s *Store) Await(ctx context.Context) (Change, error) {
	g := s.g
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.allowed(); err != nil {
		return Change{}, err
	}
	if !g.spare() {
		return Change{}, invalidf("this rank is not a spare")
	}
	change, err := g.await(ctx)
	change.MyShare = change.ShareOf(s)
	return change, err
}

func (g *group) await(ctx context.Context) (Change, error) {
	for {
		message, err := g.sleep(ctx)
		if err != nil {
			return Change{}, err
		}
		c := newCall(ctx)
		change, err := g.answer(c, message)
		if err != nil && c.wait.Err() != nil {
			err = g.interrupt(c)
		}
		c.done()
		// A recovery that the workers' arguments spoiled is theirs to try again.
		if g.ended != nil || !g.spare() || err != nil && !errors.Is(err, ErrInvalid) {
			return change, err
		}
	}
}

// sleep returns the workers' message, or nil once they have revoked the
// communicator or have all died.
func (g *group) sleep(ctx context.Context) ([]int, error) {
	for ; ctx.Err() == nil; time.Sleep(spareSleep) {
		peer, bytes, err := g.all.Probe(tagWake)
		if err == nil && peer >= 0 {
			words := make([]int, bytes/int(unsafe.Sizeof(0)))
			data, _ := plain.Bytes(words)
			if err = exchange(newCall(context.Background()), g.all, tagWake, []rma.Message{{Data: data, Peer: peer}}); err == nil {
				return words, nil
			}
		}
		if err != nil && !errors.Is(err, rma.ErrRankFailed) {
			return nil, err
		}
		// Workers come first in all.
		failed, _ := g.all.Failed()
		if last := len(g.workers) - 1; g.all.Err() != nil || len(failed) > last && failed[last] == last {
			return nil, nil
		}
	}
	return nil, ctx.Err()
}

// answer takes a spare through whatever it was woken for.
func (g *group) answer(c call, message []int) (Change, error) {
	ulfm := rma.Library().ULFM
	if !ulfm && message[0] == 0 {
		return g.regroupWithout(c, message[1:])
	}
	flags, err := g.all.Agree(c.wait, flagClosing|flagOnlySpares|wholeFlag())
	switch {
	case err != nil:
		return Change{}, err
	case flags&flagClosing == 0:
		return g.shrinkUntilStable(c, nil)
	}
	g.ended = ErrReleased
	if err := g.release(flags&flagWhole != 0); err != nil {
		return Change{}, err
	}
	if flags&flagOnlySpares != 0 {
		return Change{}, errNoWorkers
	}
	return Change{}, ErrReleased
}

// A briefing tells a promoted spare of one store.
type briefing struct {
	Versions []record
	Retired  []extent
	Number   uint64
	Owned    [][]Range
}

// brief returns, on every rank, the informant's account of the stores.
func (g *group) brief(c call, living *rma.Comm, present []int, informant int) ([]byte, error) {
	var text []byte
	if g.me == informant {
		stores := make([]briefing, len(g.stores))
		for i, s := range g.stores {
			stores[i] = s.briefing(len(g.processes))
		}
		text, _ = json.Marshal(stores) // numbers and lists only
	}
	all, err := rma.Allgather(c.wait, living, text)
	if err != nil {
		return nil, err
	}
	return all[slices.Index(present, informant)], nil
}

func (s *state) briefing(processes int) briefing {
	b := briefing{Number: s.number}
	for _, v := range s.versions {
		b.Versions = append(b.Versions, v.record)
	}
	if s.retired != nil {
		b.Retired = s.retired.Extents
	}
	for id := 0; s.owners != nil && id < processes; id++ {
		b.Owned = append(b.Owned, s.owners.Of(id))
	}
	return b
}

func (g *group) learn(text []byte) error {
	var stores []briefing
	if err := json.Unmarshal(text, &stores); err != nil {
		return fmt.Errorf("internal error: unreadable briefing: %w", err)
	}
	for i, b := range stores {
		if i == len(g.stores) {
			g.stores = append(g.stores, newState(i))
		}
		s := g.stores[i]
		s.number, s.retired = b.Number, &version{record: record{Extents: b.Retired}}
		if b.Owned != nil {
			s.owners = recovery.NewOwners(b.Owned)
		}
		for _, r := range b.Versions {
			v, err := newVersion(r, nil, g.me)
			if err != nil {
				return err
			}
			s.versions = append(s.versions, v)
		}
	}
	return nil
}
