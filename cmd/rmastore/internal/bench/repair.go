package bench

import (
	"errors"
	"time"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/bench/bare"
	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

// measureRepair declares a rank lost, and times the recovery and the rebuilding
// of its copies. The rank lives on, so this works on every MPI and can be repeated.
func (r *run) measureRepair() error {
	if !r.wants(partRepair) {
		return nil
	}
	if r.replicas() == 1 || r.replicas() == r.Ranks {
		r.note("Repair was not measured: it needs at least 2 replicas, and more ranks than replicas.")
		return nil
	}
	for repeat := range r.slowRepeats() {
		// A lost rank keeps its memory, so each repeat loses another. Never rank 0, which reports.
		victim := 1 + repeat%(r.Ranks-1)
		err := r.loseAndRepair(victim)
		if _, own := errors.AsType[*rma.Error](err); own {
			return err
		}
		if err := errors.Join(waitForAll(r.comm, r.me == victim), agree(r.comm, err)); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) loseAndRepair(victim int) error {
	doomed, err := r.comm.Dup() // the recovery revokes it
	if err != nil {
		return err
	}
	store, err := engine.Open(doomed, r.config())
	if err != nil {
		return err
	}
	if err := errors.Join(r.submit(store), bare.Barrier(r.comm)); err != nil {
		return err
	}
	start := time.Now()
	change, err := store.Recover(untimed, r.comm.WorldRank(victim))
	took := time.Since(start)
	if r.me == victim && errors.Is(err, engine.ErrReleased) {
		return store.Close()
	} else if err != nil {
		return err
	}
	ms, err := bare.Maximum(change.Comm, milliseconds(took))
	if err != nil {
		return err
	}
	r.record(theStore, Recover, ms)
	if err := r.repair(store, change.Comm, victim); err != nil {
		return err
	}
	return store.Close()
}

func (r *run) repair(store *engine.Store, survivors *rma.Comm, victim int) error {
	ms, err := timeOn(survivors, func() error { return store.Repair(untimed) }, nil)
	if err != nil {
		return err
	}
	r.record(theStore, Repair, ms)
	bytes := store.Stats().RepairedBytes
	if err := r.account(survivors, Repair, 1, bytes, bytes); err != nil {
		return err
	}
	// A rank reads its own copies first, so this checks the new ones that it has of these blocks.
	lost := []engine.Range{r.dataOf(victim)}
	_, err = timeOn(survivors, func() error { return r.load(store, lost, 1) }, func() error { return r.consumeRanges(lost) })
	return err
}
