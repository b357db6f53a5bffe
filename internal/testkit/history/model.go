package history

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/defaults"
	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/protocol"
	"github.com/rmastore/rmastore/internal/replica"
)

var background = context.Background()

// A storeModel is what a store should be, in all launches.
type storeModel struct {
	index    int
	config   protocol.Config
	attempts int
	// returned is the last version whose submit has returned on any rank.
	returned *version
	// spills lists the versions that any rank has asked to spill, and spilling is
	// the one that the next Flush is for.
	spills   []*version
	spilling *version
}

// A version is one attempt to submit, whether it commits or not.
type version struct {
	content
	store      *storeModel
	order      int               // among the store's attempts
	given      [][]replica.Range // by rank
	submitters []fabric.WorldRank

	summary replica.Summary // once any rank has it
	flushed bool
	placement
}

// A placement is where a version's copies were after its submit or its last repair.
// It has two opinions on what may be lost, and a loss needs both: the promise that
// fewer deaths than copies lose nothing, and the store's own list of holders.
type placement struct {
	job     *job
	members []fabric.WorldRank
	copies  int
	doomed  bool   // some blocks may have had no good copy before
	spans   []span // nil where holders are not to be had
}

type span struct {
	replica.Range
	holders []fabric.WorldRank
	doomed  bool
}

// unfit counts the ranks whose copies cannot be relied on.
func (p *placement) unfit(ids []fabric.WorldRank) (count int) {
	for _, id := range ids {
		if r := p.job.ranks[id]; r.lost || r.tainted || p.job.process(id).Dead() {
			count++
		}
	}
	return count
}

func (p *placement) short() bool { return p.doomed || p.unfit(p.members) >= p.copies }

func (p *placement) bare(s span) bool { return s.doomed || p.unfit(s.holders) == len(s.holders) }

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

// endangered reports whether any block may have no good copy in memory.
func (v *version) endangered() bool {
	return v.short() && (v.spans == nil || slices.ContainsFunc(v.spans, v.bare))
}

func (v *version) mayLose(run replica.Range) bool {
	return !v.onDisk() && v.short() && !slices.ContainsFunc(v.spans, func(s span) bool {
		return s.First < run.End() && run.First < s.End() && !v.bare(s)
	})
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

// versionAt returns the attempt that a store's version came from, or nil if it has none.
func (r *rank) versionAt(store int, number uint64) (v *version) {
	var summary replica.Summary
	if r.handles[store].At(number).Read(func(reader replica.Reader) error {
		v, summary = r.attempts[reader.Version.ID], reader.Version.Summary
		return nil
	}) != nil {
		return nil
	}
	if v == nil || v.store.index != store || summary.Blocks != v.blocks() || summary.Bytes != uint64(v.length) {
		r.failf("store %d has version %+v, which nobody submitted", store, summary)
	}
	if v.job != r.job && !r.restoring {
		r.placed(v, summary)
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

// placed notes a version that the first rank has just seen committed.
func (r *rank) placed(v *version, summary replica.Summary) {
	r.Counts[Commits]++
	copies := min(cmp.Or(v.store.config.Replicas, defaults.Replicas), len(v.submitters), len(r.first.workers))
	if v.summary = summary; summary.Replicas != copies {
		r.failf("version %+v should have %d copies", summary, copies)
	}
	v.placement = placement{job: r.job, members: v.submitters, copies: copies}
	// A recovery may have passed since, and struck the dead off the lists.
	v.spans = r.holders(v, copies-v.unfit(v.members), nil)
}

// holders asks the store where v's copies are, and checks that there are enough
// of them, unless the spans before were bare.
func (r *rank) holders(v *version, copies int, before []span) (spans []span) {
	if v.store.config.BlockSize == replica.VariableSize {
		return nil
	}
	s := r.handles[v.store.index].At(v.summary.Number)
	for block := uint64(0); block < v.blocks(); block = spans[len(spans)-1].End() {
		holders, run, err := s.Holders(block)
		if err != nil || run.First != block || run.Count == 0 {
			r.failf("block %d is placed with %v: %v", block, run, err)
		}
		doomed := before != nil && v.bare(before[len(spans)])
		if distinct := slices.Compact(slices.Sorted(slices.Values(holders))); len(distinct) < len(holders) || len(holders) < copies && !doomed {
			r.failf("blocks %v of version %d are held by %v, and should have %d copies", run, v.summary.Number, holders, copies)
		}
		spans = append(spans, span{run, holders, doomed})
	}
	return spans
}

// repaired notes a repair that the first rank has just come out of.
func (r *rank) repaired() bool {
	for _, v := range r.kept() {
		if v.summary.Replicas == 0 {
			continue
		}
		founders := slices.DeleteFunc(slices.Clone(v.submitters), func(id fabric.WorldRank) bool { return !slices.Contains(r.team.workers, id) })
		copies := min(v.summary.Replicas, len(founders))
		v.spans = r.holders(v, copies, v.spans)
		v.doomed, v.members, v.copies = v.short(), r.team.workers, copies
	}
	return true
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
			if v = r.versionAt(store, summary.Number); summary != v.summary || i > 0 && (v.order <= older.order || summary.Number <= older.summary.Number) {
				r.failf("store %d has versions %v", store, versions)
			}
			catalogue = fmt.Appendf(catalogue, "%d:%d ", store, v.order)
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
