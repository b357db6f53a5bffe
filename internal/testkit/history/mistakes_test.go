package history

import (
	"errors"
	"fmt"
	"math"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/fabric/sim"
	"github.com/rmastore/rmastore/internal/protocol"
	"github.com/rmastore/rmastore/internal/replica"
)

// A caller is one of three ranks that make mistakes, with no model behind them.
type caller struct {
	*testing.T
	p     *sim.Process
	world fabric.Comm
}

func onBothDetectors(t *testing.T, main func(c caller)) {
	t.Helper()
	for _, reports := range []bool{true, false} {
		cluster := sim.New(1)
		err := cluster.Run(sim.Job{Traits: sim.Traits{ReportsDeaths: reports}, Nodes: []int{0, 1, 2}, Main: func(p *sim.Process, world fabric.Comm) {
			main(caller{t, p, world})
		}})
		if cluster.Close(); err != nil {
			t.Fatal(err)
		}
	}
}

func (c caller) fails(err, kind error, words string) {
	c.Helper()
	if !errors.Is(err, kind) || !strings.Contains(fmt.Sprint(err), words) {
		c.Errorf("rank %d has error %v, want %v with %q", c.p.Rank(), err, kind, words)
	}
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func (c caller) submit(s *protocol.Store) error {
	_, err := s.Submit(background, replica.Blocks{First: uint64(s.Comm().Rank()), Data: make([]byte, 8)})
	return err
}

func TestOneRanksBadConfigFailsOpenOnAll(t *testing.T) {
	onBothDetectors(t, func(c caller) {
		for _, bad := range []struct {
			words  string
			config protocol.Config
			ofAll  bool
		}{
			{"BlockSize is 0", protocol.Config{}, true},
			{"3 spares", protocol.Config{BlockSize: 8, Spares: 3}, true},
			{"4 replicas", protocol.Config{BlockSize: 8, Replicas: 4}, true},
			{"RangeBytes is -1", protocol.Config{BlockSize: 8, RangeBytes: -1}, true},
			{"Placement 7", protocol.Config{BlockSize: 8, Placement: 7}, true},
			{"Keep is -1", protocol.Config{BlockSize: 8, Keep: -1}, true},
			{"LinkGbps is NaN", protocol.Config{BlockSize: 8, LinkGbps: math.NaN()}, false},
			{"Timeout is -1ns", protocol.Config{BlockSize: 8, Timeout: -1}, false},
			{"rank 0 has Keep 1, rank 2 has Keep 2", protocol.Config{BlockSize: 8, Keep: 2}, false},
		} {
			if !bad.ofAll && c.world.Rank() != 2 {
				bad.config = protocol.Config{BlockSize: 8}
			}
			_, err := protocol.Open(c.p, c.world, bad.config)
			c.fails(err, fault.ErrInvalid, bad.words)
		}
		c.fails(must(protocol.Open(c.p, c.world, protocol.Config{BlockSize: 8})).Close(), nil, "")
	})
}

func TestCallsThatDifferFailOnAllAndChangeNothing(t *testing.T) {
	onBothDetectors(t, func(c caller) {
		s, odd := must(protocol.Open(c.p, c.world, protocol.Config{BlockSize: 8})), c.world.Rank() == 1
		sibling := must(s.Sibling(protocol.Config{BlockSize: 8}))
		c.fails(errors.Join(c.submit(s), c.submit(s)), nil, "")
		if odd {
			c.fails(s.Repair(background), fault.ErrInvalid, "rank 0 called Submit while rank 1 called Repair")
			c.fails(c.submit(sibling), fault.ErrInvalid, "different stores")
		} else {
			c.fails(c.submit(s), fault.ErrInvalid, "rank 0 called Submit while rank 1 called Repair")
			c.fails(c.submit(s), fault.ErrInvalid, "different stores")
		}
		_, err := s.Sibling(protocol.Config{BlockSize: 8, Spares: 1})
		c.fails(err, fault.ErrInvalid, "Spares")
		_, err = s.Await(background)
		c.fails(err, fault.ErrInvalid, "not a spare")
		whole := []replica.Range{{Count: 3}}
		for version, kind := range []error{nil, fault.ErrVersionGone, nil, fault.ErrNoVersion} {
			_, err := s.At(uint64(version)).Sizes(background, whole)
			c.fails(err, kind, "")
		}
		if stats := s.Stats(); stats.Windows != 1 || stats.MemoryBytes == 0 {
			c.Errorf("the stats are %+v", stats)
		}

		c.fails(errors.Join(s.Close(), sibling.Close()), nil, "")
		_, err = s.Sizes(background, whole)
		c.fails(err, fault.ErrClosed, "")
		c.fails(s.Repair(background), fault.ErrClosed, "")
	})
}

func TestSurvivorsThatNameDifferentDeadCanTryAgain(t *testing.T) {
	onBothDetectors(t, func(c caller) {
		s := must(protocol.Open(c.p, c.world, protocol.Config{BlockSize: 8}))
		c.fails(c.submit(s), nil, "")
		if c.world.Rank() == 2 {
			c.p.Compute(deadline)
			c.p.Die()
		}
		c.p.Compute(2 * deadline)
		if !c.p.Facts().ReportsDeaths {
			_, err := s.Recover(background, []fabric.WorldRank{2, 7}[:1+c.world.Rank()]...)
			c.fails(err, fault.ErrInvalid, "rank 0 lists [2], rank 1 lists [2 7]")
		}
		if change := must(s.Recover(background, 2)); change.Comm.Size() != 2 {
			c.Errorf("the recovery gave %+v", change)
		}
		c.fails(errors.Join(c.submit(s), s.Close()), nil, "")
	})
}
