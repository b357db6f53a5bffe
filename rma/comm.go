package rma

// #include "comm.h"
import "C"

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"
)

// A WorldRank names a process for the whole job: its rank in MPI_COMM_WORLD.
// Its rank in a communicator, a plain int, changes as others die.
type WorldRank int

// Comm is a communicator. All ranks must make their collective calls on it in
// the same order.
//
// What [Comm.Dup], [Comm.Split] and [Comm.Subset] make from a communicator is
// revoked with it, and so is what is made from those. A recovery thus reaches
// ranks that wait on any of them. [Comm.Detach] ends that.
type Comm struct {
	c       C.rma_comm
	members []WorldRank // never changed, and so shared with duplicates
	deaths  deaths
	freed   bool
	revoked atomic.Bool

	parent   atomic.Pointer[Comm] // written under lineage
	derived  map[*Comm]bool       // under lineage
	farewell *farewell            // of the recovery that c stems from, if any
}

var (
	errRevoked = fmt.Errorf("the communicator is revoked: %w", ErrRankFailed)
	errNoULFM  = errors.New("this MPI does not detect deaths: that needs Open MPI 5, launched with --with-ft ulfm")
)

// Rank is this process's rank in c.
func (c *Comm) Rank() int { return int(c.c.rank) }

// Size is the number of ranks in c, dead ones included.
func (c *Comm) Size() int { return int(c.c.size) }

// WorldRank names the process that has the given rank in c.
func (c *Comm) WorldRank(rank int) WorldRank { return c.members[rank] }

// FortranHandle lets another binding use c, through MPI_Comm_f2c.
func (c *Comm) FortranHandle() int { return int(c.c.fortran) }

// Err reports why c cannot be used from here: the wrong goroutine, or a freed
// or revoked communicator. It does not communicate.
func (c *Comm) Err() error {
	if c.freed {
		return ErrClosed
	}
	c.inherit()
	var revoked C.int
	if err := check(C.rma_revoked(c.c.handle, &revoked)); err != nil {
		return err
	}
	if revoked != 0 || c.revoked.Load() {
		damaged.Store(true)
		return errRevoked
	}
	return nil
}

// usable is the part of Err that the call which follows would not find out.
func (c *Comm) usable() error {
	c.inherit()
	switch {
	case c.freed:
		return ErrClosed
	case c.revoked.Load():
		return errRevoked
	}
	return nil
}

// noticeLimit is how long the report of a death may trail its first symptom.
func noticeLimit() time.Duration {
	return time.Second + time.Duration(info.WorldSize)*200*time.Microsecond
}

// explain marks err as a death if that is its cause. Open MPI turns many
// deaths that it meets on the way into errors of no particular class.
func (c *Comm) explain(err error) error {
	failure, fromMPI := errors.AsType[*Error](err)
	if !info.ULFM || !fromMPI || failure.Class == 0 || errors.Is(err, ErrRankFailed) {
		return err
	}
	for start := time.Now(); time.Since(start) < noticeLimit() && Progress() == nil; {
		if failed, _ := c.Failed(); len(failed) > 0 || c.Err() != nil {
			failure.cause = fmt.Errorf("%w (%w)", ErrRankFailed, failure.cause)
			break
		}
	}
	return err
}

// spread revokes c if err is a death, so that ranks which did not notice it
// stop waiting for those that did.
func (c *Comm) spread(err error) error {
	if err = c.explain(err); errors.Is(err, ErrRankFailed) {
		_ = c.Revoke() // err is the more useful report
	}
	return err
}

// Dup returns a communicator of the same ranks whose traffic never meets c's.
// It is collective.
func (c *Comm) Dup() (*Comm, error) {
	if err := c.usable(); err != nil {
		return nil, err
	}
	var out C.rma_comm
	if err := check(C.rma_dup(c.c.handle, &out)); err != nil {
		return nil, c.spread(err)
	}
	return c.derive(c.copied(out)), nil
}

// Split returns a communicator of the ranks that give the same color, numbered
// in the order of their keys, or nil for a negative color. It is collective.
func (c *Comm) Split(color, key int32) (*Comm, error) {
	choices, err := Allgather(context.Background(), c, []choice{{color, key}})
	if err != nil {
		return nil, err
	}
	var out C.rma_comm
	if err := check(C.rma_split(c.c.handle, C.int(color), C.int(key), &out)); err != nil || color < 0 {
		return nil, c.spread(err)
	}
	return c.derive(c.part(out, chosen(choices, color))), nil
}

