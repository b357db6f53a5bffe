package rma

// #include "contact.h"
import "C"

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"github.com/rmastore/rmastore/internal/base/fault"
)

const eagerVariable = "RMASTORE_EAGER_RANKS"

// maxEagerRanks is the largest window in which every rank meets every other as
// it is made.
var maxEagerRanks = 256

func readEagerLimit() error {
	text := os.Getenv(eagerVariable)
	if text == "" {
		return nil
	}
	ranks, err := strconv.Atoi(text)
	if err != nil || ranks < 0 {
		return fmt.Errorf("%s is %q, which is no number of ranks", eagerVariable, text)
	}
	maxEagerRanks = ranks
	return nil
}

// contacts is the state of a window whose ranks meet when one first reads from
// another, in a component of Open MPI that blocks for that.
type contacts struct {
	c    *C.rma_contact
	met  []bool
	with int // the rank of the unfinished contact, or nobody

	// osc rdma looks a rank up at the first ranks of two nodes, its relays. Without
	// it, or on one node, these are nil.
	firsts []int   // by node
	node   []int32 // by rank
}

const nobody = -1

// putOffContacts reports whether ranks are to meet only as they need each other.
func (w *Window) putOffContacts(host func(rank int) uint64) bool {
	size := len(w.peers)
	if size <= maxEagerRanks || !w.w.lazy_peers {
		return size > maxEagerRanks
	}
	k := &contacts{met: make([]bool, size), with: nobody}
	for rank, p := range w.peers {
		k.met[rank] = p.bytes == 0 || p.sameNode && bool(w.w.rdma)
	}
	if !slices.Contains(k.met, false) {
		return true
	}
	if w.w.rdma {
		nodes := map[uint64]int32{}
		k.node = make([]int32, size)
		for rank := range k.node {
			node, known := nodes[host(rank)]
			if !known {
				node = int32(len(k.firsts))
				nodes[host(rank)], k.firsts = node, append(k.firsts, rank)
			}
			k.node[rank] = node
		}
	}
	if k.c = C.rma_contact_new(); k.c != nil {
		w.contacts = k
	}
	return k.c != nil
}

// cutOff reports whether a relay of rank is among the dead.
func (k *contacts) cutOff(rank int, dead []int) bool {
	if k.node == nil {
		return false
	}
	perNode := (len(k.node) + len(k.firsts) - 1) / len(k.firsts)
	return among(dead, k.firsts[rank/perNode]) || among(dead, k.firsts[k.node[rank]])
}

func (k *contacts) obstructed() bool { return k.with != nobody && bool(C.rma_contact_obstructs(k.c)) }

// free leaves a contact that was given up to MPI.
func (k *contacts) free(gaveUp bool) {
	if k != nil && !gaveUp {
		C.rma_contact_free(k.c)
	}
}

// meet makes sure that no access of the list will block for first contact.
func (w *Window) meet(ctx context.Context, watched bool) error {
	k := w.contacts
	if k == nil {
		return nil
	}
	var limit time.Duration
	if watched {
		limit = w.limit
	}
	for _, a := range w.list {
		if rank := int(a.rank); !k.met[rank] || bool(w.w.pt2pt) && k.obstructed() {
			if err := w.contact(ctx, rank, limit); err != nil {
				w.w.gave_up = w.w.gave_up || k.with != nobody
				return err
			}
		}
	}
	return nil
}

// contact meets rank, after finishing any earlier contact that is in the way.
func (w *Window) contact(ctx context.Context, rank int, limit time.Duration) error {
	k, since := w.contacts, time.Now()
	fail := func(cause error) error { return &Error{Call: "MPI_Rget", Rank: rank, cause: cause} }
	// A contact that a death strands bars all others, so first hear of any.
	if err := Progress(); err != nil {
		return err
	}
	for {
		if k.with != nobody && k.with != rank && !k.obstructed() {
			k.met[k.with], k.with, w.w.gave_up = true, nobody, true
		}
		if k.met[rank] && k.with == nobody {
			return nil
		}
		dead, _, err := w.comm.knownDead()
		switch {
		case err != nil:
			return err
		case among(dead, rank):
			damaged.Store(true)
			return fail(ErrRankFailed)
		case k.obstructed() && k.cutOff(k.with, dead), k.with != rank && k.cutOff(rank, dead):
			damaged.Store(true)
			return fail(fault.ErrCutOff)
		case k.with == nobody:
			k.with = rank
			C.rma_contact_begin(k.c, w.w, C.int(rank))
		}
		switch state := C.rma_contact_advance(k.c, pollBudget); {
		case refused(state):
			return failure(state)
		case state.code != C.RMA_PENDING:
			ended := k.with
			if k.met[ended], k.with = state.code == 0, nobody; ended == rank {
				return check(state)
			}
		case ctx.Err() != nil:
			return ctx.Err()
		case limit > 0 && time.Since(since) >= limit:
			return fail(ErrStalled)
		}
	}
}
