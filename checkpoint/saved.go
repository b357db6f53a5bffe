package checkpoint

import (
	"context"
	"errors"
	"fmt"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/words"
)

// saved is a checkpoint, as far as it concerns this rank.
type saved struct {
	trailer
	contents map[string]content
	failure  error // of reading a stream
}

// A content is a region's bytes in one version of a store.
type content struct {
	entry
	store *engine.Store
}

// inherit takes up what an earlier job has left. It is collective.
func (c *Checkpoint) inherit(ctx context.Context) error {
	dir := c.settings.store.SpillDir
	if dir != "" {
		var err error
		if c.Comm().Rank() == 0 {
			err = probeDirectory(dir)
		}
		if err := c.state.Agree(ctx, err); err != nil {
			return err
		}
	}
	found, err := c.find(ctx)
	if found || err != nil {
		return err
	}
	if dir != "" {
		c.notef("there is no checkpoint in %s; starting from the beginning", dir)
	} else if c.settings.restarted {
		c.notef("these nodes hold no checkpoint; starting from the beginning")
	}
	return nil
}

// find reads the tables of the newest checkpoint, if there is one. It is collective.
func (c *Checkpoint) find(ctx context.Context) (found bool, err error) {
	if err := c.adopt(ctx, c.state); errors.Is(err, engine.ErrNoVersion) {
		return false, nil
	} else if err != nil {
		return false, fmt.Errorf("the checkpoint cannot be restored: %w", err)
	}
	s, err := c.read(ctx, c.state)
	if err != nil {
		return false, err
	}
	if s.Flags&hasStatic != 0 {
		if err := c.adopt(ctx, c.input); errors.Is(err, engine.ErrNoVersion) {
			return false, mismatchf("its static regions are gone: %v", err)
		} else if err != nil {
			return false, fmt.Errorf("the checkpoint's static regions cannot be restored: %w", err)
		}
		input, err := c.read(ctx, c.input)
		if err == nil {
			err = c.state.Agree(ctx, s.link(input))
		}
		if err != nil {
			return false, err
		}
	}
	c.saved, c.lineage = s, s.Lineage
	return true, nil
}

// adopt gives an empty store the version of an earlier job.
func (c *Checkpoint) adopt(ctx context.Context, store *engine.Store) error {
	if len(store.Versions()) > 0 {
		return nil
	}
	restored, err := store.Restore(ctx)
	for _, why := range restored.Skipped {
		if err == nil || errors.Is(err, engine.ErrNoVersion) {
			c.notef("passed over: %s", why)
		}
	}
	return err
}

func newest(store *engine.Store) engine.Version {
	versions := store.Versions()
	return versions[len(versions)-1]
}

// read returns the tables of a store's newest version. It is collective.
func (c *Checkpoint) read(ctx context.Context, store *engine.Store) (*saved, error) {
	v := newest(store)
	s, err := readTables(ctx, store.At(v.Number), v.Bytes, c.Comm().Rank(), c.Comm().Size())
	return s, c.state.Agree(ctx, err)
}

func readTables(ctx context.Context, store *engine.Store, total uint64, rank, ranks int) (s *saved, err error) {
	load := func(r engine.Range) (data []byte) {
		if err == nil && (r.First > total || r.Count > total-r.First) {
			err = errMalformed
		}
		if err == nil {
			if data, err = engine.LoadAppend(ctx, store, data, r); err != nil {
				err = fmt.Errorf("the checkpoint's tables cannot be read: %w", err)
			}
		}
		return data
	}
	if total < trailerBytes {
		return nil, errForeign
	}
	s = &saved{contents: map[string]content{}}
	if end := load(engine.Range{First: total - trailerBytes, Count: trailerBytes}); err == nil {
		s.trailer, err = parseTrailer(end, total)
	}
	if err == nil && s.Flags&hasPrivate != 0 && s.Ranks != uint64(ranks) {
		err = mismatchf("it has private regions or streams of %s, and the job has %d; only shared values and parts of arrays can go to another number of ranks",
			words.Count(s.Ranks, "rank"), ranks)
	}
	directory := total - trailerBytes - s.Ranks*directoryBytes
	table := load(engine.Range{First: directory - s.CommonBytes, Count: s.CommonBytes})
	if s.Ranks == uint64(ranks) {
		if mine := load(engine.Range{First: directory + uint64(rank)*directoryBytes, Count: directoryBytes}); err == nil {
			table = append(table, load(parseRange(mine))...)
		}
	}
	if err != nil {
		return nil, err
	}
	entries, err := parseTable(table)
	for _, e := range entries {
		if e.class&static == 0 && e.End() > total {
			return nil, errMalformed
		}
		s.contents[e.name] = content{e, store}
	}
	return s, err
}

// link finds the static regions that s lists in the version that has their bytes.
func (s *saved) link(input *saved) error {
	if input.Lineage != s.Lineage {
		return mismatchf("its static regions are gone, and those that were found are another computation's")
	}
	for name, listed := range s.contents {
		if listed.class&static == 0 || listed.Count == 0 {
			continue
		}
		kept := input.contents[name]
		if kept.class != listed.class || kept.Count != listed.Count {
			return mismatchf("static %v has changed its size since the checkpoint was saved", listed.entry)
		}
		s.contents[name] = kept
	}
	return nil
}

// Restarting reports whether there is a checkpoint that is yet to be restored.
func (c *Checkpoint) Restarting() bool { return c.saved != nil }

// SavedSize returns the bytes that a region or a stream has in the checkpoint
// that is yet to be restored. For a part it is those of the whole array.
func (c *Checkpoint) SavedSize(name string) (bytes int, found bool) {
	if c.saved == nil {
		return 0, false
	}
	content, found := c.saved.contents[name]
	return int(content.Count), found
}
