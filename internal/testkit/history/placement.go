package history

import (
	"cmp"
	"context"
	"slices"

	"github.com/rmastore/rmastore/internal/base/defaults"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/protocol"
	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/layout"
)

// A placement is where a version's copies are. It has two opinions on what may be
// lost, and a loss needs both: the promise that fewer deaths than copies lose
// nothing, and the store's own list of holders.
type placement struct {
	job      *job
	founders []fabric.WorldRank // the workers when it was laid out
	members  []fabric.WorldRank // those when it was last repaired
	absent   []fabric.WorldRank // who had died by then, perhaps with copies missing
	// Every block has so many copies, on so many nodes. With parity, those are the
	// deaths and the nodes that a loss takes.
	parity        layout.Parity
	copies, nodes int
	doomed        bool   // some blocks may have had no good copy before
	unsure        bool   // a repair that failed may have added holders
	spans         []span // nil where holders are not to be had
}

type span struct {
	replica.Range
	holders []fabric.WorldRank
	// With parity, need of the others in its stripe will do as well.
	others []fabric.WorldRank
	need   int
	doomed bool
}

// A verdict says whether a rank's copies cannot be relied on.
type verdict func(p *placement, r *rank) bool

// unreadable is the verdict within the job that holds the copies.
func unreadable(_ *placement, r *rank) bool {
	return r.lost || r.tainted || r.process(r.id).Dead()
}

func (p *placement) count(ids []fabric.WorldRank, unfit verdict) (ranks, nodes int) {
	var hit []int
	for _, id := range ids {
		if unfit(p, p.job.ranks[id]) {
			hit = append(hit, p.job.Nodes[id])
		}
	}
	slices.Sort(hit)
	return len(hit), len(slices.Compact(hit))
}

// short reports whether the promise no longer holds.
func (p *placement) short(unfit verdict) bool {
	ranks, nodes := p.count(p.members, unfit)
	return p.doomed || ranks >= p.copies && nodes >= p.nodes
}

func (p *placement) bare(s span, unfit verdict) bool {
	ranks, _ := p.count(s.holders, unfit)
	others, _ := p.count(s.others, unfit)
	return s.doomed || ranks == len(s.holders) && (s.need == 0 || len(s.others)-others < s.need)
}

// copies is how many deaths it takes to lose a span.
func (s span) copies() int {
	if s.need == 0 {
		return len(slices.Compact(slices.Sorted(slices.Values(s.holders))))
	}
	return len(s.holders) + max(len(s.others)-s.need+1, 0)
}

// endangered reports whether any block may have no good copy.
func (p *placement) endangered(unfit verdict) bool {
	return p.short(unfit) && (p.spans == nil || slices.ContainsFunc(p.spans, func(s span) bool { return p.bare(s, unfit) }))
}

func (v *version) mayLose(run replica.Range) bool {
	return !v.onDisk() && v.short(unreadable) && !slices.ContainsFunc(v.spans, func(s span) bool {
		return s.First < run.End() && run.First < s.End() && !v.bare(s, unreadable)
	})
}

// promise is what is known of a placement on today's workers before it is made.
func (r *rank) promise(s *storeModel) placement {
	workers := r.team.workers
	config := fit(s.config, len(workers))
	p := placement{job: r.job, founders: workers, members: workers, copies: min(cmp.Or(config.Replicas, defaults.Replicas), len(workers))}
	if config.Parity.K > 0 {
		p.copies = config.Parity.M + 1
	}
	if config.Parity.K > 1 {
		p.parity = config.Parity
	}
	return p
}

// fit cuts the copies or the stripes of a store down to so many workers.
func fit(config protocol.Config, workers int) protocol.Config {
	config.Replicas = min(config.Replicas, workers)
	for code := &config.Parity; code.K+code.M > workers; {
		switch {
		case code.K > 1:
			code.K--
		case code.M > 1:
			code.M--
		default:
			config.Replicas, *code = 1, layout.Parity{}
		}
	}
	return config
}

