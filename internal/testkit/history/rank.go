package history

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/fabric/sim"
	"github.com/rmastore/rmastore/internal/protocol"
)

// The calls that a step can be in, besides those of an [OpKind].
const (
	phaseOpen    = "Open"
	phaseWait    = "Wait" // for a submit that Start has begun
	phaseRecover = "Recover"
	phaseAwait   = "Await"
	phaseClose   = "Close"
)

const (
	// getLimit is every store's Timeout.
	getLimit = 50 * time.Millisecond
	// deadline is that of a call's context: only a wait in vain reaches it.
	deadline = time.Minute
)

// A rank is the program on one process.
type rank struct {
	*job
	id     fabric.WorldRank
	p      *sim.Process
	random *rand.Rand

	handles []*protocol.Store
	comm    fabric.Comm
	team    *team
	passed  int // points, since the team was formed
	line    int // of the script, which it does next

	attempt *version // the submit that it is in
	pending *pending
	cancel  func() // ends the context of the collective call that it is in

	phase, call string // that it is in: the store's, and the fabric's
	entered     time.Duration
	wipes       int // of its node, before it started

	had []*version // the newest of each store, at its last audit

	working, killed, misnaming, starving, slow, tainted, dismissed, givingUp, closing, lost, finished bool
}

// host notes which submit each random number belongs to.
type host struct {
	*sim.Process
	r *rank
}

func (h host) Random() uint64 {
	n := h.Process.Random()
	if h.r.attempt != nil {
		h.r.attempts[n] = h.r.attempt
	}
	return n
}

func (r *rank) failf(format string, args ...any) {
	r.cluster.Fail(fmt.Errorf("rank %d, in %s, having begun %d lines: %s", r.id, r.phase, r.line, fmt.Sprintf(format, args...)))
	r.p.Die()
}

func (r *rank) enter(phase string) {
	if r.phase, r.entered = phase, r.cluster.Now(); r.Log != nil {
		r.p.Logf("== %s", phase)
	}
}

func (r *rank) store() *protocol.Store { return r.handles[0] }

func (r *rank) context(unbounded bool) (context.Context, context.CancelFunc) {
	if unbounded {
		return context.Background(), func() {}
	}
	return r.p.WithTimeout(deadline)
}

func (r *rank) main(p *sim.Process, world fabric.Comm) {
	r.p, r.random = p, rand.New(rand.NewPCG(r.Seed, uint64(r.number)<<32|uint64(r.id)))
	r.open(world)
	r.had, r.working = make([]*version, len(r.stores)), !r.store().Spare()
	trouble := false
	if !r.working && (!r.Resigns || int(r.id) != len(r.ranks)-1) {
		r.working, trouble = r.await()
	}
	for r.working && (trouble || r.line < len(r.Script)) {
		if trouble {
			r.working, trouble = r.recover()
			continue
		}
		op := r.Script[r.line]
		r.reached = max(r.reached, r.line)
		r.line++
		trouble = r.do(op)
	}
	if r.working {
		r.reached = max(r.reached, len(r.Script))
	}
	r.close()
	r.finished = r.working
	r.departure()
}

func (r *rank) open(comm fabric.Comm) {
	r.enter(phaseOpen)
	for r.passed = 0; len(r.handles) == 0; {
		config := r.stores[0].config
		config.Spares, config.Timeout = min(r.Spares, comm.Size()-1), getLimit
		workers := comm.Size() - config.Spares
		config = r.fit(config, workers)
		store, err := protocol.Open(host{r.p, r}, comm, config)
		// A store is known by its ranks, and by how many were opened on them before.
		r.comm = comm
		if err != nil && r.stores[0].config.Resident == "" {
			r.renamed, r.strays = true, true
		}
		r.outcome(err)
		switch {
		case err == nil:
			r.handles = append(r.handles, store)
			r.opened(comm, workers)
		case errors.Is(err, fault.ErrRankFailed):
			comm.Revoke()
			if comm, err = comm.Shrink(); err != nil {
				r.failf("%v", err)
			}
			r.passed = 0
		}
	}
}

// fit leaves a named store to cope with too few workers by itself.
func (r *rank) fit(config protocol.Config, workers int) protocol.Config {
	if r.stores[0].config.Resident != "" {
		return config
	}
	return fit(config, workers)
}

