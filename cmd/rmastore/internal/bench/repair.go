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
		err := r.measureLoss(theStore, r.config(), victim)
		if err == nil && r.comparesCopies() {
			err = r.measureLoss(Copies, r.copiesConfig(), victim)
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// measureLoss is one repeat, at whose end the victim meets the others again.
func (r *run) measureLoss(method Method, config engine.Config, victim int) error {
	err := r.loseAndRepair(method, config, victim)
	if _, own := errors.AsType[*rma.Error](err); own {
		return err
	}
	return errors.Join(waitForAll(r.comm, r.me == victim), agree(r.comm, err))
}

func (r *run) loseAndRepair(method Method, config engine.Config, victim int) error {
	doomed, err := r.comm.Dup() // the recovery revokes it
	if err != nil {
		return err
	}
	store, err := engine.Open(doomed, config)
	if err != nil {
		return err
	}
	var held []engine.Range
	if err = r.submit(store); err == nil && r.hasParity() {
		held, err = r.heldBy(store, r.comm.WorldRank(victim))
	}
	if err := errors.Join(err, bare.Barrier(r.comm)); err != nil {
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
	r.record(method, Recover, ms)
	if r.hasParity() {
		if err := r.measureDead(method, store, change, held); err != nil {
			return err
		}
	}
	if err := r.repair(method, store, change.Comm, victim); err != nil {
		return err
	}
	return store.Close()
}

func (r *run) repair(method Method, store *engine.Store, survivors *rma.Comm, victim int) error {
	ms, err := timeOn(survivors, func() error { return store.Repair(untimed) }, nil)
	if err != nil {
		return err
	}
	r.record(method, Repair, ms)
	bytes := store.Stats().RepairedBytes
	if err := r.account(survivors, method, Repair, 1, traffic{all: bytes, remote: bytes}); err != nil {
		return err
	}
	// A rank reads its own copies first, so this checks the new ones that it has of these blocks.
	lost := []engine.Range{r.dataOf(victim)}
	_, err = timeOn(survivors, func() error { return r.load(store, lost, 1) }, func() error { return r.consumeRanges(lost) })
	return err
}
