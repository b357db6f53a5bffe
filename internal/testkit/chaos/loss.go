package main

import (
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/inside"
)

const nobody = -1

// A group is the places from which a run of blocks can be had: its copies, or
// the ranges of its stripe.
type group struct {
	span    engine.Range
	holders []int // as of the last recovery or repair; nobody for a place that is gone
	own     int   // a place that has the blocks themselves
	spare   int   // how many places may go
}

// lostWithout reports whether the blocks are lost once those holders are gone too.
func (g group) lostWithout(gone func(rank int) bool) bool {
	missing, unheld := 0, false
	for place, holder := range g.holders {
		if holder == nobody || gone(holder) {
			missing, unheld = missing+1, unheld || place == g.own
		}
	}
	return unheld && missing > g.spare
}

// check judges what a load of asked has listed as lost. Blocks whose places a
// recovery has written off must be listed. Others may be only if enough holders
// are dead: a load can find out about those sooner than a recovery.
//
// The holders are the store's own word, so they must also be different ranks, and
// no more may be gone than the deaths since the version was whole.
func (g group) check(asked engine.Range, listed []engine.Range, dead func(int) bool, deaths int) error {
	held := slices.DeleteFunc(slices.Clone(g.holders), func(rank int) bool { return rank == nobody })
	slices.Sort(held)
	asked = overlap(asked, g.span)
	var lost uint64
	for _, run := range listed {
		lost += overlap(run, asked).Count
	}
	switch {
	case len(slices.Compact(held)) < len(g.holders)-deaths:
		return fmt.Errorf("blocks %v have the holders %v after only %d deaths", g.span, g.holders, deaths)
	case lost > 0 && !g.lostWithout(dead):
		return fmt.Errorf("blocks of %v are reported lost, but enough of their holders %v live", asked, g.holders)
	case lost < asked.Count && g.lostWithout(func(int) bool { return false }):
		return fmt.Errorf("blocks %v have only the holders %v, but are not all reported lost", asked, g.holders)
	}
	return nil
}

func overlap(a, b engine.Range) engine.Range {
	first := max(a.First, b.First)
	return engine.Range{First: first, Count: max(min(a.End(), b.End()), first) - first}
}

func (r *rank) groupOf(v engine.Version, block uint64) (group, error) {
	store := r.store.At(v.Number)
	copies, span, err := store.Holders(block)
	g := group{span: span, spare: v.Replicas - 1 + v.Parity.M}
	if err == nil && v.Parity.K > 0 {
		g.holders, g.own, err = inside.StripeHolders(store, block)
		return g, err
	}
	g.holders = slices.Repeat([]int{nobody}, v.Replicas)
	for i, holder := range copies {
		g.holders[i] = int(holder)
	}
	return g, err
}

// noteWhole records that a submit or a repair has left a version with all its
// places on today's workers. It cannot if they are too few, or blocks are lost.
func (r *rank) noteWhole(v engine.Version) error {
	delete(r.wholeOn, v.Number)
	comm := r.store.Comm()
	for block := uint64(0); block < v.Blocks; {
		g, err := r.groupOf(v, block)
		if err != nil || comm.Size() < len(g.holders) || g.lostWithout(func(int) bool { return false }) {
			return err
		}
		block = g.span.End()
	}
	for rank := range comm.Size() {
		r.wholeOn[v.Number] = append(r.wholeOn[v.Number], int(comm.WorldRank(rank)))
	}
	return nil
}

// checkLoss judges the list of a load, which may be empty.
func (r *rank) checkLoss(number uint64, asked []engine.Range, loss engine.LostError) error {
	versions := r.store.Versions()
	version := versions[slices.IndexFunc(versions, func(v engine.Version) bool { return v.Number == number })]
	dead, deaths, struckHosts := map[int]bool{}, 0, map[int]bool{}
	for rank := range r.ranks {
		if dead[rank] = r.dead(rank); !dead[rank] {
			continue
		}
		struckHosts[r.host(rank)] = true
		if workers, known := r.wholeOn[number]; !known || slices.Contains(workers, rank) {
			deaths++
		}
	}
	tooFew := deaths < version.Replicas+version.Parity.M || r.acrossHosts && len(struckHosts) <= version.DomainTolerance
	if len(loss.Corrupt) > 0 || len(loss.Ranges) > 0 && tooFew {
		return fmt.Errorf("no such loss can follow %d deaths on %d hosts: %w", deaths, len(struckHosts), &loss)
	}
	for _, lost := range loss.Ranges {
		if !covers(asked, lost) {
			return fmt.Errorf("blocks %v are reported lost, but only %v were asked for", lost, asked)
		}
	}
	for _, run := range asked {
		for block := run.First; block < run.End(); {
			g, err := r.groupOf(version, block)
			if err == nil {
				err = g.check(run, loss.Ranges, func(rank int) bool { return dead[rank] }, deaths)
			}
			if err != nil {
				return fmt.Errorf("version %d: %w", number, err)
			}
			block = g.span.End()
		}
	}
	return nil
}

// covers reports whether each block of part is in one of runs.
func covers(runs []engine.Range, part engine.Range) bool {
	for block := part.First; block < part.End(); {
		i := slices.IndexFunc(runs, func(run engine.Range) bool { return run.First <= block && block < run.End() })
		if i < 0 {
			return false
		}
		block = runs[i].End()
	}
	return true
}
