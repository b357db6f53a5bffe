package checkpoint

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/fault"
)

// plans is what one save leaves to the next.
type plans struct {
	state      *plan
	inputSaved []shape // this rank's static regions, as the store has them in memory
	all, input snapshot
}

// survey looks at this rank's regions before a save.
func (c *Checkpoint) survey() (reshaped, newInput bool, err error) {
	regions, p := c.regions.inOrder(), &c.plans
	for _, r := range regions {
		switch {
		case r.class != stream:
		case r.writer == nil || r.writer.step != c.step():
			return false, false, fault.Invalidf("stream %q was not written for this save: write it before each step that is due, or unprotect it", r.name)
		case !r.writer.closed:
			return false, false, fault.Invalidf("stream %q is still open: close it before the step", r.name)
		}
	}
	p.all.take(regions, 0)
	p.input.take(regions, static)
	return p.state == nil || !slices.Equal(p.all.shapes, p.state.shapes), !slices.Equal(p.input.shapes, p.inputSaved), nil
}

// save stores the regions as a new version, and stops the job if it was warned.
func (c *Checkpoint) save(ctx context.Context) error {
	began := time.Now()
	m, err := c.meet(ctx, toSave)
	if err != nil {
		return err
	}
	p := &c.plans
	if m.reshaped {
		if p.state, err = newPlan(ctx, c.Comm(), p.all.shapes, static); err != nil {
			return err
		}
	}
	if m.newInput {
		input, err := newPlan(ctx, c.Comm(), p.input.shapes, 0)
		if err == nil {
			_, err = c.input.Submit(ctx, input.blocks(p.input.memory, c.lineage, c.step())...)
		}
		if err != nil {
			return err
		}
		p.inputSaved, began = input.shapes, time.Now() // later saves will not cost this
	}
	if _, err = c.state.Submit(ctx, p.state.blocks(p.all.memory, c.lineage, c.step())...); err != nil {
		return err
	}
	c.noteSave(began)
	switch {
	case m.warned:
		return c.stop(ctx)
	case c.settings.spillEvery > 0 && m.sinceSpill >= c.settings.spillEvery:
		c.lastSpill = time.Now()
		return c.forgive(c.spill(ctx))
	}
	return nil
}

// spill starts writing the newest checkpoint, once its static regions are on disk.
func (c *Checkpoint) spill(ctx context.Context) error {
	if err := c.forgive(c.state.Flush(ctx)); err != nil {
		return err
	}
	if c.plans.state.trailer.Flags&hasStatic != 0 {
		if err := c.input.Spill(ctx); err != nil { // which does nothing the second time
			return err
		}
		if err := c.input.Flush(ctx); err != nil {
			return err
		}
	}
	return c.state.Spill(ctx)
}

// forgive keeps a full disk from ending a job that can go on without it.
func (c *Checkpoint) forgive(err error) error {
	if errors.Is(err, engine.ErrDisk) {
		c.notef("a checkpoint did not reach the disk: %v", err)
		return nil
	}
	return err
}

// stop ends a job that was warned, and has just saved.
func (c *Checkpoint) stop(ctx context.Context) error {
	switch s := c.settings; {
	case s.store.SpillDir != "":
		err := c.spill(ctx)
		if err == nil {
			err = c.state.Flush(ctx)
		}
		if err != nil {
			return err
		}
		c.notef("stopping on a warning; step %d is saved in %s", c.step(), s.store.SpillDir)
	case s.durable && !s.supervised:
		c.notef("stopping on a warning; step %d is saved in the nodes' memory", c.step())
	default:
		c.notef("stopping on a warning at step %d; without %s the next job will start from the beginning", c.step(), variables[fieldSpillDir])
	}
	c.ended = ErrStopped
	return c.ended
}