func (r *rank) opened(all fabric.Comm, workers int) {
	for _, s := range r.stores[1:] {
		sibling, err := r.store().Sibling(r.fit(s.config, workers))
		if err != nil {
			r.failf("%v", err)
		}
		r.handles = append(r.handles, sibling)
	}
	if r.newest == nil {
		ids := members(all)
		r.newest = &team{workers: ids[:workers], spares: ids[workers:]}
		for _, other := range r.ranks {
			other.lost = !slices.Contains(ids, other.id)
		}
		r.first = r.newest
		r.survey()
		r.departure()
	}
	r.team = r.first
	if r.comm = r.store().Comm(); r.store().Spare() != slices.Contains(r.team.spares, r.id) || r.store().Spare() != (r.comm == nil) {
		r.failf("Spare is %t", r.store().Spare())
	}
	r.passed = 1 << 20 // without spares, this is still the communicator of Open's own points
}

// outcome checks a collective call's error: that it has a cause, and that all
// ranks have the same. It reports whether the program must recover.
func (r *rank) outcome(err error, allowed ...error) bool {
	if r.Log != nil {
		r.p.Logf("== %s: %v", r.phase, err)
	}
	if r.interrupted(err) {
		r.giveUp(err)
	}
	at := r.point()
	at.same(r, "success", err == nil)
	at.same(r, "whether a rank has failed", errors.Is(err, fault.ErrRankFailed))
	switch {
	case err == nil:
		return false
	case errors.Is(err, fault.ErrRankFailed) && r.troubled:
		return true
	}
	at.same(r, "error", err.Error())
	if r.cancelled {
		allowed = append(allowed, context.Canceled)
	}
	if r.starved {
		allowed = append(allowed, fault.ErrNoMemory)
	}
	if slices.ContainsFunc(allowed, func(kind error) bool { return errors.Is(err, kind) }) {
		return false
	}
	if !r.unanswered(err) {
		r.failf("%v", err)
	}
	return true
}

// unanswered reports whether err is that of a get which a death explains.
func (r *rank) unanswered(err error) bool {
	return r.troubled && (r.Fragile || !r.ReportsDeaths) && (errors.Is(err, fault.ErrStalled) || strings.Contains(err.Error(), "the transport has failed"))
}

// interrupted reports whether a call that ended with err has left the rank out of step.
func (r *rank) interrupted(err error) bool {
	if !errors.Is(err, context.DeadlineExceeded) && !errors.Is(err, context.Canceled) {
		return false
	}
	// A worker is refused this call at once, for one reason or the other.
	ctx, cancel := r.p.WithTimeout(0)
	defer cancel()
	_, err = r.store().Await(ctx)
	return errors.Is(err, fault.ErrInterrupted)
}

// giveUp ends a rank that is out of step. Until then it can still load.
func (r *rank) giveUp(err error) {
	if !r.surprised && !r.impatient {
		r.failf("hangs until its deadline: %v", err)
	}
	r.surprised = !r.ReportsDeaths
	r.troubled, r.givingUp = true, true
	r.loadAll(false, true)
	r.enter(phaseClose)
	if err := r.store().Close(); err != nil && !errors.Is(err, fault.ErrDisk) {
		r.failf("%v", err)
	}
	r.kill(r, true)
	r.p.Die()
}

