package sim

import (
	"context"
	"time"
)

// A timedContext is a context on the virtual clock, for one process.
type timedContext struct {
	owner *Process
	done  chan struct{}
	err   error
	after []func()
}

type timedKey struct{}

func (c *timedContext) Deadline() (time.Time, bool) { return time.Time{}, false }
func (c *timedContext) Done() <-chan struct{}       { return c.done }
func (c *timedContext) Err() error                  { return c.err }

func (c *timedContext) Value(key any) any {
	if key == (timedKey{}) {
		return c
	}
	return nil
}

// AfterFunc lets package context derive from c without starting a goroutine.
func (c *timedContext) AfterFunc(do func()) (stop func() bool) {
	i := len(c.after)
	c.after = append(c.after, do)
	return func() bool {
		stopped := c.err == nil && c.after[i] != nil
		c.after[i] = nil
		return stopped
	}
}

func (c *timedContext) end(why error) {
	if c.err != nil {
		return
	}
	c.err = why
	close(c.done)
	for _, do := range c.after {
		if do != nil {
			do()
		}
	}
	c.owner.Wake()
}

// WithTimeout returns a context for p's calls that ends after d of virtual time.
func (p *Process) WithTimeout(d time.Duration) (context.Context, context.CancelFunc) {
	c := &timedContext{owner: p, done: make(chan struct{})}
	if d <= 0 {
		c.end(context.DeadlineExceeded)
	} else {
		p.job.After(d, func() { c.end(context.DeadlineExceeded) })
	}
	return c, func() { c.end(context.Canceled) }
}

// Linger implements [fabric.Host], for contexts from [Process.WithTimeout] and
// those that have ended or cannot.
func (p *Process) Linger(ctx context.Context, grace time.Duration) (context.Context, func()) {
	p.halt()
	later := &timedContext{owner: p, done: make(chan struct{})}
	stop := func() { later.end(context.Canceled) }
	start := func() { p.job.After(grace, stop) }
	switch timed, _ := ctx.Value(timedKey{}).(*timedContext); {
	case ctx.Err() != nil:
		start()
	case ctx.Done() == nil:
	case timed == nil:
		p.misuse("its context is not on the virtual clock")
	default:
		timed.AfterFunc(start)
	}
	return later, stop
}
