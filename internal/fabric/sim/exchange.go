package sim

import (
	"context"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// A message is a send or a receive. Unless it is eager, the data of a send is
// read only at the moment that it lands.
type message struct {
	fabric.Message
	comm         *comm
	tag          int
	done, failed bool
}

// An exchange posts its messages in order and finishes them in order, and only
// while its rank is in one of its calls.
type exchange struct {
	comm             *comm
	messages         []message
	posted, finished int
	err              error
}

func (c *comm) StartExchange(tag int, messages []fabric.Message) (fabric.Exchange, error) {
	if c.p.step("StartExchange"); c.freed {
		return nil, errFreed
	}
	e := &exchange{comm: c, messages: make([]message, len(messages))}
	for i, m := range messages {
		if m.Peer < 0 || m.Peer >= c.Size() {
			return nil, fmt.Errorf("exchange: no message can go to rank %d of %d", m.Peer, c.Size())
		}
		e.messages[i] = message{Message: m, comm: c, tag: tag}
	}
	e.advance()
	return e, nil
}

// advance reports whether the exchange has ended.
func (e *exchange) advance() bool {
	for moved := true; moved; {
		before := e.posted + e.finished
		for ; e.posted < len(e.messages) && e.posted-e.finished < e.comm.job.OpenMessages; e.posted++ {
			if m := &e.messages[e.posted]; e.viable(m) {
				m.post()
			}
		}
		for e.finished < e.posted && (e.messages[e.finished].done || !e.viable(&e.messages[e.finished])) {
			e.finished++
		}
		moved = e.posted+e.finished != before
	}
	return e.finished == len(e.messages)
}

// viable fails a message that this rank knows to be in vain, and reports whether it goes on.
func (e *exchange) viable(m *message) bool {
	c := e.comm
	if !m.failed && c.job.ReportsDeaths && (c.revoked || c.p.knowsDead(c.members[m.Peer])) {
		e.fail(m)
	}
	return !m.failed
}

// fail cancels a receive. A send cannot be called back, and may yet be received.
func (e *exchange) fail(m *message) {
	c := e.comm
	m.failed, c.p.damaged = true, true
	if e.err == nil {
		e.err = fmt.Errorf("message with rank %d: %w", m.Peer, fault.ErrRankFailed)
	}
	c.posted = slices.DeleteFunc(c.posted, func(o *message) bool { return o == m })
}

// takeMatch removes from list the first message that has the given sender and tag.
func takeMatch(list *[]*message, sender, tag int) *message {
	i := slices.IndexFunc(*list, func(m *message) bool { return m.tag == tag && m.sender() == sender })
	if i < 0 {
		return nil
	}
	m := (*list)[i]
	*list = slices.Delete(*list, i, i+1)
	return m
}

func (m *message) sender() int {
	if m.Send {
		return m.comm.rank
	}
	return m.Peer
}

func (m *message) post() {
	c := m.comm
	if !m.Send {
		if send := takeMatch(&c.unexpected, m.Peer, m.tag); send != nil {
			c.carry(send, m)
		} else {
			c.posted = append(c.posted, m)
		}
		return
	}
	to := c.views[m.Peer]
	if to != c {
		c.p.Cost.Messages++
		c.p.Cost.MessageBytes += len(m.Data)
	}
	// No sender can count on a message being eager.
	if len(m.Data) <= c.job.EagerBytes && c.job.random.IntN(16) > 0 {
		m.Data, m.done = slices.Clone(m.Data), true
	}
	if receive := takeMatch(&to.posted, c.rank, m.tag); receive != nil {
		c.carry(m, receive)
	} else {
		to.unexpected = append(to.unexpected, m)
		to.p.Wake()
	}
}

func (c *comm) carry(send, receive *message) {
	j, from, to := c.job, send.comm.p, receive.comm.p
	if len(send.Data) > len(receive.Data) {
		c.p.misuse("rank %d sends %d bytes to rank %d, which has room for %d", from.rank, len(send.Data), to.rank, len(receive.Data))
	}
	j.After(j.latency(), func() {
		switch {
		case to.dead:
			return
		case receive.failed:
		case from.dead && (!send.done || j.coin()):
			copy(receive.Data, send.Data[:j.random.IntN(len(send.Data)+1)])
			return
		default:
			copy(receive.Data, send.Data)
			receive.done = true
		}
		send.done = true
		from.Wake()
		to.Wake()
	})
}

func (e *exchange) Test() (bool, error) {
	if e.comm.p.poll("Exchange.Test"); !e.advance() {
		return false, nil
	}
	return true, e.err
}

func (e *exchange) Wait(ctx context.Context) error {
	p := e.comm.p
	p.step("Exchange.Wait")
	awaited := func() []*Process { return []*Process{e.comm.members[e.messages[e.finished].Peer]} }
	if !p.block(ctx, awaited, e.advance) {
		return ctx.Err()
	}
	return e.err
}

func (e *exchange) Drop(peer int) error {
	e.comm.p.step("Drop")
	for i := e.finished; i < len(e.messages); i++ {
		if m := &e.messages[i]; peer < 0 || m.Peer == peer {
			e.fail(m)
		}
	}
	return nil
}

func (c *comm) Probe(tag int) (peer, bytes int, err error) {
	if c.p.poll("Probe"); c.freed || c.revoked && c.job.ReportsDeaths {
		return -1, 0, c.usable()
	}
	if i := slices.IndexFunc(c.unexpected, func(m *message) bool { return m.tag == tag }); i >= 0 {
		return c.unexpected[i].comm.rank, len(c.unexpected[i].Data), nil
	}
	if c.broken() {
		c.p.damaged = true
		return -1, 0, fmt.Errorf("probe: %w", fault.ErrRankFailed)
	}
	return -1, 0, nil
}