func (j *job) dead() (ids []fabric.WorldRank) {
	for _, r := range j.ranks {
		if r.killed {
			ids = append(ids, r.id)
		}
	}
	return ids
}

// placed completes a promise, when the first rank has seen it kept.
func (r *rank) placed(v *version, promise placement, summary replica.Summary) {
	if summary.Replicas+summary.Parity.M != promise.copies || summary.Parity != promise.parity {
		r.failf("version %+v should have %d copies, or parity %q", summary, promise.copies, promise.parity)
	}
	v.summary, v.placement = summary, promise
	v.nodes, v.absent = summary.DomainTolerance+1, r.dead()
	// A recovery may have passed since, and struck the dead off the lists.
	gone, _ := v.count(v.members, unreadable)
	v.spans = r.holders(v, v.copies-gone, nil)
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
		here := span{Range: run, holders: holders, doomed: before != nil && v.bare(before[len(spans)], unreadable)}
		if v.summary.Parity.K > 0 {
			stripe, own, _ := s.StripeHolders(block) // Holders has found the version
			here.need = len(stripe) - v.summary.Parity.M
			for place, id := range stripe {
				if place != own && id != replica.Nobody {
					here.others = append(here.others, fabric.WorldRank(id))
				}
			}
		}
		stripe := slices.Concat(here.holders, here.others)
		shared := !v.adopted && len(slices.Compact(slices.Sorted(slices.Values(stripe)))) < len(stripe)
		if here.copies() < copies && !here.doomed || shared {
			r.failf("blocks %v of version %d are held by %v and %v, and should have %d copies", run, v.summary.Number, holders, here.others, copies)
		}
		spans = append(spans, here)
	}
	return spans
}

func (r *rank) repair(ctx context.Context, allowed []error) (trouble bool, err error) {
	once(r.point(), func() bool {
		for _, v := range r.kept() {
			if v.adopted || len(r.remaining(v.founders)) < v.parity.K+v.parity.M {
				v.legacies = append(v.legacies, r.promise(v.store))
			}
		}
		return true
	})
	err = r.store().Repair(ctx)
	for _, v := range r.kept() { // which notes any that was placed anew before a failure
		v.unsure = v.unsure || err != nil
	}
	if trouble = r.outcome(err, allowed...); err != nil {
		return trouble, err
	}
	at := r.point()
	once(at, r.repaired)
	// A later job can count on new copies only when all holders have recorded them.
	if at.arrived++; at.arrived == len(r.team.workers) {
		for _, v := range r.kept() {
			if !v.adopted && v.summary.Replicas > 0 {
				v.legacies = []placement{v.placement}
			}
		}
	}
	return false, nil
}

// repaired notes a repair that the first rank has just come out of.
func (r *rank) repaired() bool {
	for _, v := range r.kept() {
		if v.adopted && (!v.endangered(unreadable) || v.onDisk()) {
			r.failf("version %d is still where the job before left it", v.summary.Number)
		}
		if v.adopted || v.summary.Replicas == 0 || slices.Equal(v.members, r.team.workers) {
			continue
		}
		copies := min(v.summary.Replicas, len(r.remaining(v.founders)))
		if v.parity.K > 0 { // its stripes are whole again, unless one was past that
			if copies = v.parity.M + 1; v.short(unreadable) {
				copies = 0
			}
		}
		v.spans = r.holders(v, copies, v.spans)
		v.doomed = v.short(unreadable)
		v.members, v.absent, v.copies, v.nodes = r.team.workers, r.dead(), copies, 0
	}
	return true
}

// remaining returns those of ids that are still workers.
func (r *rank) remaining(ids []fabric.WorldRank) []fabric.WorldRank {
	return slices.DeleteFunc(slices.Clone(ids), func(id fabric.WorldRank) bool { return !slices.Contains(r.team.workers, id) })
}
