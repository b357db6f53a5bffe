package sim

// A mailbox holds messages that wait for their match, in order for each sender and tag.
type mailbox struct {
	queues map[envelope]chain
	count  uint32 // of those ever added
}

type envelope struct{ sender, tag int32 }

type chain struct{ first, last *message }

func (m *message) envelope() envelope {
	if m.Send {
		return envelope{int32(m.comm.rank), m.tag}
	}
	return envelope{int32(m.Peer), m.tag}
}

func (b *mailbox) add(m *message) {
	if b.queues == nil {
		b.queues = map[envelope]chain{}
	}
	b.count++
	m.arrival, m.next = b.count, nil
	q := b.queues[m.envelope()]
	if q.first == nil {
		q.first = m
	} else {
		q.last.next = m
	}
	b.queues[m.envelope()] = chain{q.first, m}
}

// take removes the first message that matches m, or returns nil.
func (b *mailbox) take(m *message) *message {
	key := m.envelope()
	q := b.queues[key]
	switch {
	case q.first == nil:
	case q.first != q.last:
		b.queues[key] = chain{q.first.next, q.last}
	case len(b.queues) == 1:
		b.queues = nil // since a map never shrinks
	default:
		delete(b.queues, key)
	}
	return q.first
}

// remove takes m out, if it is there.
func (b *mailbox) remove(m *message) {
	var others []*message
	for other := b.take(m); other != nil; other = b.take(m) {
		if other != m {
			others = append(others, other)
		}
	}
	for _, other := range others {
		b.add(other)
	}
}

// earliest returns the first message with a tag, or nil.
func (b *mailbox) earliest(tag int) (first *message) {
	for key, q := range b.queues {
		if int(key.tag) == tag && (first == nil || q.first.arrival < first.arrival) {
			first = q.first
		}
	}
	return first
}