// subsetTag keeps Subset's traffic apart from exchanges, as Open MPI does not.
const subsetTag = MaxTag + 1

// Subset returns a communicator of the listed ranks, numbered in that order.
// Only they call it, with equal lists, so the others may be dead. Without ULFM
// it works on a revoked communicator too, and the result is then not revoked.
//
// Under ULFM it fails on all listed ranks if one of them has died, or has revoked
// c, before calling it. If that happens while all are in it, Open MPI 5.0 may
// never return: prefer [Comm.Shrink] and [Comm.Split].
func (c *Comm) Subset(ranks []int) (*Comm, error) {
	if c.freed {
		return nil, ErrClosed
	}
	list, seen := make([]C.int, len(ranks)), make([]bool, c.Size())
	for i, rank := range ranks {
		if rank < 0 || rank >= c.Size() || seen[rank] {
			return nil, fmt.Errorf("subset: rank %d is listed twice or is not one of the %d", rank, c.Size())
		}
		list[i], seen[rank] = C.int(rank), true
	}
	if !seen[c.Rank()] {
		return nil, fmt.Errorf("subset: the calling rank %d is not listed", c.Rank())
	}
	if info.ULFM {
		if err := c.rendezvous(ranks); err != nil {
			return nil, c.spread(err)
		}
	}
	var out C.rma_comm
	if err := check(C.rma_subset(c.c.handle, &list[0], C.int(len(list)), subsetTag, &out)); err != nil {
		return nil, c.spread(err)
	}
	subset := c.part(out, ranks)
	if info.ULFM {
		return c.derive(subset), nil
	}
	if err := subset.succeed(c); err != nil {
		return nil, err
	}
	return subset, nil
}

// rendezvous is a barrier of the listed ranks. Unlike MPI_Comm_create_group, it
// ends with a death or a revocation.
func (c *Comm) rendezvous(ranks []int) error {
	me, size := slices.Index(ranks, c.Rank()), len(ranks)
	for distance := 1; distance < size; distance *= 2 {
		if err := c.Err(); err != nil {
			return err
		}
		e, err := c.startExchange(subsetTag, []Message{{Peer: ranks[(me+distance)%size], Send: true}, {Peer: ranks[(me+size-distance)%size]}})
		if err == nil {
			err = e.Wait(context.Background())
		}
		if err != nil {
			return err
		}
	}
	return nil
}

// Revoke makes collectives on c, and on what was derived from it, fail with
// [ErrRankFailed] from now on. Under ULFM it does so on every rank, and
// interrupts calls in progress; otherwise on this rank alone. It is not
// collective, and leaves the job [Damaged].
func (c *Comm) Revoke() error {
	if c.freed {
		return ErrClosed
	}
	lineage.Lock()
	defer lineage.Unlock()
	return c.revokeTree()
}

// Shrink returns a communicator of c's living ranks, in the same order. It is
// collective over them, works on a revoked communicator, and needs ULFM.
func (c *Comm) Shrink() (*Comm, error) {
	if c.freed {
		return nil, ErrClosed
	}
	if !info.ULFM {
		return nil, errNoULFM
	}
	var out C.rma_comm
	if err := check(C.rma_shrink(c.c.handle, &out)); err != nil {
		return nil, err
	}
	if out.size < c.c.size {
		damaged.Store(true)
	}
	survivors, err := c.survivors(out)
	if err != nil {
		return nil, err
	}
	return c.part(out, survivors), nil
}

// Free releases c. Its windows must be freed first. A revoked communicator is
// only marked as freed, because MPI may hold unfinished requests on it.
func (c *Comm) Free() error {
	switch err := c.Err(); {
	case errors.Is(err, ErrRankFailed):
		_ = c.Revoke() // which passes another rank's revocation on to what c leaves behind
	case err != nil:
		return err
	default:
		c.bequeath()
		if err := check(C.rma_comm_free(c.c.handle)); err != nil {
			return err
		}
	}
	c.freed = true
	return nil
}
