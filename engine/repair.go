package engine

import (
	"context"

	"github.com/rmastore/rmastore/internal/base/phase"
	"github.com/rmastore/rmastore/recovery"
	"github.com/rmastore/rmastore/rma"
)

// Repair rebuilds the copies that died, for every kept version of this store
// and its siblings, so that the next death finds as many as the first did. It
// is collective, and follows Recover. New holders fetch only the lost bytes;
// surviving copies stay where they are. Blocks with no copy left stay lost.
//
// If it fails, nothing has changed.
func (s *Store) Repair(ctx context.Context) error {
	phase.Begin(phase.Repair)
	defer phase.End(phase.Repair)
	g := s.g
	return g.collective(ctx, func(c call) error {
		defer func() { g.arena.trim(g.extents()) }()
		var (
			jobs []repairJob
			end  uint64
		)
		_, err := g.meet(c, forRepair, nil, nil)
		if err == nil {
			jobs, end, err = g.planRepairs()
		}
		if err := g.vote(c, err); err != nil || len(jobs) == 0 {
			return err
		}
		if err := g.widen(c, end); err != nil {
			return err
		}
		for i := 0; i < len(jobs) && err == nil; i++ {
			err = jobs[i].pull(c.ctx, g)
		}
		if err == nil {
			err = g.publish()
		}
		if err := g.vote(c, err); err != nil {
			return err
		}
		for _, job := range jobs {
			job.version.applyRepair(job.Repair, job.annex)
		}
		return nil
	})
}

type repairJob struct {
	*recovery.Repair
	store   *state
	version *version
	annex   extent
	pulls   []recovery.Pull // this rank's
}

// planRepairs places each version's new copies and gets this rank's memory for
// them. end is how far into the arena they reach.
func (g *group) planRepairs() (jobs []repairJob, end uint64, err error) {
	inUse := g.extents()
	for _, s := range g.stores {
		for _, v := range s.versions {
			if len(v.History) == 0 {
				continue
			}
			job := repairJob{Repair: v.copies.PlanRepair(), store: s, version: v}
			if job.Copies == 0 {
				continue
			}
			job.annex = firstFit(inUse, job.AnnexSlots*v.slotBytes)
			if v.rank >= 0 {
				job.pulls = job.Pulls(v.rank)
			}
			inUse, jobs, end = append(inUse, job.annex), append(jobs, job), max(end, job.annex.end())
		}
	}
	if err := g.provide(extent{Offset: end}); err != nil {
		return nil, 0, err
	}
	for _, job := range jobs {
		for _, pull := range job.pulls {
			if err := g.arena.commit(job.target(pull), job.version.slotBytes); err != nil {
				return nil, 0, err
			}
		}
	}
	return jobs, end, nil
}

func (job repairJob) target(pull recovery.Pull) uint64 {
	if pull.To.Annex == job.Annex {
		return job.annex.Offset + pull.To.Slot*job.version.slotBytes
	}
	return job.version.address(pull.To)
}

// pull fetches this rank's new copies, each with its checksums, straight into
// their slots.
func (job repairJob) pull(ctx context.Context, g *group) error {
	v := job.version
	each := int(min(max(batchBytes/v.slotBytes, 1), batchPieces))
	for pulls := job.pulls; len(pulls) > 0; pulls = pulls[min(each, len(pulls)):] {
		batch := make([]rma.Access, min(each, len(pulls)))
		for i := range batch {
			from := pulls[i].From
			batch[i] = rma.Access{Data: v.slot(g.arena, job.target(pulls[i])), Rank: g.window.rankOf[v.Members[from.Rank]], Offset: v.address(from)}
		}
		if err := g.window.Get(ctx, batch...); err != nil {
			_ = g.excuse(err) // so that the next recovery replaces a window that has failed
			return err
		}
		for i, a := range batch {
			id, source := pulls[i].Range, &g.processes[v.Members[pulls[i].From.Rank]].read
			source.Bytes += v.bytesOf(id)
			g.stats.RepairedBytes += v.bytesOf(id)
			if v.intact(id, a.Data) {
				continue
			}
			if _, err := job.store.mend(ctx, g, v, id, a.Data); err != nil {
				return err
			}
		}
	}
	return nil
}
