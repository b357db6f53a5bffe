package history

import (
	"context"
	"errors"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// An inheritance is the state of the nodes' lasting memory.
type inheritance struct {
	wipes map[int]int // how often each node was lost
	// visited has the nodes that have had any rank since they were last lost, and
	// usedNodes those that have had a worker.
	visited, usedNodes, rottenNodes map[int]bool
	// strays says that a job could not see all that earlier ones had left. Those
	// after it may then find versions that do not know of each other.
	strays, straysBefore bool
}

func (h *history) loseNode(node int) {
	h.cluster.LoseNode(node)
	h.wipes[node]++
	delete(h.visited, node)
	delete(h.usedNodes, node)
	delete(h.rottenNodes, node)
}

func (j *job) hasWorkerOn(node int) bool {
	return slices.ContainsFunc(j.newest.workers, func(id fabric.WorldRank) bool { return j.Nodes[id] == node })
}

// survey notes which nodes a new team works on.
func (j *job) survey() {
	for node := range j.usedNodes {
		j.strays = j.strays || !j.hasWorkerOn(node)
	}
	for _, id := range j.newest.workers {
		if r := j.ranks[id]; r.wipes == j.wipes[j.Nodes[id]] {
			j.usedNodes[j.Nodes[id]] = true
		}
	}
}

// tidy reports whether the job's Close must leave nothing on any node.
func (j *job) tidy() bool {
	for node := range j.visited {
		if !slices.Contains(j.Nodes, node) {
			return false
		}
	}
	return j.Counts[Struck] == j.struckBefore && !j.troubled && !j.impatient && !j.strays
}

func (j *job) anyClosing() bool {
	return slices.ContainsFunc(j.ranks, func(r *rank) bool { return r.closing && r.working })
}

// unreachable is the verdict on a rank of an earlier job.
func (j *job) unreachable(p *placement, r *rank) bool {
	node := r.Nodes[r.id]
	absent := slices.Contains(p.absent, r.id) || p.nodes == 0 && r.killed
	return r.lost || absent || r.wipes != j.wipes[node] || !j.hasWorkerOn(node)
}

// due returns the oldest version that Restore may return, or nil if it may find none.
func (r *rank) due(s *storeModel) (due *version) {
	endangered := func(v *version) bool {
		return slices.ContainsFunc(v.legacies, func(p placement) bool { return p.endangered(r.unreachable) })
	}
	if v := s.returned; r.Resident && !r.straysBefore && !r.renamed && v != nil && !endangered(v) {
		// A commit ends all that earlier jobs have left, though no submit may have returned.
		if !slices.ContainsFunc(s.attempts[v.order+1:], func(later *version) bool {
			return later.legacies[0].job != v.legacies[0].job && endangered(later)
		}) {
			due = v
		}
	}
	for _, v := range s.spills {
		if v.onDisk() && !r.straysBefore && (due == nil || v.order > due.order) {
			due = v
		}
	}
	if due != nil {
		r.Counts[Dues]++
	}
	return due
}

func (r *rank) restore(ctx context.Context, store int, allowed []error) (trouble bool) {
	model, s := r.stores[store], r.handles[store]
	refused := model.config.SpillDir == "" && !r.Resident || r.newestVersion(store) != nil
	restored, err := s.Restore(ctx)
	at := r.point()
	_, lost := isLoss(err)
	if refused {
		allowed = append(allowed, fault.ErrInvalid)
	} else if err == nil || lost || errors.Is(err, fault.ErrNoVersion) {
		r.checkRestore(model, once(at, func() *version { return r.due(model) }), err)
		allowed = append(allowed, err)
	}
	if trouble = r.outcome(err, allowed...); err != nil {
		return trouble
	}
	if v := r.newestVersion(store); refused || restored.Summary != v.summary {
		r.failf("has restored %+v", restored.Summary)
	}
	r.audit()
	return false
}

func (r *rank) checkRestore(s *storeModel, due *version, err error) {
	v, record := r.identify(s.index, 0)
	if due != nil && (v == nil || v.order < due.order) {
		r.failf("should restore version %d of store %d or a later one, but has %+v: %v", due.summary.Number, s.index, record.Summary, err)
	}
	if v == nil {
		return
	}
	if v.legacies[0].job == r.job && v.summary.Number == 0 {
		r.failf("has restored a submit of its own that failed")
	}
	owned, workers := r.handles[s.index].Owned(), uint64(len(r.team.workers))
	switch author := v.legacies[0].job; {
	case !record.Adopted() || !v.moved && author.newest == v.author && len(v.given) != int(workers):
		if count := ranges.Count(owned); count < v.blocks()/workers || count > v.blocks()/workers+1 {
			r.failf("owns %v, which is no even share of %d blocks", owned, v.blocks())
		}
	case !v.moved && author.newest == v.author && len(v.legacies) == 1:
		if want := ranges.Merge(slices.Clone(v.given[r.comm.Rank()])); !slices.Equal(owned, want) {
			r.failf("owns %v, and its rank has submitted %v", owned, want)
		}
	}
}

// inherit notes a version of an earlier job, which the first rank has just restored.
func (r *rank) inherit(v *version, record replica.Record) {
	if v.store.returned == nil || v.order > v.store.returned.order {
		r.Counts[Unseen]++
	}
	v.summary, v.adopted, v.store.returned = record.Summary, record.Adopted(), v
	spilled := slices.Contains(v.store.spills, v)
	if !v.adopted {
		r.Counts[Restores]++
		v.flushed, v.placement, v.store.returned = true, placement{job: r.job}, nil
		if !spilled {
			r.failf("has version %d on disk, which nobody spilled", record.Number)
		}
		return
	}
	r.Counts[Adoptions]++
	if v.legacies[0].job.anyClosing() { // only what a lost rank has left can have outlived that
		v.legacies[0].doomed, v.legacies[0].spans = true, nil
	}
	// It is whole, unless a spill fills its holes, but any death may now take the last copy.
	rotten := v.doomed && v.job.rotten // a repair cannot mend what is good nowhere
	v.placement = placement{job: r.job, members: r.team.workers, copies: 1, doomed: spilled || rotten}
	least := 1
	if spilled {
		least = 0
	}
	if v.spans = r.holders(v, least, nil); rotten {
		v.spans, r.rotten = nil, true
	}
	for _, id := range r.team.workers {
		if r.rottenNodes[r.Nodes[id]] {
			r.ranks[id].tainted, r.rotten = true, true
		}
	}
}
