package history

import (
	"errors"
	"slices"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/fabric/sim"
	"github.com/rmastore/rmastore/internal/protocol"
)

// Workers and spares are enough for trees of three levels, with dead ranks in each.
func TestDeclaredDeathsPassThroughTrees(t *testing.T) {
	const workers, spares, mistaken, mostPeers = 40, 30, 37, 5
	dead := []fabric.WorldRank{0, 2, 3, 9, workers, workers + 5}
	cluster := sim.New(1)
	defer cluster.Close()
	err := cluster.Run(sim.Job{Network: &sim.Network{Latency: time.Microsecond, BytesPerSecond: 1e9}, Nodes: make([]int, workers+spares), Main: func(p *sim.Process, world fabric.Comm) {
		c := caller{t, p, world}
		s := must(protocol.Open(p, world, protocol.Config{BlockSize: 8, Spares: spares}))
		if p.Compute(deadline); slices.Contains(dead, p.Rank()) {
			p.Die()
		}
		if s.Spare() {
			if _, err := s.Await(background); errors.Is(err, fault.ErrReleased) {
				c.fails(s.Close(), nil, "")
				return
			}
		} else {
			named := dead
			if p.Rank() == mistaken { // by its own list, it would wait for a dead rank
				named = []fabric.WorldRank{0, 3}
			}
			p.TakeCost()
			_, err := s.Recover(background, named...)
			if peers := p.TakeCost().Peers; peers < 1 || peers > mostPeers {
				t.Errorf("rank %d compared lists with %d others", p.Rank(), peers)
			}
			c.fails(err, fault.ErrInvalid, "rank 1 lists [0 2 3 9 40 45], rank 37 lists [0 3]")
			if change := must(s.Recover(background, dead...)); change.Shrunk || !slices.Equal(change.Lost, dead) {
				t.Errorf("the recovery gave %+v", change)
			}
		}
		c.fails(errors.Join(c.submit(s), s.Close()), nil, "")
	}})
	if err != nil {
		t.Fatal(err)
	}
}
