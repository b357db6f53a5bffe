package engine

import (
	"cmp"
	"context"
	"errors"
	"math"
	"slices"
	"sync"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/offheap"
	"github.com/rmastore/rmastore/internal/base/ports"
	"github.com/rmastore/rmastore/rma"
)

// Open makes an empty store over the ranks of comm. It is collective.
//
// The program goes on using comm, or [Store.Comm] if there are spares. Recover
// revokes it and returns its successor.
func Open(comm *rma.Comm, config Config) (*Store, error) {
	if comm == nil {
		return nil, invalidf("the communicator is nil")
	}
	if err := comm.Err(); err != nil && !errors.Is(err, rma.ErrRankFailed) {
		return nil, err
	}
	// Until the group has communicators of its own, it meets and votes on comm.
	g := &group{me: comm.Rank(), user: comm, control: comm, opened: comm.Size() - config.Spares, timeout: cmp.Or(config.Timeout, defaultTimeout)}
	s := newState(0)
	s.configure(config)
	c := newCall(context.Background())
	if err := g.vote(c, g.introduce(c, s)); err != nil {
		g.dropArena()
		g.dropLoader()
		return nil, err
	}
	teams, err := g.form(comm)
	if err = g.vote(c, err); err == nil {
		err = g.openWindow(c, teams.all, config.ReserveBytes)
	}
	if err != nil {
		g.dropArena()
		g.dropLoader()
		return nil, err
	}
	g.user, g.control, g.all = teams.user, teams.control, teams.all
	g.stores, g.adopted = []*state{s}, 1
	return &Store{g: g, state: s}, nil
}

var nodeGbps = sync.OnceValue(func() (gbps float64) {
	found, _ := ports.List("/sys") // without them, all links count as equal
	for _, p := range found {
		if p.Active {
			gbps += p.Gbps
		}
	}
	return gbps
})

// The words of Open's meeting. Nodes may differ, but all must treat the window alike.
const (
	wordSpace = iota
	wordDomain
	wordNode
	wordGbps
	wordPins
	wordThreads
)

// introduce reserves the arena and tells every rank where the others run.
func (g *group) introduce(c call, s *state) error {
	config, library := s.config, rma.Library()
	var space uint64
	err := config.validate(g.opened)
	if err == nil {
		g.loader, err = newLoader()
	}
	if err == nil {
		g.arena, err = newArena(config.ReserveBytes)
	}
	if err == nil {
		space = uint64(len(g.arena.memory))
		err = g.arena.commit(0, config.ReserveBytes)
	}
	words := []uint64{
		wordSpace: space, wordDomain: xxh3.HashString(cmp.Or(config.Domain, library.Host)), wordNode: xxh3.HashString(library.Host),
		wordGbps: math.Float64bits(cmp.Or(config.LinkGbps, nodeGbps())),
		wordPins: wordOf(library.PinsMemory), wordThreads: wordOf(library.ThreadLevel == "multiple"),
	}
	all, err := g.meet(c, forOpen, s, err, words...)
	if err != nil {
		return err
	}
	g.space = space
	for id, w := range all {
		g.space, g.pins, g.threads = min(g.space, w[wordSpace]), g.pins || w[wordPins] != 0, g.threads || w[wordThreads] != 0
		g.processes = append(g.processes, process{
			world: g.control.WorldRank(id), domain: w[wordDomain], node: w[wordNode], gbps: math.Float64frombits(w[wordGbps]),
		})
		g.inAll = append(g.inAll, id)
	}
	g.workers, g.spares = slices.Clone(g.inAll[:g.opened]), slices.Clone(g.inAll[g.opened:])
	return nil
}

// form makes the group's first communicators.
func (g *group) form(comm *rma.Comm) (t teams, err error) {
	if t.all, err = comm.Dup(); err != nil {
		return t, err
	}
	t.all.Detach()
	if len(g.spares) == 0 {
		return teams{user: comm, control: t.all, all: t.all}, nil
	}
	if t.user, err = g.team(comm, g.inAll, g.workers); err == nil {
		t.control, err = g.team(comm, g.inAll, g.workers)
	}
	return t, err
}

// openWindow exposes the arena. Creating a window is the one step that a death
// can turn fatal, so where exposing costs nothing all of it is exposed, once.
func (g *group) openWindow(c call, all *rma.Comm, reserveBytes uint64) error {
	bytes := offheap.RoundUp(reserveBytes)
	switch {
	case bytes > 0:
	case !g.pins:
		bytes = g.space
	case !g.threads:
		return nil
	default:
		// The first window may tie MPI to the goroutine that makes it. That had
		// better be this one than whichever happens to submit first.
		bytes = pageBytes
		if err := g.vote(c, g.arena.commit(0, bytes)); err != nil {
			return err
		}
	}
	e, err := g.expose(c.wait, all, g.inAll, bytes)
	if err := g.vote(c, err); err != nil {
		g.arena = nil // a window may be left on it, so it must stay mapped
		return err
	}
	g.adopt(e)
	return nil
}

func (g *group) dropArena() {
	if g.arena != nil {
		_ = offheap.Unmap(g.arena.memory) // cannot fail: it is mapped
		g.arena = nil
	}
}

func (g *group) dropLoader() {
	if g.loader.scratch != nil {
		_ = offheap.Unmap(g.loader.scratch) // likewise
	}
	g.loader = loader{}
}
