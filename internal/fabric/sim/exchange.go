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
	next         *message // in a mailbox
	arrival      uint32   // likewise
	tag, place   int32
	done, failed bool
	awaited      bool // it is the first that its exchange lacks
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
		e.messages[i] = message{Message: m, comm: c, tag: int32(tag), place: int32(i)}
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
	if e.finished < len(e.messages) {
		e.messages[e.finished].awaited = true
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
	if !m.Send {
		c.posted.remove(m)
	}
}

func (m *message) post() {
	c := m.comm
	if !m.Send {
		if send := c.unexpected.take(m); send != nil {
			c.carry(send, m)
		} else {
			c.posted.add(m)
		}
		return
	}
	to := c.views[m.Peer]
	if n := c.job.Network; n != nil && to != c {
		count := &c.p.port.cost.Control
		if int(m.tag) < n.DataTags {
			count = &c.p.port.cost.Sent
		}
		count.add(1, len(m.Data))
	}
	// No sender can count on a message being eager.
	if len(m.Data) <= c.job.EagerBytes && c.job.random.IntN(16) > 0 {
		m.Data, m.done = slices.Clone(m.Data), true
	}
	if receive := to.posted.take(m); receive != nil {
		c.carry(m, receive)
	} else {
		to.unexpected.add(m)
		to.p.nudge(false)
	}
}

func (c *comm) carry(send, receive *message) {
	from, to := send.comm.p, receive.comm.p
	if len(send.Data) > len(receive.Data) {
		c.p.misuse("rank %d sends %d bytes to rank %d, which has room for %d", from.rank, len(send.Data), to.rank, len(receive.Data))
	}
	c.job.transmit(from, flight{to, len(send.Data), int(send.place), func() { land(send, receive) }})
}

func land(send, receive *message) {
	j, from, to := send.comm.job, send.comm.p, receive.comm.p
	switch {
	case to.dead:
		return
	case receive.failed:
	case from.dead && (!send.done || j.coin()):
		j.move(receive.Data, send.Data[:j.random.IntN(len(send.Data)+1)])
		return
	default:
		j.move(receive.Data, send.Data)
		receive.done = true
	}
	send.done = true
	from.nudge(send.awaited)
	to.nudge(receive.awaited)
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
	if m := c.unexpected.earliest(tag); m != nil {
		return m.comm.rank, len(m.Data), nil
	}
	if c.broken() {
		c.p.damaged = true
		return -1, 0, fmt.Errorf("probe: %w", fault.ErrRankFailed)
	}
	return -1, 0, nil
}
