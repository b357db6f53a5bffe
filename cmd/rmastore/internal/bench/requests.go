package bench

import (
	"slices"

	"github.com/rmastore/rmastore/engine"
)

// request returns the blocks that this rank reads in a bulk load.
func (r *run) request(op Op) engine.Range {
	switch {
	case op == LoadLost:
		return r.shareOfLost(1)
	case op == LoadPercent:
		return r.shareOfLost((r.Ranks + 99) / 100)
	case op == LoadOne && r.me != 0:
		return engine.Range{}
	}
	return r.dataOf(r.me + 1)
}

// shareOfLost spreads the data of the first ranks evenly over all. Those ranks
// are not really dead, and stand in for survivors by reading their slices from
// the next ranks' data rather than their own.
func (r *run) shareOfLost(lost int) engine.Range {
	blocks := uint64(lost) * r.blocksPerRank()
	boundary := func(rank int) uint64 { return blocks * uint64(rank) / uint64(r.Ranks) }
	slice := engine.Range{First: boundary(r.me), Count: boundary(r.me+1) - boundary(r.me)}
	if r.me < lost {
		slice.First += blocks
	}
	return slice
}

// remote returns as many blocks as want has, from its first on and round the
// end, passing over those that this rank holds. If it holds all, it returns want.
func (r *run) remote(store *engine.Store, want engine.Range) ([]engine.Range, error) {
	var ranges []engine.Range
	total, self := uint64(r.Ranks)*r.blocksPerRank(), r.comm.WorldRank(r.me)
	for block, missing, passed := want.First, want.Count, uint64(0); missing > 0; block %= total {
		if passed >= total {
			return []engine.Range{want}, nil
		}
		holders, span, err := store.Holders(block)
		if err != nil {
			return nil, err
		}
		if slices.Contains(holders, self) {
			passed += span.End() - block
		} else {
			count := min(span.End()-block, missing)
			if last := len(ranges) - 1; last >= 0 && ranges[last].End() == block {
				ranges[last].Count += count
			} else {
				ranges = append(ranges, engine.Range{First: block, Count: count})
			}
			missing, passed = missing-count, 0
		}
		block = span.End()
	}
	return ranges, nil
}

// smallRequest returns 4 KiB on another rank, at or after the given page of the data.
func (r *run) smallRequest(store *engine.Store, page uint64) ([]engine.Range, error) {
	blocks := uint64(smallBytes / r.BlockBytes)
	return r.remote(store, engine.Range{First: page * blocks, Count: blocks})
}

func (r *run) pagesPerRank() uint64 { return uint64(r.PerRankBytes / smallBytes) }
