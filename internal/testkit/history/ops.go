package history

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"time"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// do does one line of the script, and reports whether the rank must recover.
func (r *rank) do(op Op) (trouble bool) {
	r.enter(string(op.Kind))
	switch op.Kind {
	case Load:
		trouble = r.loadSome(op)
	case LoadAll:
		trouble = r.loadAll(op.Unbounded, false)
	case Stall:
		trouble = r.stall(op)
	case Rot, Misplace:
		r.corrupt(op)
	case Die:
		r.die(op.Rank)
		return r.confer(false, true)
	case Crash:
		r.crash()
	case Dismiss:
		return r.dismiss(op)
	default:
		trouble = r.collective(op)
	}
	return r.confer(trouble, false)
}

func (r *rank) collective(op Op) (trouble bool) {
	if op.Twist != "" && !slices.Contains(r.team.workers, op.Rank) {
		op.Twist = ""
	}
	ctx, cancel, allowed := r.twist(op)
	defer cancel()
	if op.Kind != Agree {
		r.cancel = cancel
	}
	store, model := r.handles[op.Store], r.stores[op.Store]
	var err error
	switch op.Kind {
	case Submit, Start:
		return r.submit(ctx, op, allowed)
	case Restore:
		return r.restore(ctx, op.Store, allowed)
	case Repair:
		trouble, err = r.repair(ctx, allowed)
	case Scrub:
		var report replica.ScrubReport
		report, err = store.Scrub(ctx)
		if trouble = r.outcome(err, allowed...); err == nil {
			r.scrubbed(report)
		}
	case Spill:
		trouble, err = r.spill(ctx, op.Store, allowed)
	case Flush:
		err = store.Flush(ctx)
		trouble = r.outcome(err, append(allowed, r.diskErrors()...)...)
		once(r.point(), func() bool { return model.flushed(err) })
	case Agree:
		_, err = r.comm.Allgather(ctx, nil)
		if err != nil && r.surprised { // the program is out of step by itself
			r.kill(r, true)
			r.p.Die()
		}
		err = store.Agree(ctx, err)
		trouble = r.outcome(err, allowed...)
	}
	if err == nil && op.Twist == Cancels && !r.troubled {
		r.failf("succeeds although rank %d has cancelled", op.Rank)
	}
	if err == nil {
		r.audit()
	}
	return trouble
}

// twist returns the context of a collective call, and the errors that its twist allows.
func (r *rank) twist(op Op) (context.Context, context.CancelFunc, []error) {
	ctx, cancel := r.context(op.Unbounded)
	switch op.Twist {
	case Refuses, Omits:
		return ctx, cancel, []error{fault.ErrInvalid}
	case Cancels:
		// The others may be late by more than the grace, if their gets have stalled.
		if r.impatient = true; op.Rank == r.id {
			ctx, cancel = r.p.WithTimeout(0)
		}
		return ctx, cancel, []error{context.DeadlineExceeded}
	case GivesUp:
		if r.impatient = true; op.Rank == r.id {
			ctx, cancel = r.p.WithTimeout(time.Millisecond)
		} else {
			r.p.Sleep(3 * time.Second)
		}
		return ctx, cancel, []error{context.DeadlineExceeded}
	}
	return ctx, cancel, nil
}

func (r *rank) scrubbed(report replica.ScrubReport) {
	at := r.point()
	at.same(r, "the report", report)
	if report.Mended+report.Corrupt > 0 && !r.rotten {
		r.failf("reports %+v of sound copies", report)
	}
	if report.Corrupt > 0 && !slices.ContainsFunc(r.kept(), func(v *version) bool { return v.endangered(unreadable) }) {
		r.failf("reports %+v, though every block has a good copy", report)
	}
	once(at, func() bool {
		r.Counts[Mended] += int(min(report.Mended, 1))
		return true
	})
}

// diskErrors lists what may go wrong with a spill. A dead or dismissed rank
// writes no part, and one with a corrupt copy refuses to.
func (r *rank) diskErrors() []error {
	if r.troubled || r.rotten {
		return []error{fault.ErrDisk}
	}
	return nil
}

