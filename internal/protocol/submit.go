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
	p, incremental, err := prepareSubmit(c, s, blocks)
	if err := house(c, s, p.version, err); err != nil {
		c.trim()
		return nil, err
	}
	p.transfer = replica.NewTransfer(c.site, p.version, p.decomposition, s.config.DetectChanges)
	if incremental {
		p.transfer.Since(s.newest(), s.retired)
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

// prepareSubmit learns what all ranks submit, and lays the new version out. It
// frees the retired one's memory for that. The Pending is never nil.
func prepareSubmit(c call, s *catalogue, blocks []replica.Blocks) (p *Pending, incremental bool, err error) {
	p = &Pending{g: c.group, store: s}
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
		return p, false, err
	}
	agreed, _ := unpack[offer](all[0])
	runs := make([][]replica.Run, len(all))
	for i, message := range all {
		other, rest := unpack[offer](message)
		agreed.last, agreed.incremental = max(agreed.last, other.last), agreed.incremental || other.incremental
		runs[i] = unpackList[replica.Run](rest)
	}
	p.decomposition, err = replica.Decompose(runs, rank, blocks, config.BlockSize)
	if err != nil {
		return p, false, err
	}
	r := replica.Record{ID: agreed.nonce, BlockSize: config.BlockSize, Checksums: !config.NoChecksums}
	r.Number = max(s.number, agreed.last) + 1
	r.Blocks, r.Bytes, r.StreamBytes = p.decomposition.Measure()
	p.version, err = place(c, s, r)
	if err != nil {
		return p, false, err
	}
	if err := awaitSpillOf(c, s, s.retired); err != nil {
		return p, false, err
	}
	// Once this rank has voted, others may put into that memory.
	return p, agreed.incremental, c.estate.forget(s, s.retired)
}

// place gives a new version its seats and its layout.
func place(c call, s *catalogue, r replica.Record) (*replica.Version, error) {
	r.Members = slices.Clone(c.workers)
	if v := s.newest().Successor(r, c.me); v != nil {
		return v, nil
	}
	return layOut(c, s, r)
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
