package history

import (
	"context"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/protocol"
	"github.com/rmastore/rmastore/internal/replica"
)

var background = context.Background()

// A storeModel is what a store should be, in all launches.
type storeModel struct {
	index    int
	config   protocol.Config
	attempts []*version
	// returned is the last version that a submit or a restore has returned on any
	// rank, unless a job has closed the store since.
	returned *version
	// spills lists the versions that any rank has asked to spill, and spilling is
	// the one that the next Flush is for.
	spills   []*version
	spilling *version
}

// A version is one attempt to submit, whether it commits or not.
type version struct {
	content
	store  *storeModel
	order  int // among the store's attempts
	author *team
	given  [][]replica.Range // by rank

	summary replica.Summary // once any rank has it
	flushed bool
	// adopted says that the job reads it where an earlier one left it.
	adopted, moved bool
	moves          uint64 // within the job
	placement
	// legacies has every placement that a later job may have to rely on.
	legacies []placement
}

// onDisk reports whether v has a spill that no later ones can have displaced.
func (v *version) onDisk() bool {
	rivals := 0
	for _, other := range v.store.spills {
		if other != v && other.summary.Number >= v.summary.Number {
			rivals++
		}
	}
	return v.flushed && rivals < 2
}

// flushed notes the outcome of a call that waits for the spill before.
func (s *storeModel) flushed(err error) bool {
	if err == nil && s.spilling != nil {
		s.spilling.flushed = true
	}
	s.spilling = nil
	return true
}

// runs lists blocks that start a copy, or else all blocks.
func (v *version) runs() (runs []replica.Range) {
	for _, s := range v.spans {
		runs = append(runs, s.Range)
	}
	for block := uint64(0); v.spans == nil && block < v.blocks(); block++ {
		runs = append(runs, replica.Range{First: block, Count: 1})
	}
	return runs
}

// identify returns the attempt that a store's version came from, or nil if it has none.
func (r *rank) identify(store int, number uint64) (v *version, record replica.Record) {
	if r.handles[store].At(number).Read(func(reader replica.Reader) error {
		record = reader.Version.Record
		return nil
	}) != nil {
		return nil, record
	}
	v = r.attempts[record.ID]
	if v == nil || v.store.index != store || record.Blocks != v.blocks() || record.Bytes != uint64(v.length) ||
		v.summary.Number != 0 && v.summary.Number != record.Number {
		r.failf("store %d has version %+v, which nobody submitted", store, record.Summary)
	}
	return v, record
}

// versionAt is identify, and brings the model up to date if this rank is the first
// to see the version where it now lies.
func (r *rank) versionAt(store int, number uint64) *version {
	v, record := r.identify(store, number)
	switch {
	case v == nil:
	case v.job != r.job:
		r.inherit(v, record)
	case v.summary.Number == 0:
		r.Counts[Commits]++
		r.placed(v, v.placement, record.Summary)
		v.legacies = []placement{v.placement}
	case v.adopted && !record.Adopted(), !v.adopted && record.Moves > v.moves:
		r.Counts[Resettled]++
		r.Counts[Narrowed] += int(min(record.Moves, 1))
		v.adopted, v.moved, v.moves = false, true, record.Moves
		r.placed(v, v.legacies[len(v.legacies)-1], record.Summary)
		if record.Moves == 0 { // otherwise its holders record it only after the vote
			v.legacies = []placement{v.placement}
		}
	}
	return v
}

func (r *rank) newestVersion(store int) *version { return r.versionAt(store, 0) }

func (r *rank) kept() (versions []*version) {
	for store, s := range r.handles {
		for _, summary := range s.Versions() {
			versions = append(versions, r.versionAt(store, summary.Number))
		}
	}
	return versions
}

// A census is the blocks that the workers own, by store.
type census [][]replica.Range

// audit checks that the workers have the same versions, and that each block of the
// newest has one owner.
func (r *rank) audit() {
	at := r.point()
	owned := once(at, func() census { return make(census, len(r.handles)) })
	at.arrived++
	var catalogue []byte
	for store, s := range r.handles {
		versions := s.Versions()
		if len(versions) > max(r.stores[store].config.Keep, 1) {
			r.failf("store %d keeps %v", store, versions)
		}
		var v *version
		for i, summary := range versions {
			older := v
			if v = r.versionAt(store, summary.Number); i > 0 && (v.order <= older.order || summary.Number <= older.summary.Number) {
				r.failf("store %d has versions %v", store, versions)
			}
			catalogue = fmt.Appendf(catalogue, "%d:%d%v ", store, v.order, summary)
		}
		owned[store] = append(owned[store], s.Owned()...)
		count, all := ranges.Count(owned[store]), ranges.Merge(slices.Clone(owned[store]))
		if count != ranges.Count(all) || at.arrived == len(r.team.workers) && v != nil && !covers(all, []replica.Range{{Count: v.blocks()}}) {
			r.failf("the workers own blocks %v of store %d", owned[store], store)
		}
		if due := r.had[store]; due != nil && (v == nil || v.order < due.order) {
			r.failf("store %d has forgotten version %d", store, due.summary.Number)
		}
		r.had[store] = v
	}
	at.same(r, "the attempts that each store keeps", string(catalogue))
}
