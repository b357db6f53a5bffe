package protocol

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
)

// Open makes an empty store over the ranks of comm. It is collective.
func Open(host fabric.Host, comm fabric.Comm, config Config) (*Store, error) {
	if err := comm.Err(); err != nil && !errors.Is(err, fault.ErrRankFailed) {
		return nil, err
	}
	g := &group{host: host, detector: declared{}}
	if host.Facts().ReportsDeaths {
		g.detector = reported{}
	}
	// Until the group has communicators of its own, it meets and votes on comm.
	g.membership = membership{me: comm.Rank(), opened: comm.Size() - config.Spares, teams: teams{user: comm, control: comm}}
	s := &catalogue{}
	s.configure(config)
	if err := open(g.newCall(context.Background()), s); err != nil {
		releaseDirectory(s)
		if g.estate != nil {
			_ = g.estate.depot.Close(true) // err is the one to report; the orphans stay
		}
		dropArena(g)
		g.site.Close()
		return nil, err
	}
	g.stores, g.claimed = []*catalogue{s}, 1
	return &Store{g: g, catalogue: s}, nil
}

func open(c call, s *catalogue) error {
	if err := c.vote(introduce(c, s)); err != nil {
		return err
	}
	if s.directory != nil {
		if err := c.vote(holdToRead(c.group, s)); err != nil {
			return err
		}
	}
	first, err := firstTeams(c)
	if err := c.vote(err); err != nil {
		return err
	}
	if err := firstWindow(c, first.all, s.config.ReserveBytes); err != nil {
		return err
	}
	c.teams = first
	return nil
}

// An introduction tells all ranks where one runs.
type introduction struct {
	domain, node, arena uint64
	machine             uint64 // the widest limit on its memory, which several nodes may share
	gbps                float64
}

// The terms are what Open reduces. Nodes may differ, but all must treat the window alike.
type terms struct {
	notSpace, notPinBytes word
	pins, threads, nonce  word
}

// introduce reserves the arena and tells every rank where the others run.
func introduce(c call, s *catalogue) error {
	config, facts := s.config, c.host.Facts()
	mine := introduction{
		domain: xxh3.HashString(cmp.Or(config.Domain, facts.Node)), node: xxh3.HashString(facts.Node),
		gbps: cmp.Or(config.LinkGbps, facts.LinkGbps),
	}
	if limits := c.host.Limits(); len(limits) > 0 {
		mine.machine = limits[0].ID
	}
	offer := terms{pins: wordOf(facts.Pins), threads: wordOf(facts.Threads)}
	if c.me == 0 {
		offer.nonce = c.host.Random()
	}
	if facts.Pins && facts.PinBytes > 0 {
		offer.notPinBytes = ^facts.PinBytes
	}
	var err error
	c.site, err = replica.NewSite(c.host, c.me, c.control.Size())
	var unnamed error
	c.estate, unnamed = openEstate(c, config)
	err = cmp.Or(config.validate(c.opened, c.estate.mayResume()), err, unnamed)
	if err == nil {
		s.directory, err = fixDirectory(c.group, config)
	}
	if err == nil {
		var space uint64
		space, err = reserve(c, config)
		offer.notSpace = ^space
	}
	if err == nil && c.estate != nil {
		mine.arena = c.estate.depot.ID()
	}
	agreed, err := confer(c, forOpen, s, err, offer)
	if err != nil {
		return err
	}
	all, err := c.control.Allgather(c.wait, pack(nil, mine))
	if err != nil {
		return err
	}
	c.processes, c.inAll = make([]process, len(all)), make([]int, len(all))
	for id, message := range all {
		other, _ := unpack[introduction](message)
		c.processes[id] = process{world: c.control.WorldRank(id), domain: other.domain, node: other.node, gbps: other.gbps, arena: other.arena}
		c.inAll[id] = id
		if other.machine == mine.machine {
			c.onMachine++
		}
	}
	c.windows = windows{
		site: c.site, space: ^agreed.notSpace, pinBytes: ^agreed.notPinBytes, pins: agreed.pins != 0, threads: agreed.threads != 0,
		timeout: cmp.Or(config.Timeout, defaultTimeout),
	}
	c.nonce = agreed.nonce
	c.employ(c.inAll[:c.opened:c.opened], c.inAll[c.opened:], c.inAll)
	return nil
}

// reserve gives the site its arena, and returns the size of that.
func reserve(c call, config Config) (uint64, error) {
	source, kind := c.host.Reserve, fault.ErrNoMemory
	if c.estate != nil {
		source, kind = c.estate.depot.Reserve, fault.ErrDisk
	}
	memory, err := source(config.ReserveBytes)
	if errors.Is(err, fault.ErrNoMemory) {
		return 0, err
	} else if err != nil {
		return 0, fmt.Errorf("%w: %w", kind, err)
	}
	c.site.Arena = replica.NewArena(memory, c.host.Facts().PageBytes)
	return c.site.Arena.Space(), nil
}

func firstTeams(c call) (t teams, err error) {
	comm := c.user
	if t.all, err = comm.Dup(); err != nil {
		return t, err
	}
	if len(c.spares) == 0 {
		return teams{user: comm, control: t.all, all: t.all}, nil
	}
	if t.user, err = c.team(comm, c.inAll, c.workers); err == nil {
		t.control, err = c.team(comm, c.inAll, c.workers)
	}
	return t, err
}

// firstWindow exposes the arena: all of it, once, where that costs nothing.
func firstWindow(c call, all fabric.Comm, reserveBytes uint64) error {
	w, arena := &c.windows, c.site.Arena
	bytes := arena.RoundUp(reserveBytes)
	switch {
	case bytes > 0:
	case !w.pins:
		bytes = w.space
	case !w.threads:
		return nil
	default:
		// The first window may tie MPI to the goroutine that makes it. That had
		// better be this one than whichever happens to submit first.
		bytes = arena.RoundUp(1)
	}
	if reserveBytes > 0 || w.pins {
		w.reserved, w.floor = arena.RoundUp(reserveBytes), bytes
		if err := commit(c, []replica.Extent{{Bytes: bytes}}, 1); err != nil {
			return err
		}
	}
	e, err := w.expose(c.wait, all, c.inAll, bytes)
	if err := c.vote(err); err != nil {
		c.site.Arena = nil // a window may be left on it, so it must stay mapped
		return err
	}
	e.first = true
	w.use(e)
	return nil
}

func dropArena(g *group) {
	if g.site.Arena != nil {
		g.site.Arena.Free()
		g.site.Arena = nil
	}
}