func (r *rank) spill(ctx context.Context, store int, allowed []error) (trouble bool, err error) {
	model, v := r.stores[store], r.newestVersion(store)
	switch {
	case model.config.SpillDir == "":
		allowed = append(allowed, fault.ErrInvalid)
	case v == nil:
		allowed = append(allowed, fault.ErrNoVersion)
	case !slices.Contains(model.spills, v):
		model.spills = append(model.spills, v)
	}
	err = r.handles[store].Spill(ctx)
	allowed = append(allowed, r.diskErrors()...)
	if err != nil && v != nil && v.endangered(unreadable) {
		allowed = append(allowed, err)
	}
	trouble = r.outcome(err, allowed...)
	once(r.point(), func() bool {
		if r.troubled { // Spill passes over one that a death has spoiled
			model.spilling = nil
		}
		if model.flushed(err); err == nil {
			model.spilling = v
		}
		return true
	})
	return trouble, err
}

func (r *rank) stall(op Op) (trouble bool) {
	at := r.point()
	once(at, func() bool {
		r.ranks[op.Rank].slow = true
		return true
	})
	if op.Rank == r.id {
		r.p.Compute(10 * getLimit)
		r.slow = false
		return false
	}
	return r.loadAll(false, true)
}

// crash waits a while for the others, who may have gone to recover instead.
func (r *rank) crash() {
	at := r.point()
	if at.arrived++; at.arrived < len(r.team.workers) {
		r.p.Sleep(time.Second)
	}
	r.cluster.KillJob()
	r.p.Die()
}

// die kills a rank at a moment when no other needs it.
func (r *rank) die(victim fabric.WorldRank) {
	if !r.ReportsDeaths {
		r.rendezvous()
		for !r.sparesAsleep() {
			r.p.Sleep(time.Millisecond)
		}
	}
	if r.ReportsDeaths && victim != r.id && slices.Contains(r.team.workers, victim) {
		return
	}
	r.kill(r.ranks[victim], false)
	if victim == r.id {
		r.p.Die()
	}
}

func (r *rank) dismiss(op Op) (trouble bool) {
	victim := op.Rank
	// A spare is not told that it is lost unless MPI can tell it, and a job needs a worker.
	if len(r.team.workers) == 1 || !slices.Contains(r.team.workers, victim) && (!r.ReportsDeaths || !slices.Contains(r.team.spares, victim)) {
		return r.confer(false, false)
	}
	r.troubled, r.ranks[victim].dismissed = true, true
	r.misnamed = r.misnamed || op.Twist == Misnames
	r.misnaming = op.Twist == Misnames
	r.working, trouble = r.recover(victim)
	return trouble
}

// corrupt harms this rank's copies of the newest version, if they have checksums
// and so have those of every sibling.
func (r *rank) corrupt(op Op) {
	v := r.newestVersion(op.Store)
	if op.Rank != r.id || v == nil || slices.ContainsFunc(r.stores, func(s *storeModel) bool { return s.config.NoChecksums }) {
		return
	}
	const telling = 16 // bytes that occur only once in the data
	for _, memory := range r.p.Resident() {
		var starts []int
		for _, run := range v.runs() {
			if data := v.bytes(run); len(data) >= telling {
				if at := bytes.Index(memory, data[:telling]); at >= 0 {
					starts = append(starts, at)
				}
			}
		}
		slices.Sort(starts)
		switch {
		case op.Kind == Misplace && len(starts) > 1:
			i := r.random.IntN(len(starts) - 1)
			copy(memory[starts[i+1]:], memory[starts[i]:starts[i+1]])
		case op.Kind == Rot && len(starts) > 0:
			memory[starts[r.random.IntN(len(starts))]+r.random.IntN(telling)] ^= 1 << r.random.IntN(8)
			memory[r.random.IntN(len(memory))] ^= 1
		default:
			continue
		}
		r.tainted, r.rotten = true, true
		r.rottenNodes[r.Nodes[r.id]] = true
	}
}

func isLoss(err error) (*replica.LostError, bool) { return errors.AsType[*replica.LostError](err) }
