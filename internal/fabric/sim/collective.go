package sim

import (
	"context"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// Collectives on a communicator match in order. Where deaths are reported,
// agreements and shrinks are a series of their own.
const (
	ordinary = iota
	agreements
)

type roundKey struct {
	series, number int
	subset         string
}

// A round is one collective call of all its members.
//
// The outcome travels to each member apart. An ordinary one may be lost on the
// way if any member has died, so that the call ends well on some ranks only.
// That of an agreement always arrives.
type round struct {
	group   *group
	key     roundKey
	call    string
	members []*Process
	seats   []seat
	taken   int
	decided bool
	result  any // made by the first member that needs it
}

// A seat is one member's part in a round.
type seat struct {
	*round
	p         *Process
	value     any
	taken     bool
	delivered bool
}

func (c *comm) joinNext(series int, call string, value any) *seat {
	c.joined[series]++
	return c.join(roundKey{series: series, number: c.joined[series]}, call, c.members, c.rank, value)
}

func (c *comm) join(key roundKey, call string, members []*Process, place int, value any) *seat {
	r := c.rounds[key]
	if r == nil {
		r = &round{group: c.group, key: key, call: call, members: members, seats: make([]seat, len(members))}
		if c.rounds[key] = r; key.series == agreements {
			c.job.agreeing = append(c.job.agreeing, r)
		}
	}
	if r.call != call {
		c.p.misuse("other ranks are in %s on the same communicator", r.call)
	}
	r.seats[place] = seat{round: r, p: c.p, value: value, taken: true}
	r.taken++
	if r.decide() && key.series == agreements {
		c.job.agreeing = slices.DeleteFunc(c.job.agreeing, func(o *round) bool { return o == r })
	}
	return &r.seats[place]
}

// decide sends out the outcome if every member that counts has come, and reports whether it has.
func (r *round) decide() bool {
	j, agreement := r.group.job, r.key.series == agreements
	if r.taken < len(r.members) && (!agreement || r.taken+j.deaths < len(r.members)) {
		return false
	}
	var absent []*Process
	if agreement && j.deaths > 0 {
		if slices.ContainsFunc(r.absent(), func(p *Process) bool { return !p.dead }) {
			return false
		}
		for i := range r.seats {
			// What a rank gave before it died may or may not count.
			r.seats[i].taken = r.seats[i].taken && (!r.members[i].dead || j.coin())
		}
		absent = r.absent()
	}
	r.decided = true
	delete(r.group.rounds, r.key)
	total, longest := r.sizes()
	for i := range r.seats {
		s, delay := &r.seats[i], j.latency()
		if !s.taken {
			continue
		}
		if j.Network != nil {
			delay = r.charge(i, total, longest)
		} else if absent != nil {
			delay += j.notice()
		}
		j.After(delay, func() {
			if !agreement && j.deaths > 0 && j.Network == nil && slices.ContainsFunc(r.members, (*Process).Dead) && j.coin() {
				return
			}
			for _, dead := range absent {
				s.p.hear(dead)
			}
			s.delivered = true
			s.p.Wake()
		})
	}
	return true
}

func (r *round) absent() (members []*Process) {
	for i, p := range r.members {
		if !r.seats[i].taken {
			members = append(members, p)
		}
	}
	return members
}

func (r *round) awaited() []*Process {
	if r.decided { // and lost
		return slices.DeleteFunc(slices.Clone(r.members), func(p *Process) bool { return !p.dead })
	}
	return r.absent()
}

// await is the second step of a collective, and reports whether the outcome
// arrived before ctx ended or the call failed.
func (s *seat) await(ctx context.Context, failed func() bool) bool {
	s.p.step(s.call)
	s.p.block(ctx, s.awaited, func() bool { return s.delivered || failed() })
	return s.delivered
}

// collective takes part in an ordinary round, and revokes c if that fails here.
func (c *comm) collective(ctx context.Context, call string, value any) (*round, error) {
	c.p.step(call)
	if err := c.usable(); err != nil {
		return nil, err
	}
	if !c.broken() {
		if s := c.joinNext(ordinary, call, value); s.await(ctx, c.broken) {
			return s.round, nil
		}
	}
	err := ctx.Err()
	if c.broken() {
		err = fmt.Errorf("%s: %w", call, fault.ErrRankFailed)
	}
	c.revoke()
	return nil, err
}

func (c *comm) Allgather(ctx context.Context, mine []byte) ([][]byte, error) {
	r, err := c.collective(ctx, "Allgather", slices.Clone(mine))
	if err != nil {
		return nil, err
	}
	all, total := make([][]byte, len(r.seats)), 0
	for i := range all {
		all[i] = r.seats[i].value.([]byte)
		total += len(all[i])
	}
	joined := make([]byte, total)
	for i, part := range all {
		n := copy(joined, part)
		all[i], joined = joined[:n:n], joined[n:]
	}
	return all, nil
}

func (c *comm) Max(ctx context.Context, words []uint64) error {
	r, err := c.collective(ctx, "Max", slices.Clone(words))
	if err != nil {
		return err
	}
	if r.result == nil {
		most := make([]uint64, len(words))
		for i := range r.seats {
			given := r.seats[i].value.([]uint64)
			if len(given) != len(most) {
				c.p.misuse("gives %d words, and another rank %d", len(most), len(given))
			}
			for k, word := range given {
				most[k] = max(most[k], word)
			}
		}
		r.result = most
	}
	copy(words, r.result.([]uint64))
	return nil
}

type agreement struct{ *seat }

func (c *comm) StartAgree(flags uint16) (fabric.Agreement, error) {
	c.p.step("StartAgree")
	if c.job.ReportsDeaths && !c.freed {
		return agreement{c.joinNext(agreements, "Agree", flags)}, nil
	}
	if err := c.usable(); err != nil {
		return nil, err
	}
	return agreement{c.joinNext(ordinary, "Agree", flags)}, nil
}

func (a agreement) Test() (bool, error) {
	if a.p.poll("Agreement.Test"); !a.delivered {
		a.p.polled = a.awaited
	}
	return a.delivered, nil
}

func (a agreement) Wait(ctx context.Context) (uint16, error) {
	if !a.await(ctx, func() bool { return false }) {
		return 0, ctx.Err()
	}
	if a.result == nil {
		flags := ^uint16(0)
		for i := range a.seats {
			if a.seats[i].taken {
				flags &= a.seats[i].value.(uint16)
			}
		}
		a.result = flags
	}
	return a.result.(uint16), nil
}
