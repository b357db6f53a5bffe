package drill

import (
	"context"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/rma"
)

// One rank leaving a collective does not mean that the others have, and without
// ULFM those still inside would wait for a dead rank for ever. So every worker
// tells the conductor that it is out, and only then are the victims told to die.

const (
	tagReady = iota
	tagFate
)

// What a fate message says.
const (
	fateLive = iota
	fateDie
)

const (
	// exitPatience bounds the wait for a killed process to leave the process table.
	exitPatience = 10 * time.Second
	exitPoll     = 100 * time.Microsecond
	sparePoll    = time.Millisecond
)

// CheckSurvival returns an error if this job is known to end with any of its ranks.
func CheckSurvival() error {
	library := rma.Library()
	_, underMpirun := os.LookupEnv("OMPI_COMM_WORLD_SIZE")
	recovers := os.Getenv("OMPI_MCA_orte_enable_recovery")
	switch {
	case library.ULFM:
		return nil
	case !strings.HasPrefix(library.Version, "Open MPI"):
		return CannotSurvive(library.Version)
	case !strings.HasPrefix(library.Version, "Open MPI v4"):
		return errors.New("this job would end with its first death: give mpirun --with-ft ulfm, or let drill start the ranks")
	case underMpirun && slices.Contains([]string{"", "0", "false"}, recovers):
		return errors.New("this job would end with its first death: give mpirun --enable-recovery, or let drill start the ranks")
	}
	return nil
}

// CannotSurvive is the error for a plan that goes on in place on the named MPI, whose jobs
// end with any of their ranks.
func CannotSurvive(mpi string) error {
	return fmt.Errorf("%s ends the whole job when a rank is killed: let drill start the ranks and choose how to go on, or use rmastore run --restarts", mpi)
}

// kill has the victims die, once that is safe. It returns on the survivors, and
// tells the conductor when the order went out.
func (r *rank) kill(ctx context.Context, victims []int) (ordered time.Time, err error) {
	comm := r.store.Comm()
	if r.me != r.conductor() {
		conductor := 0
		for int(comm.WorldRank(conductor)) != r.conductor() {
			conductor++
		}
		messages := []rma.Message{{Data: []byte{0}, Peer: conductor, Send: true}}
		if err := exchange(ctx, comm, tagReady, messages); err != nil && !errors.Is(err, rma.ErrRankFailed) {
			return ordered, err
		}
		if slices.Contains(victims, r.me) {
			// Another victim's death may revoke comm before the order arrives.
			_ = exchange(ctx, comm, tagFate, []rma.Message{{Data: []byte{0}, Peer: conductor}})
			die()
		}
		return ordered, nil
	}

	var ready, orders []rma.Message
	for peer := range comm.Size() {
		if peer != comm.Rank() {
			ready = append(ready, rma.Message{Data: []byte{0}, Peer: peer})
		}
		if slices.Contains(victims, int(comm.WorldRank(peer))) {
			orders = append(orders, rma.Message{Data: []byte{fateDie}, Peer: peer, Send: true})
		}
	}
	if err := exchange(ctx, comm, tagReady, ready); err != nil {
		return ordered, err
	}
	ordered = time.Now()
	if err := r.tellSpares(ctx, victims, fateDie); err != nil {
		return ordered, err
	}
	if err := exchange(ctx, comm, tagFate, orders); err != nil && !errors.Is(err, rma.ErrRankFailed) {
		return ordered, err
	}
	return ordered, nil
}

// tellSpares sends their fate to the spares among victims.
func (r *rank) tellSpares(ctx context.Context, victims []int, fate byte) error {
	var orders []rma.Message
	for _, victim := range victims {
		if victim >= r.Ranks {
			orders = append(orders, rma.Message{Data: []byte{fate}, Peer: victim, Send: true})
		}
	}
	if orders == nil {
		return nil
	}
	if err := exchange(ctx, r.world, tagFate, orders); !errors.Is(err, rma.ErrRankFailed) {
		return err
	}
	return nil
}

// reprieveSpares lets the spares that were to die wait for the store to close.
func (r *rank) reprieveSpares(ctx context.Context) error {
	if r.me != r.conductor() || ctx.Err() != nil {
		return nil
	}
	return r.tellSpares(ctx, r.Kill, fateLive)
}

// awaitFate sleeps on a spare that is to die, and returns only if it is reprieved.
func (r *rank) awaitFate(ctx context.Context) error {
	fate := []byte{fateLive}
	receipt, err := r.world.StartExchange(tagFate, []rma.Message{{Data: fate, Peer: r.conductor()}})
	for done := false; err == nil && !done; time.Sleep(sparePoll) {
		if done, err = receipt.Test(); done && fate[0] == fateDie {
			die()
		}
		err = errors.Join(err, ctx.Err())
	}
	return err
}

func exchange(ctx context.Context, comm *rma.Comm, tag int, messages []rma.Message) error {
	e, err := comm.StartExchange(tag, messages)
	if err != nil {
		return err
	}
	return e.Wait(ctx)
}

func die() {
	for {
		_ = syscall.Kill(os.Getpid(), syscall.SIGKILL) // a process may always signal itself
		time.Sleep(time.Second)
	}
}

// notice returns once this rank knows of a death, with the ranks to declare lost.
func (r *rank) notice(ctx context.Context, victims []int) (declared []rma.WorldRank, err error) {
	if rma.Library().ULFM {
		// As in a real program, a collective fails. No spare is in it, so the
		// death of spares alone is found by the recovery itself.
		if err := r.store.Comm().Barrier(ctx); !errors.Is(err, rma.ErrRankFailed) {
			return nil, err
		}
		return nil, nil
	}
	deadline := time.Now().Add(exitPatience)
	for _, victim := range victims {
		declared = append(declared, rma.WorldRank(victim))
		// No recovery can finish without the conductor, which sees to it that
		// the victims on its own node are really gone.
		p := r.peers[victim]
		for r.me == r.conductor() && p.Host == r.peers[r.me].Host && syscall.Kill(p.PID, 0) == nil && time.Now().Before(deadline) {
			time.Sleep(exitPoll)
		}
	}
	return declared, nil
}
