package sim

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

var (
	errRevoked   = fmt.Errorf("the communicator is revoked: %w", fault.ErrRankFailed)
	errFreed     = errors.New("the handle is freed")
	errNoReports = errors.New("this MPI does not detect deaths")
)

// A group is what the ranks of one communicator share.
type group struct {
	job     *job
	id      int
	members []*Process
	views   []*comm
	rankOf  []int32 // by world rank; -1 for a stranger
	rounds  map[roundKey]*round
	revoked bool // the news is on its way to every rank
}

// A comm is one rank's handle on a group.
type comm struct {
	*group
	p              *Process
	rank           int
	revoked, freed bool
	joined         [2]int // rounds so far, by series
	// The messages to this rank that have no receive yet, and the reverse.
	unexpected, posted mailbox
}

func (j *job) newGroup(members []*Process) *group {
	g := &group{job: j, id: j.groups, members: members, rounds: map[roundKey]*round{}}
	j.groups++
	g.rankOf = slices.Repeat([]int32{-1}, len(j.processes))
	views := make([]comm, len(members))
	for rank, p := range members {
		views[rank] = comm{group: g, p: p, rank: rank}
		g.views, g.rankOf[p.rank] = append(g.views, &views[rank]), int32(rank)
	}
	return g
}

// view returns p's handle, or nil if p is no member.
func (g *group) view(p *Process) fabric.Comm {
	if g == nil || g.rankOf[p.rank] < 0 {
		return nil
	}
	return g.views[g.rankOf[p.rank]]
}

// CommID is the same on all ranks of a simulated communicator, and for no other of its job.
func CommID(c fabric.Comm) int { return c.(*comm).id }

func (c *comm) Rank() int                           { return c.rank }
func (c *comm) Size() int                           { return len(c.members) }
func (c *comm) WorldRank(rank int) fabric.WorldRank { return c.members[rank].rank }

func (c *comm) Err() error {
	c.p.poll("Err")
	return c.usable()
}

func (c *comm) usable() error {
	switch {
	case c.freed:
		return errFreed
	case c.revoked:
		c.p.damaged = true
		return errRevoked
	}
	return nil
}

func (c *comm) Failed() []int {
	c.p.poll("Failed")
	var ranks []int
	for _, dead := range c.p.heard {
		if rank := c.rankOf[dead.rank]; rank >= 0 && !c.freed {
			ranks, c.p.damaged = append(ranks, int(rank)), true
		}
	}
	slices.Sort(ranks)
	return ranks
}

// broken reports whether MPI would fail a collective on c here and now.
func (c *comm) broken() bool {
	return c.job.ReportsDeaths && (c.revoked || slices.ContainsFunc(c.p.heard, func(dead *Process) bool { return c.rankOf[dead.rank] >= 0 }))
}

func (c *comm) Revoke() {
	c.p.step("Revoke")
	c.revoke()
}

func (c *comm) revoke() {
	j, g := c.job, c.group
	if c.freed {
		return
	}
	c.revoked, c.p.damaged = true, true
	if !j.ReportsDeaths || g.revoked {
		return
	}
	j.After(j.latency(), func() {
		// The news reaches all ranks or none, and may die with its sender.
		if g.revoked || c.p.dead && j.coin() {
			return
		}
		g.revoked = true
		for rank, view := range g.views {
			if j.Network != nil && !view.p.dead {
				g.flood(rank)
			}
			j.After(j.notice(), func() {
				view.revoked = true
				view.p.Wake()
			})
		}
	})
}

func (c *comm) Free() error {
	if c.p.step("Comm.Free"); c.freed {
		return errFreed
	}
	c.freed = true
	return nil
}

func (c *comm) Dup() (fabric.Comm, error) {
	r, err := c.collective(context.Background(), "Dup", nil)
	if err != nil {
		return nil, err
	}
	if r.result == nil {
		r.result = c.job.newGroup(c.members)
	}
	return r.result.(*group).view(c.p), nil
}

type colorKey struct{ color, key int }

func (c *comm) Split(color, key int) (fabric.Comm, error) {
	r, err := c.collective(context.Background(), "Split", colorKey{color, key})
	if err != nil || color < 0 {
		return nil, err
	}
	if r.result == nil {
		r.result = map[int]*group{}
	}
	parts := r.result.(map[int]*group)
	if parts[color] == nil {
		given := func(p *Process) colorKey { return r.seats[c.rankOf[p.rank]].value.(colorKey) }
		members := slices.DeleteFunc(slices.Clone(c.members), func(p *Process) bool { return given(p).color != color })
		slices.SortStableFunc(members, func(a, b *Process) int { return cmp.Compare(given(a).key, given(b).key) })
		parts[color] = c.job.newGroup(members)
	}
	return parts[color].view(c.p), nil
}

// Subset never notices a death, with or without reports of them.
func (c *comm) Subset(ranks []int) (fabric.Comm, error) {
	if c.p.step("Subset"); c.freed {
		return nil, errFreed
	}
	members, seen := make([]*Process, len(ranks)), make([]bool, c.Size())
	for i, rank := range ranks {
		if rank < 0 || rank >= c.Size() || seen[rank] {
			return nil, fmt.Errorf("subset: rank %d is listed twice or is not one of the %d", rank, c.Size())
		}
		members[i], seen[rank] = c.members[rank], true
	}
	if !seen[c.rank] {
		return nil, fmt.Errorf("subset: the calling rank %d is not listed", c.rank)
	}
	if c.job.ReportsDeaths && c.revoked {
		return nil, c.usable()
	}
	// Package rma does more on a revoked communicator, so the ranks must be alike in that.
	s := c.join(roundKey{subset: fmt.Sprint(ranks, c.revoked)}, "Subset", members, slices.Index(ranks, c.rank), nil)
	s.await(context.Background(), func() bool { return false })
	if s.result == nil {
		s.result = c.job.newGroup(members)
	}
	return s.result.(*group).view(c.p), nil
}

func (c *comm) Shrink() (fabric.Comm, error) {
	switch c.p.step("Shrink"); {
	case c.freed:
		return nil, errFreed
	case !c.job.ReportsDeaths:
		return nil, errNoReports
	}
	s := c.joinNext(agreements, "Shrink", nil)
	s.await(context.Background(), func() bool { return false })
	if s.result == nil {
		var members []*Process
		for i := range s.seats {
			if s.seats[i].taken {
				members = append(members, c.members[i])
			}
		}
		s.result = c.job.newGroup(members)
	}
	shrunk := s.result.(*group)
	c.p.damaged = c.p.damaged || len(shrunk.members) < c.Size()
	return shrunk.view(c.p), nil
}
