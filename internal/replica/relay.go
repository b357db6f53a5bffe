package replica

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// A round is messages of a transfer that need buffers. All ranks take theirs in one
// order, and leave out those in which they have no part.
type round struct {
	number uint64
	// alone says that it must wait until all before it have ended.
	alone bool
	// start returns the messages, and what to do once they have arrived. failure is
	// the transfer's so far.
	start func(b *bench, failure error) (messages []fabric.Message, finish func() error)
}

func (r round) tag() int { return tagRound + int(r.number%roundTags) }

// A relay is a [fabric.Exchange] that is followed by rounds. Two are under way at a
// time, so that one travels while the next is computed, and the buffers stay small.
// Like any exchange it goes on among the living after a failure.
type relay struct {
	site    *Site
	comm    fabric.Comm
	rounds  []round
	flights []flight
	benches []bench // that are free
	dropped []int
	err     error
}

type flight struct {
	fabric.Exchange
	tag    int
	bench  *bench
	finish func() error
}

func newRelay(site *Site, comm fabric.Comm, first fabric.Exchange, rounds []round, failure error) *relay {
	r := &relay{err: failure, site: site, comm: comm, rounds: rounds, flights: []flight{{Exchange: first, tag: tagData}}}
	r.benches, site.benches = site.benches, nil
	r.launch()
	return r
}

// launch starts as many rounds as may be under way.
func (r *relay) launch() {
	for ; len(r.rounds) > 0 && len(r.flights) < 2; r.rounds = r.rounds[1:] {
		next := r.rounds[0]
		if len(r.flights) > 0 && (next.alone || r.flights[0].tag == next.tag()) {
			return
		}
		f := flight{tag: next.tag(), bench: &bench{}}
		if last := len(r.benches) - 1; last >= 0 {
			*f.bench, r.benches = r.benches[last], r.benches[:last]
		}
		var messages []fabric.Message
		messages, f.finish = next.start(f.bench, r.err)
		messages = slices.DeleteFunc(messages, r.inVain)
		var err error
		if f.Exchange, err = r.comm.StartExchange(f.tag, messages); err != nil {
			r.err = cmp.Or(r.err, err)
		} else {
			r.flights = append(r.flights, f)
		}
	}
}

func (r *relay) inVain(m fabric.Message) bool {
	gone := slices.Contains(r.dropped, m.Peer)
	if gone && r.err == nil {
		r.err = fmt.Errorf("message with rank %d: %w", m.Peer, fault.ErrRankFailed)
	}
	return gone
}

// advance ends flights for as long as wait lets them.
func (r *relay) advance(wait func(fabric.Exchange) error) (done bool, err error) {
	for len(r.flights) > 0 {
		f := r.flights[0]
		stopped := wait(f.Exchange)
		if done, err = f.Test(); !done {
			return false, cmp.Or(err, stopped)
		}
		if r.err = cmp.Or(r.err, err); r.err == nil && f.finish != nil {
			r.err = f.finish()
		}
		if err == nil && f.bench != nil { // the buffer of a failed message may yet be written to
			r.benches = append(r.benches, *f.bench)
		}
		r.flights = r.flights[1:]
		r.launch()
	}
	if r.benches != nil {
		r.site.benches, r.benches = r.benches, nil
	}
	return true, r.err
}

func (r *relay) Test() (bool, error) {
	return r.advance(func(fabric.Exchange) error { return nil })
}

func (r *relay) Wait(ctx context.Context) error {
	_, err := r.advance(func(e fabric.Exchange) error { return e.Wait(ctx) })
	return err
}

func (r *relay) Drop(peer int) (err error) {
	r.dropped = append(r.dropped, peer)
	if peer < 0 && len(r.rounds) > 0 {
		r.rounds, r.err = nil, cmp.Or(r.err, fault.ErrRankFailed)
	}
	for _, f := range r.flights {
		err = cmp.Or(err, f.Drop(peer))
	}
	return err
}
