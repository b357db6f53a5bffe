package checkpoint

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/words"
)

// Resume restores the regions now and not in the first step, if there is a
// checkpoint. It is collective. After [ErrMismatch] no region has been written,
// though slices may have been resized, and the next step tries again.
func (c *Checkpoint) Resume(ctx context.Context) error {
	if c.ended != nil || c.resumed {
		return c.ended
	}
	if c.saved == nil {
		c.start(0)
		return nil
	}
	if err := c.state.Agree(ctx, cmp.Or(c.mistake, c.saved.failure, c.fit())); err != nil {
		return err
	}
	all := &c.plans.all
	all.take(c.regions.inOrder(), 0)
	if err := c.fitTogether(ctx, all.shapes); err != nil {
		return err
	}
	if err := c.state.Agree(ctx, c.load(ctx, all)); err != nil {
		return err
	}
	// The next failure must find as many copies as the last did.
	if err := c.state.Repair(ctx); err != nil {
		return err
	}
	// Input that is on disk only goes to memory with the next save.
	if c.saved.Flags&hasStatic != 0 && newest(c.input).Replicas > 0 {
		c.plans.input.take(c.regions.inOrder(), static)
		c.plans.inputSaved = slices.Clone(c.plans.input.shapes)
	}
	c.notef("resuming at step %d, which %s saved", c.saved.Step, words.Count(c.saved.Ranks, "rank"))
	c.start(c.saved.Step)
	for _, r := range c.regions.inOrder() {
		if r.writer != nil { // for the Save that has called this
			r.writer.step = c.step()
		}
	}
	c.saved = nil
	return nil
}

// fit compares this rank's regions with the checkpoint, and resizes those that can be.
func (c *Checkpoint) fit() error {
	hasRegions := false
	for _, name := range slices.Sorted(maps.Keys(c.saved.contents)) {
		want, r := c.saved.contents[name], c.regions.byName[name]
		switch {
		case r != nil && r.class != want.class:
			return mismatchf("%q was saved as %v, and is now %v", name, want.class, r.class)
		case r != nil || want.class.kind() == part || want.Count == 0:
		case want.class == stream:
			return mismatchf("%v was saved, but has not been read: read it before the first step", want.entry)
		default:
			return mismatchf("%v was saved with %d bytes, but is not protected: protect it before the first step", want.entry, want.Count)
		}
		hasRegions = hasRegions || want.class != stream
	}
	if hasRegions && c.wroteStreams() {
		return fault.Invalidf("a stream was written before the regions were restored: begin with a step, or resume")
	}
	for _, r := range c.regions.inOrder() {
		want, found := c.saved.contents[r.name]
		if r.class == stream || r.class.kind() == part && found {
			continue
		}
		// Only what has a saved size is resized: a name that is new is no reason to empty a slice.
		if r.resize != nil && found && uint64(len(r.memory())) != want.Count {
			r.resize(int(want.Count))
		}
		switch bytes := uint64(len(r.memory())); {
		case bytes == want.Count:
		case found:
			return mismatchf("region %q has %d bytes, and was saved with %d", r.name, bytes, want.Count)
		default:
			return mismatchf("region %q has %d bytes, and is not in the checkpoint", r.name, bytes)
		}
	}
	return nil
}

// fitTogether checks that the ranks' parts make up the arrays that were saved.
// It is collective.
func (c *Checkpoint) fitTogether(ctx context.Context, shapes []shape) error {
	parts := slices.DeleteFunc(slices.Clone(shapes), func(s shape) bool { return s.class.kind() != part })
	found, _, err := takeCensus(ctx, c.Comm(), parts)
	if err != nil {
		return err
	}
	wholes, err := found.wholes(c.Comm().Size())
	if err != nil {
		return mismatchf("%v", err)
	}
	for _, whole := range wholes {
		if want := c.saved.contents[whole.name]; whole.Count != want.Count {
			return mismatchf("the array in %v has %d bytes, and was saved with %d", whole, whole.Count, want.Count)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(c.saved.contents)) {
		if want := c.saved.contents[name]; want.class.kind() == part && want.Count > 0 && found[name] == nil {
			return mismatchf("the array in %v was saved with %d bytes, but no rank has a part of it: protect them before the first step", want.entry, want.Count)
		}
	}
	return nil
}

// load reads straight into this rank's regions.
func (c *Checkpoint) load(ctx context.Context, all *snapshot) error {
	for i, s := range all.shapes {
		if s.class == stream || s.Count == 0 {
			continue
		}
		from := c.saved.contents[s.name]
		if err := from.store.Load(ctx, all.memory[i], engine.Range{First: from.First + s.First, Count: s.Count}); err != nil {
			return fmt.Errorf("%v cannot be restored: %w", s, err)
		}
	}
	return nil
}
