package rma

// #include "comm.h"
import "C"

import (
	"cmp"
	"context"
	"slices"
	"sort"
	"sync"
)

// Open MPI translates a rank by searching a whole group, so asking it for the
// members of a communicator would take the square of their number. They follow
// instead from how the communicator was made.

// adopted finishes the private copy of one of the host program's communicators.
func adopted(result C.rma_result, out *C.rma_comm) (*Comm, error) {
	if err := check(result); err != nil {
		return nil, err
	}
	c := &Comm{c: *out, members: make([]WorldRank, out.size)}
	if out.whole_world {
		for rank := range c.members {
			c.members[rank] = WorldRank(rank)
		}
		return c, nil
	}
	all, err := Allgather(context.Background(), c, []C.int{out.world_rank})
	if info.ULFM { // a death may have failed that on some ranks only
		var mine uint16
		if err == nil {
			mine = 1
		}
		if agreed, failure := c.Agree(context.Background(), mine); agreed == 0 {
			err = cmp.Or(err, failure, errRevoked)
		}
	}
	if err != nil {
		return nil, err
	}
	for rank := range all {
		c.members[rank] = WorldRank(all[rank][0])
	}
	return c, nil
}

// copied returns out, which has the ranks of c.
func (c *Comm) copied(out C.rma_comm) *Comm {
	dup := &Comm{c: out, members: c.members}
	if dead, heard, err := c.knownDead(); err == nil && len(dead) == 0 {
		dup.deaths.heard = heard
	}
	return dup
}

// part returns out, which has the given ranks of c.
func (c *Comm) part(out C.rma_comm, ranks []int) *Comm {
	part := &Comm{c: out, members: make([]WorldRank, len(ranks))}
	dead, heard, err := c.knownDead()
	whole := err == nil
	for i, rank := range ranks {
		part.members[i], whole = c.members[rank], whole && !among(dead, rank)
	}
	if whole {
		part.deaths.heard = heard
	}
	return part
}

// A choice is a rank's arguments to Split.
type choice struct{ color, key int32 }

// chosen lists the ranks that gave a color, as MPI_Comm_split orders them.
func chosen(choices [][]choice, color int32) (ranks []int) {
	for rank, c := range choices {
		if c[0].color == color {
			ranks = append(ranks, rank)
		}
	}
	slices.SortStableFunc(ranks, func(a, b int) int { return cmp.Compare(choices[a][0].key, choices[b][0].key) })
	return ranks
}

// survivors lists the ranks of c that are in shrunk. They keep their order, so
// one bisection finds each gap.
func (c *Comm) survivors(shrunk C.rma_comm) (ranks []int, err error) {
	size := int(shrunk.size)
	ranks = make([]int, 0, size)
	for gone := 0; len(ranks) < size && err == nil; gone++ {
		next := len(ranks)
		run := sort.Search(size-next, func(i int) bool {
			var same C.bool
			err = cmp.Or(err, check(C.rma_same_process(shrunk.handle, C.int(next+i), c.c.handle, C.int(next+i+gone), &same)))
			return !bool(same)
		})
		for i := range run {
			ranks = append(ranks, next+i+gone)
		}
	}
	return ranks, err
}

// deaths is what this process has heard of the ranks of one communicator.
type deaths struct {
	sync.Mutex
	heard C.int
	dead  []C.bool // by rank
	ranks []int    // the same in order; replaced, never changed
}

// knownDead takes constant time unless a process has died since the last call.
func (c *Comm) knownDead() (ranks []int, heard C.int, err error) {
	d := &c.deaths
	d.Lock()
	defer d.Unlock()
	if !info.ULFM {
		return nil, 0, check(C.rma_failed(c.c.handle, nil, &heard))
	}
	if d.dead == nil {
		d.dead = make([]C.bool, c.Size())
	}
	heard = d.heard
	if err := check(C.rma_failed(c.c.handle, &d.dead[0], &heard)); err != nil {
		return nil, 0, err
	}
	if heard != d.heard {
		d.heard, d.ranks = heard, nil
		for rank, dead := range d.dead {
			if dead {
				d.ranks = append(d.ranks, rank)
			}
		}
	}
	return d.ranks, heard, nil
}

// Failed lists the ranks of c whose death this process has heard of. Without
// ULFM there are none. It does not communicate.
func (c *Comm) Failed() ([]int, error) {
	if c.freed {
		return nil, ErrClosed
	}
	dead, _, err := c.knownDead()
	if len(dead) > 0 {
		damaged.Store(true)
	}
	return slices.Clone(dead), err
}

func among(sorted []int, rank int) bool {
	_, found := slices.BinarySearch(sorted, rank)
	return found
}
