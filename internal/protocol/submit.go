package protocol

import (
	"context"
	"slices"

	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/layout"
)

// Submit stores a new version, on every surviving rank or on none.
func (s *Store) Submit(ctx context.Context, blocks ...replica.Blocks) (replica.Summary, error) {
	mode := replica.Unbounded
	if ctx.Done() != nil {
		mode = replica.Bounded
	}
	var p *Pending
	err := s.g.collective(ctx, func(c call) (err error) {
		if p, err = startSubmit(c, s.catalogue, blocks, mode); err != nil {
			return err
		}
		if err := settle(c); err != nil {
			return err
		}
		return p.err
	})
	if err != nil {
		return replica.Summary{}, err
	}
	return p.version.Summary, nil
}

// Start begins a submit, and returns once all ranks have.
func (s *Store) Start(ctx context.Context, blocks ...replica.Blocks) (p *Pending, err error) {
	err = s.g.collective(ctx, func(c call) (err error) {
		p, err = startSubmit(c, s.catalogue, blocks, replica.Background)
		return err
	})
	return p, err
}

func startSubmit(c call, s *catalogue, blocks []replica.Blocks, mode replica.Mode) (*Pending, error) {
	p, err := prepareSubmit(c, s, blocks)
	if err = c.vote(err); err == nil {
		err = c.windows.widen(c, p.version.Extents[0].End())
	}
	if err != nil {
		c.trim()
		return nil, err
	}
	// From here the retired version's memory is being overwritten.
	s.retire(p.version)
	c.trim()
	c.pending = p
	p.exchange, p.err = p.transfer.Begin(c.wait, c.control, mode)
	return p, nil
}

// An offer is a rank's message to Submit, which its runs follow. Rank 0's nonce
// counts. last is the highest version number of an earlier job that it knows of.
type offer struct {
	nonce, last uint64
	incremental bool
}

// prepareSubmit learns what all ranks submit, and gets the memory for the new version.
func prepareSubmit(c call, s *catalogue, blocks []replica.Blocks) (*Pending, error) {
	config, rank := s.config, c.control.Rank()
	blocks, myRuns, err := replica.Describe(blocks, config.BlockSize)
	mine := offer{nonce: c.host.Random()}
	mine.incremental = config.DetectChanges || slices.ContainsFunc(blocks, func(b replica.Blocks) bool { return b.Partial })
	if err == nil && s.number == 0 {
		mine.last, err = c.estate.lastVersion(s)
		if rank == 0 {
			mine.last = max(mine.last, lastSpill(s.spillDir()))
		}
	}
	all, err := meet(c, forSubmit, s, err, pack(pack(nil, mine), myRuns...))
	if err != nil {
		return nil, err
	}
	agreed, _ := unpack[offer](all[0])
	runs := make([][]replica.Run, len(all))
	for i, message := range all {
		other, rest := unpack[offer](message)
		agreed.last, agreed.incremental = max(agreed.last, other.last), agreed.incremental || other.incremental
		runs[i] = unpackList[replica.Run](rest)
	}
	decomposition, err := replica.Decompose(runs, rank, blocks, config.BlockSize)
	if err != nil {
		return nil, err
	}
	r := replica.Record{ID: agreed.nonce, BlockSize: config.BlockSize, Checksums: !config.NoChecksums}
	r.Number = max(s.number, agreed.last) + 1
	r.Blocks, r.Bytes, r.StreamBytes = decomposition.Measure()
	v, err := place(c, s, r)
	if err != nil {
		return nil, err
	}
	p := &Pending{g: c.group, store: s, version: v, decomposition: decomposition}
	p.transfer = replica.NewTransfer(c.site, v, decomposition, config.DetectChanges)
	if agreed.incremental {
		p.transfer.Since(s.newest(), s.retired)
	}
	if err := awaitSpillOf(c, s, s.retired); err != nil {
		return nil, err
	}
	// Once this rank has voted, others may put into that memory.
	if err := c.estate.forget(s, s.retired); err != nil {
		return nil, err
	}
	return p, c.windows.provide(v.Extents[0])
}

// place gives a new version its seats, its layout and its extent.
func place(c call, s *catalogue, r replica.Record) (*replica.Version, error) {
	r.Members = slices.Clone(c.workers)
	v := s.newest().Successor(r, c.me)
	if v == nil {
		var err error
		if v, err = layOut(c, s, r); err != nil {
			return nil, err
		}
	}
	old := s.retired
	s.retired = nil
	extent := c.site.Arena.FirstFit(c.extents(), v.SlotsBytes())
	s.retired = old
	// The retired version's pages are committed, and may hold most of the bytes already.
	if old != nil && len(old.Extents) > 0 && old.Extents[0].Bytes >= extent.Bytes {
		extent.Offset = old.Extents[0].Offset
	}
	v.Extents = []replica.Extent{extent}
	return v, nil
}

// layOut returns the version of r with a layout over today's workers.
func layOut(c call, s *catalogue, r replica.Record) (*replica.Version, error) {
	unit := max(r.BlockSize, 1)
	r.Layout = layout.Config{
		Blocks: r.StreamBytes / uint64(unit), BlockSize: unit, Ranks: len(c.workers), Replicas: s.config.replicas(len(c.workers)),
		RangeBytes: s.config.RangeBytes, Placement: s.config.Placement, Topology: c.topology(),
	}
	return replica.NewVersion(r, c.me)
}
