package engine

import (
	"context"
	"errors"

	"github.com/rmastore/rmastore/internal/base/phase"
	"github.com/rmastore/rmastore/rma"
)

// Pending is a submit that [Store.Start] has begun. It finishes once every
// rank has polled or waited for it, or made another collective call.
type Pending struct {
	g        *group
	store    *state
	version  *version // once committed
	transfer *transfer
	exchange *rma.Exchange // nil once the copies have arrived or failed
	ballot   ballot
	err      error
}

// Done moves the submit along, without waiting for other ranks, and reports
// whether it has finished. Then the data is the caller's again, and Wait
// returns the outcome at once.
func (p *Pending) Done() bool {
	g := p.g
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.pending != p {
		return true
	}
	if p.exchange != nil {
		if done, _ := p.exchange.Test(); !done { // its error is collected by arrive
			return false
		}
	}
	c := newCall(context.Background())
	if p.arrive(c) != nil {
		return g.pending != p
	}
	if done, _ := p.ballot.Test(); done { // likewise, by settle
		_ = g.settle(c)
	}
	return g.pending != p
}

// Wait returns the outcome of the submit, which is the same on all ranks. If
// ctx ends first the submit goes on, and Wait may be called again.
func (p *Pending) Wait(ctx context.Context) (Version, error) {
	phase.Begin(phase.Submit)
	defer phase.End(phase.Submit)
	g := p.g
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.pending == p {
		if err := g.allowed(); err != nil {
			return Version{}, err
		}
		if err := p.arrive(call{ctx: context.Background(), wait: ctx}); err != nil {
			return Version{}, err
		}
		if _, err := p.ballot.Wait(ctx); err != nil && errors.Is(err, ctx.Err()) {
			return Version{}, err
		}
		_ = g.settle(newCall(context.Background())) // it fails only when a context ends
	}
	if p.err != nil {
		return Version{}, p.err
	}
	return p.version.Version, nil
}

// arrive waits for this rank's copies and casts its vote. It returns an error
// only if it has not.
func (p *Pending) arrive(c call) error {
	if p.ballot.Agreement != nil {
		return nil
	}
	if p.exchange != nil {
		_ = p.exchange.Wait(c.wait) // Test tells an outcome from a wait that was cut short
		done, err := p.exchange.Test()
		if !done {
			return errors.Join(err, c.wait.Err())
		}
		p.exchange, p.err = nil, err
		if err == nil {
			p.transfer.finish()
			p.err = p.g.publish()
		}
	}
	if p.err == nil {
		p.err = c.ctx.Err()
	}
	var err error
	if p.ballot, err = p.g.cast(p.err); err != nil {
		p.abandon(err)
	}
	return err
}

// settle finishes the pending submit, if there is one, and records its outcome
// there. It fails only if it was interrupted.
func (g *group) settle(c call) error {
	p := g.pending
	if p == nil {
		return nil
	}
	if c.wait.Err() != nil {
		return g.interrupt(c)
	}
	if p.arrive(c) != nil {
		if g.pending != p {
			return nil
		}
		return g.interrupt(c)
	}
	if err := g.count(c, p.ballot); err != nil {
		p.abandon(err)
		return g.ended
	}
	p.commit()
	return nil
}

func (p *Pending) commit() {
	t := p.transfer
	owned := make([][]Range, len(p.g.processes))
	for _, r := range t.runs {
		id := t.version.Members[r.rank]
		owned[id] = append(owned[id], r.Range)
	}
	t.version.stamps = t.stamps
	p.store.install(t.version, owned)
	p.version, p.transfer, p.err, p.g.pending = t.version, nil, nil, nil
}

func (p *Pending) abandon(why error) {
	if p.g.pending != p {
		return
	}
	if p.exchange != nil {
		_ = p.exchange.Drop(-1) // why is the error to report
	}
	p.exchange, p.transfer, p.err, p.g.pending = nil, nil, why, nil
}

// drain ends the pending exchange where MPI does not know who has died, and
// leaves the outcome to the recovery.
func (p *Pending) drain(c call, dead []int) error {
	if p.exchange == nil {
		return nil
	}
	for rank, id := range p.transfer.version.Members {
		if contains(dead, id) {
			if err := p.exchange.Drop(rank); err != nil {
				return err
			}
		}
	}
	if err := p.exchange.Wait(c.wait); c.wait.Err() != nil {
		return err
	}
	// This rank has not voted, so no rank can have committed.
	p.exchange = nil
	p.abandon(errDeath)
	return nil
}