// recover reports whether the rank is still a worker, and whether it must recover again.
func (r *rank) recover(dismissed ...fabric.WorldRank) (working, trouble bool) {
	lost := dismissed
	if !r.ReportsDeaths {
		lost = slices.Concat(r.rendezvous(), dismissed)
	}
	for store, s := range r.stores {
		// The survivors may yet give up a version that only the dead saw commit.
		if v := r.newestVersion(store); !r.ReportsDeaths && s.returned != nil && s.returned.job == r.job && s.returned != v {
			s.returned = v
		}
	}
	var dead []fabric.WorldRank
	for _, other := range r.ranks {
		if r.process(other.id).Dead() && r.ReportsDeaths {
			dead = append(dead, other.id)
		}
	}
	for {
		r.enter(phaseRecover)
		ctx, cancel := r.context(r.ReportsDeaths && r.Seed%2 == 0)
		before := r.newestNumber()
		named := lost
		if r.misnaming {
			named, r.misnaming = append(slices.Clip(lost), fabric.WorldRank(len(r.ranks))), false
		}
		change, err := r.store().Recover(ctx, named...)
		cancel()
		r.p.Logf("== Recover: lost %v, promoted %v, %v", change.Lost, change.Promoted, err)
		switch {
		case err == nil:
			if !r.ReportsDeaths && r.newestNumber() > before {
				r.Counts[Resolutions]++
			}
			return true, r.resume(change, slices.Concat(lost, dead))
		case errors.Is(err, fault.ErrReleased) && r.dismissed:
			return false, false
		case errors.Is(err, fault.ErrRankFailed) && r.noWorkerStays():
			return false, false
		case r.interrupted(err):
			r.giveUp(err)
		case errors.Is(err, fault.ErrStalled) && r.ReportsDeaths && len(lost) > 0 && r.keptWaiting():
			r.impatient = true
			r.giveUp(err)
		case errors.Is(err, fault.ErrNoMemory) && r.starved, errors.Is(err, fault.ErrInvalid) && r.misnamed:
		default:
			r.failf("%v", err)
		}
	}
}

// keptWaiting reports whether a recovery may have taken so long that a dismissed
// rank counts as frozen.
func (r *rank) keptWaiting() bool {
	return slices.ContainsFunc(r.ranks, func(other *rank) bool {
		late := other.working && other.phase != phaseRecover && other.phase != phaseClose || other.entered > r.entered+getLimit/10
		return late || r.process(other.id).Dead()
	})
}

func (r *rank) newestNumber() (sum uint64) {
	for _, s := range r.handles {
		if versions := s.Versions(); len(versions) > 0 {
			sum += versions[len(versions)-1].Number
		}
	}
	return sum
}

func (r *rank) noWorkerStays() bool {
	return !slices.ContainsFunc(r.newest.workers, func(id fabric.WorldRank) bool {
		return !r.process(id).Dead() && !r.ranks[id].dismissed && !r.ranks[id].closing
	})
}

func (r *rank) await() (working, trouble bool) {
	r.enter(phaseAwait)
	for {
		change, err := r.store().Await(context.Background())
		r.p.Logf("== Await: lost %v, promoted %v, %v", change.Lost, change.Promoted, err)
		switch {
		case err == nil:
			return true, r.resume(change, nil)
		case errors.Is(err, fault.ErrReleased) && (r.dismissed || r.noWorkerStays()):
			return false, false
		case errors.Is(err, fault.ErrRankFailed) && r.troubled && r.noWorkerStays():
			return false, false
		case errors.Is(err, fault.ErrNoMemory) && r.starved:
		default:
			r.failf("%v", err)
		}
	}
}

// resume is what follows a recovery, on survivors and promoted spares alike.
func (r *rank) resume(change protocol.Change, gone []fabric.WorldRank) (trouble bool) {
	r.join(change, gone)
	// Spares know of no pending submit, and must pass the same points.
	if at := r.point(); r.pending != nil {
		_, err := r.finishPending(context.Background())
		at.same(r, "the pending submit's success", err == nil)
		r.pending = nil
	}
	r.audit()
	for i, s := range r.handles {
		if share := change.ShareOf(s); len(share) > 0 {
			if !covers(s.Owned(), share) {
				r.failf("its share is %v, but it owns %v", share, s.Owned())
			}
			trouble = r.load(i, 0, share, false) || trouble
		}
	}
	if r.Repairs && (!trouble || !r.ReportsDeaths) {
		return r.do(Op{Kind: Repair})
	}
	return r.confer(trouble, false)
}

func (r *rank) close() {
	r.enter(phaseClose)
	r.closing = true
	for _, s := range r.stores {
		if r.working {
			s.returned = nil
		}
	}
	err := r.store().Close()
	r.p.Logf("== Close: %v", err)
	switch {
	case err == nil:
	case errors.Is(err, fault.ErrDisk) && r.rotten:
	case errors.Is(err, fault.ErrRankFailed) && r.troubled && r.noWorkerStays() && (r.team == r.first && r.comm == nil):
	default:
		r.failf("%v", err)
	}
	if left := r.p.Resident(); len(left) > 0 && !r.troubled && !r.starved && !r.impatient {
		r.failf("%d runs of pages are left", len(left))
	}
}
