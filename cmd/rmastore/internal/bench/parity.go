package bench

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

// A run with parity is also made on a store with M+1 copies, which survive as
// many deaths, and both get the loads in which the two differ.

func (s Settings) hasParity() bool { return s.Parity != engine.Parity{} }

func (s Settings) comparesCopies() bool { return s.hasParity() && s.wants(partCopies) }

// copiesConfig is the store that parity is compared with.
func (s Settings) copiesConfig() engine.Config {
	config := s.config()
	config.Replicas, config.Parity = s.replicas(), engine.Parity{}
	return config
}

// stored returns what so many bytes of data take in a store.
func stored(config engine.Config, bytes uint64) uint64 {
	if p := config.Parity; p.K > 0 {
		return bytes * uint64(p.K+p.M) / uint64(p.K)
	}
	return bytes * uint64(config.Replicas)
}

// measureRemote has every rank load as much as it submitted, all from other
// ranks. In load_all it finds more of its request at home with copies than with parity.
func (r *run) measureRemote(method Method, store *engine.Store) error {
	ranges, err := r.remote(store, r.request(LoadAll))
	if err != nil {
		return err
	}
	return r.measureLoad(r.comm, method, store, LoadRemote, ranges, 1)
}

// heldBy returns the blocks that a rank holds, but no more than a rank submits.
func (r *run) heldBy(store *engine.Store, holder rma.WorldRank) (held []engine.Range, err error) {
	for block, missing := uint64(0), r.blocksPerRank(); block < uint64(r.Ranks)*r.blocksPerRank() && missing > 0; {
		holders, span, err := store.Holders(block)
		if err != nil {
			return nil, err
		}
		if block = span.End(); slices.Contains(holders, holder) {
			span.Count = min(span.Count, missing)
			held, missing = append(held, span), missing-span.Count
		}
	}
	return held, nil
}

// evenPart cuts ranges into so many parts of equal size, and returns one.
func evenPart(ranges []engine.Range, part, parts int) (mine []engine.Range) {
	var total, passed uint64
	for _, blocks := range ranges {
		total += blocks.Count
	}
	first, end := total*uint64(part)/uint64(parts), total*uint64(part+1)/uint64(parts)
	for _, blocks := range ranges {
		if from, to := max(first, passed), min(end, passed+blocks.Count); from < to {
			mine = append(mine, engine.Range{First: blocks.First + from - passed, Count: to - from})
		}
		passed += blocks.Count
	}
	return mine
}

// measureDead times the survivors' loads between a recovery and its repair. held
// is what the lost rank held.
func (r *run) measureDead(method Method, store *engine.Store, change engine.Change, held []engine.Range) error {
	survivors := change.Comm
	if err := r.measureLoad(survivors, method, store, LoadDeadFirst, change.MyShare, 1); err != nil {
		return err
	}
	held = evenPart(held, survivors.Rank(), survivors.Size())
	for range r.Repeats {
		if err := r.measureLoad(survivors, method, store, LoadDead, change.MyShare, 1); err != nil {
			return err
		}
		if err := r.measureLoad(survivors, method, store, LoadHeld, held, 1); err != nil {
			return err
		}
	}
	return nil
}

// writeParity sums up what parity costs.
func (r *Report) writeParity(w io.Writer) {
	var ratios []string
	for _, item := range []struct {
		op   Op
		name string
	}{{SubmitAgain, "a submit"}, {LoadRemote, "a load of the same remote bytes"}, {LoadDead, "a dead rank's share"}} {
		if ratio, ok := r.Baselines[Copies].Ratio[item.op]; ok {
			ratios = append(ratios, fmt.Sprintf("%s %.2f", item.name, ratio))
		}
	}
	if ratios != nil {
		fmt.Fprintf(w, "With parity %v, divided by the time with %d copies: %s.\n", r.Parity, r.Parity.M+1, strings.Join(ratios, ", "))
	}
	if _, ok := r.MedianMS[LoadDead]; ok {
		fmt.Fprintf(w, "Rebuilt from the rest of their stripes: %s of %s, and %s of %s.\n",
			size(r.RebuiltBytes[LoadDead]), LoadDead, size(r.RebuiltBytes[LoadHeld]), LoadHeld)
	}
}
