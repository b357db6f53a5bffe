package protocol

import (
	"context"
	"slices"

	"github.com/zeebo/xxh3"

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
	mine, err := replica.Describe(blocks, s.config.BlockSize)
	p, incremental, err := prepareSubmit(c, s, mine, err)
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
	c.pending, s.decomposition = p, p.decomposition
	p.exchange, p.err = p.transfer.Begin(c.wait, c.control, mine, mode)
	return p, nil
}

// An offer is a rank's business at a submit.
type offer struct {
	nonce       word // rank 0's
	last        word // the highest version number of an earlier job that it knows of
	incremental word
	spoilt      word // its part of the newest version must not be built on
	moved       word // its runs are not those of the last submit
	pattern     span // a hash of its Pattern
}

// decompose learns what all ranks submit. even says that all have the same pattern.
func decompose(c call, mine replica.Contribution, even bool, blockSize int) (*replica.Decomposition, error) {
	if even {
		return replica.DecomposeEvenly(mine.Pattern(c.control.Rank()), c.control.Size(), blockSize)
	}
	all, err := c.control.Allgather(c.wait, pack(pack(nil, mine.Tally()), mine.Runs...))
	if err != nil {
		return nil, err
	}
	var (
		runs replica.Ownership
		sum  replica.Tally
	)
	for _, message := range all {
		tally, rest := unpack[replica.Tally](message)
		sum.Add(tally)
		runs.Add(unpackList[replica.Run](rest)...)
	}
	return replica.Decompose(runs, sum, blockSize)
}

// prepareSubmit agrees on the new version, and lays it out. It frees the retired
// one's memory for that. The Pending is never nil.
func prepareSubmit(c call, s *catalogue, mine replica.Contribution, trouble error) (p *Pending, incremental bool, err error) {
	p = &Pending{g: c.group, store: s}
	config, rank, decomposition := s.config, c.control.Rank(), s.decomposition
	agreed := offer{
		nonce:       c.host.Random() * wordOf(rank == 0),
		incremental: wordOf(config.DetectChanges || mine.Partial()),
		spoilt:      wordOf(s.newest().Spoilt()),
		moved:       wordOf(decomposition == nil || !slices.Equal(decomposition.RunsOf(rank), mine.Runs)),
		pattern:     spanOf(xxh3.Hash(bytesOf(mine.Pattern(rank)))),
	}
	if trouble == nil && s.number == 0 {
		agreed.last, trouble = c.estate.lastVersion(s)
		if rank == 0 {
			agreed.last = max(agreed.last, lastSpill(s.spillDir()))
		}
	}
	agreed, err = confer(c, forSubmit, s, trouble, agreed)
	if err == nil && agreed.moved != 0 {
		decomposition, err = decompose(c, mine, agreed.pattern.agreed(), config.BlockSize)
	}
	if err != nil {
		return p, false, err
	}
	p.decomposition = decomposition
	r := replica.Record{ID: agreed.nonce, BlockSize: config.BlockSize, Checksums: !config.NoChecksums, StreamBytes: decomposition.StreamBytes}
	r.Number, r.Blocks, r.Bytes = max(s.number, agreed.last)+1, decomposition.Blocks, decomposition.Bytes
	if p.version, err = place(c, s, r); err != nil {
		return p, false, err
	}
	if err := awaitSpillOf(c, s, s.retired); err != nil {
		return p, false, err
	}
	// Once this rank has voted, others may put into that memory.
	return p, agreed.incremental != 0 && agreed.spoilt == 0, c.estate.forget(s, s.retired)
}

// place gives a new version its seats and its layout.
func place(c call, s *catalogue, r replica.Record) (*replica.Version, error) {
	r.Members = c.workers
	if v := s.newest().Successor(r, c.me); v != nil {
		return v, nil
	}
	return layOut(c, s, r)
}

// layOut returns the version of r with a layout over today's workers.
func layOut(c call, s *catalogue, r replica.Record) (*replica.Version, error) {
	unit := max(r.BlockSize, 1)
	r.Layout = layout.Config{
		Blocks: r.StreamBytes / uint64(unit), BlockSize: unit, Ranks: len(c.workers),
		RangeBytes: s.config.RangeBytes, Placement: s.config.Placement, Topology: c.topology(),
	}
	r.Layout.Replicas, r.Layout.Parity = s.config.redundancy(len(c.workers))
	return replica.NewVersion(r, c.me)
}
