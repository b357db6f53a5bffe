package protocol

import (
	"context"
	"errors"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// Pending is a submit that has begun. It commits by one vote, which each rank
// casts when its copies have arrived.
type Pending struct {
	g       *group
	store   *catalogue
	version *replica.Version
	ballot  ballot
	err     error

	// These are dropped when the submit ends.
	decomposition *replica.Decomposition
	transfer      *replica.Transfer
	exchange      fabric.Exchange // nil once the copies have arrived or failed
}

// Done moves the submit along without waiting, and reports whether it has finished.
func (p *Pending) Done() bool {
	p.g.mu.Lock()
	defer p.g.mu.Unlock()
	return p.advance()
}

func (p *Pending) advance() (finished bool) {
	g := p.g
	if g.pending != p {
		return true
	}
	if p.exchange != nil {
		if done, _ := p.exchange.Test(); !done { // its error is collected by arrive
			return false
		}
	}
	c := g.newCall(context.Background())
	if p.arrive(c) != nil {
		return g.pending != p
	}
	if done, _ := p.ballot.Test(); done { // likewise, by settle
		_ = settle(c)
	}
	return g.pending != p
}

// Wait returns the outcome of the submit. If ctx ends first, the submit goes on.
func (p *Pending) Wait(ctx context.Context) (replica.Summary, error) {
	g := p.g
	g.mu.Lock()
	defer g.mu.Unlock()
	if g.pending == p {
		if err := g.allowed(); err != nil {
			return replica.Summary{}, err
		}
		if err := p.arrive(call{group: g, ctx: context.Background(), wait: ctx}); err != nil {
			return replica.Summary{}, err
		}
		if _, err := p.ballot.Wait(ctx); err != nil && errors.Is(err, ctx.Err()) {
			return replica.Summary{}, err
		}
		_ = settle(g.newCall(context.Background())) // it fails only when a context ends
	}
	if p.err != nil {
		return replica.Summary{}, p.err
	}
	return p.version.Summary, nil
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
			p.err = p.transfer.Finish()
		}
		if p.err == nil {
			p.err = p.g.estate.record(p.store, p.version, p.decomposition.Ownership, false)
		}
	}
	if p.err == nil {
		p.err = c.ctx.Err()
	}
	var err error
	p.ballot, err = c.cast(p.err, true)
	if err != nil {
		p.abandon(err)
	}
	return err
}

// settle finishes the pending submit, if there is one, and records its outcome
// there. It fails only if it was interrupted.
func settle(c call) error {
	p := c.pending
	if p == nil {
		return nil
	}
	if c.wait.Err() != nil {
		return c.interrupt()
	}
	if p.arrive(c) != nil {
		if c.pending != p {
			return nil
		}
		return c.interrupt()
	}
	if err := c.count(p.ballot); err != nil {
		p.abandon(err)
		if c.ended != nil {
			return err
		}
		return nil
	}
	p.commit()
	return nil
}

func (p *Pending) commit() {
	p.transfer.Commit()
	p.g.estate.commit(p.store, p.version)
	p.store.install(p.version, p.decomposition.Ownership)
	p.end(nil)
}

func (p *Pending) abandon(why error) {
	if p.g.pending != p {
		return
	}
	if p.exchange != nil {
		_ = p.exchange.Drop(-1) // why is the error to report
	}
	// A rank that is out of step cannot tell whether the others have committed.
	if p.g.ended == nil {
		_ = p.g.estate.forget(p.store, p.version) // the next submit tries again
	}
	p.end(why)
}

func (p *Pending) end(outcome error) {
	p.decomposition, p.transfer, p.exchange = nil, nil, nil
	p.err, p.g.pending = outcome, nil
}

// drain ends the pending exchange where the fabric does not know who has died,
// and leaves the outcome to the recovery.
func (p *Pending) drain(c call, dead []int) error {
	if p.exchange == nil {
		return nil
	}
	for seat, id := range p.version.Members {
		if contains(dead, id) {
			if err := p.exchange.Drop(seat); err != nil {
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
