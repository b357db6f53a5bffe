package engine

import (
	"context"
	"math/rand/v2"
	"slices"

	"github.com/rmastore/rmastore/internal/base/phase"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/recovery"
)

// Submit stores a new version. It is collective. Each rank gives any number
// of runs, or none; together they must cover the blocks from 0 exactly once.
// The caller has its data back when Submit returns.
//
// Either every surviving rank gets the new version, or all get the same error
// and keep the versions they had.
func (s *Store) Submit(ctx context.Context, blocks ...Blocks) (Version, error) {
	phase.Begin(phase.Submit)
	defer phase.End(phase.Submit)
	var p *Pending
	err := s.g.collective(ctx, func(c call) (err error) {
		if p, err = s.start(c, blocks, true); err != nil {
			return err
		}
		if err := s.g.settle(c); err != nil {
			return err
		}
		return p.err
	})
	if err != nil {
		return Version{}, err
	}
	return p.version.Version, nil
}

// Start begins a [Store.Submit] and returns once all ranks have, with the
// checksums computed. It is collective. The data must not change until the
// [Pending] is done; until then loads read the version before.
//
// The copies travel while the ranks are inside MPI, or all the time with
// rma.BackgroundProgress. The next collective call on this store or a sibling
// finishes the submit first.
func (s *Store) Start(ctx context.Context, blocks ...Blocks) (p *Pending, err error) {
	phase.Begin(phase.Submit)
	defer phase.End(phase.Submit)
	err = s.g.collective(ctx, func(c call) (err error) {
		p, err = s.start(c, blocks, false)
		return err
	})
	return p, err
}

// The words of a submit's meeting, which the rank's runs follow.
const (
	wordNonce = iota
	wordLastSpill
	wordIncremental
	submitWords
)

func (s *Store) start(c call, blocks []Blocks, blocking bool) (*Pending, error) {
	g := s.g
	t, err := s.prepare(c, blocks)
	if err = g.vote(c, err); err == nil {
		err = g.widen(c, t.version.Extents[0].end())
	}
	if err != nil {
		g.arena.trim(g.extents())
		return nil, err
	}
	// From here the retired version's memory is being overwritten.
	s.retire(t.version)
	g.arena.trim(g.extents())
	t.blocking = blocking
	g.pending = &Pending{g: g, store: s.state, transfer: t}
	g.pending.exchange, g.pending.err = t.begin(c)
	return g.pending, nil
}

// prepare learns what all ranks submit, and gets the memory for the new version.
func (s *Store) prepare(c call, blocks []Blocks) (*transfer, error) {
	g, config, rank := s.g, s.config, s.g.control.Rank()
	mine, runWords, err := describeRuns(blocks, config.BlockSize)
	words := make([]uint64, submitWords, submitWords+len(runWords))
	words[wordNonce] = rand.Uint64()
	if err == nil && s.number == 0 && rank == 0 {
		words[wordLastSpill] = lastSpill(config.SpillDir)
	}
	words[wordIncremental] = wordOf(config.DetectChanges || slices.ContainsFunc(mine, func(b Blocks) bool { return b.partial }))
	all, err := g.meet(c, forSubmit, s.state, err, append(words, runWords...)...)
	if err != nil {
		return nil, err
	}
	r := record{ID: all[0][wordNonce], BlockSize: config.BlockSize, Checksums: !config.NoChecksums, Members: slices.Clone(g.workers)}
	r.Number = max(s.number, all[0][wordLastSpill]) + 1
	incremental := false
	for i := range all {
		incremental = incremental || all[i][wordIncremental] != 0
		all[i] = all[i][submitWords:]
	}
	runs, err := sortRuns(all, rank, mine, config.BlockSize)
	if err != nil {
		return nil, err
	}
	r.Blocks, r.Bytes, r.StreamBytes = measure(runs, config.BlockSize)
	v, err := s.place(r)
	if err != nil {
		return nil, err
	}
	t := &transfer{g: g, version: v, runs: runs, segments: segments(runs, rank, config.BlockSize), detect: config.DetectChanges}
	if incremental && v.sameSlots(s.newest()) {
		t.base = s.newest()
		if v.sameSlots(s.retired) && s.retired.Extents[0] == v.Extents[0] {
			t.stale = s.retired
		}
	}
	if err := s.awaitSpillOf(c, s.retired); err != nil {
		return nil, err
	}
	return t, g.provide(v.Extents[0])
}

// place gives a new version its layout and its extent.
func (s *Store) place(r record) (*version, error) {
	g := s.g
	var reuse *layout.Layout
	if last := s.newest(); last != nil && last.stamps != nil && len(last.History) == 0 &&
		last.StreamBytes == r.StreamBytes && slices.Equal(last.Members, r.Members) {
		r.Layout, reuse = last.Layout, last.layout
	} else {
		unit := max(r.BlockSize, 1)
		r.Layout = layout.Config{
			Blocks: r.StreamBytes / uint64(unit), BlockSize: unit, Ranks: len(g.workers), Replicas: s.config.replicas(len(g.workers)),
			RangeBytes: s.config.RangeBytes, Placement: s.config.Placement, Topology: g.topology(),
		}
	}
	v, err := newVersion(r, reuse, g.me)
	if err != nil {
		return nil, err
	}
	bytes := v.layout.Slots() * v.slotBytes
	old := s.retired
	s.retired = nil
	place := firstFit(g.extents(), bytes)
	s.retired = old
	// The retired version's pages are resident, and may hold most of the bytes already.
	if old != nil && len(old.Extents) > 0 && old.Extents[0].Bytes >= place.Bytes {
		place.Offset = old.Extents[0].Offset
	}
	v.Extents = []extent{place}
	return v, nil
}

func (s *state) retire(v *version) {
	if s.retired != nil {
		s.retired.closeDisk()
	}
	s.retired = v
}

// install makes v the newest version, with its blocks owned as given.
func (s *state) install(v *version, owned [][]Range) {
	s.versions, s.number, s.owners = append(s.versions, v), max(s.number, v.Number), recovery.NewOwners(owned)
	if s.retired == v {
		s.retired = nil
	}
	if len(s.versions) > s.config.keep() {
		s.retire(s.versions[0])
		s.versions = slices.Delete(s.versions, 0, 1)
	}
}
