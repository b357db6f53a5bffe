package sim

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// An arena is one process's files in a node's depot.
type arena struct {
	id      uint64
	node    int
	name    fabric.DepotName
	memory  *memory
	entries []fabric.Entry // by store, then version
	closed  bool
	removed bool
}

// orphaned reports whether nothing can write to the arena through its owner's addresses.
func (a *arena) orphaned() bool {
	owner := a.memory.owner
	return owner.dead || owner.reaped || a.closed && a.memory.freed
}

// A loan is an adopted page. Two slices cannot share it, so it is a copy, and
// what the borrower has changed goes back to the orphan when the loan ends.
type loan struct {
	page           int
	source, before []byte
}

func (m *memory) repay(lo, hi int) {
	m.loans = slices.DeleteFunc(m.loans, func(l loan) bool {
		if l.page < lo || l.page >= hi {
			return false
		}
		if now := m.at(l.page); !bytes.Equal(now, l.before) {
			for i := range now {
				if now[i] != l.before[i] {
					l.source[i] = now[i]
				}
			}
		}
		return true
	})
}

type depot struct {
	p      *Process
	name   fabric.DepotName
	arena  *arena
	closed bool
}

// Depot implements [fabric.Host].
func (p *Process) Depot(name fabric.DepotName) (fabric.Depot, error) {
	if err := p.request("Depot", fault.ErrInvalid); err != nil {
		return nil, err
	}
	return &depot{p: p, name: name}, nil
}

// Arenas counts what the depots of all nodes hold.
func (c *Cluster) Arenas() (count int) {
	for _, a := range c.arenas {
		if !a.removed {
			count++
		}
	}
	return count
}

func (d *depot) Reserve(atLeast uint64) (fabric.Memory, error) {
	m, err := d.p.reserve(atLeast)
	if err != nil {
		return nil, err
	}
	if d.arena != nil || d.closed {
		d.p.misuse("reserves twice in one depot, or after closing it")
	}
	m.lasting = true
	d.arena = &arena{id: d.p.Random() | 1, node: d.p.node, name: d.name, memory: m}
	d.p.job.arenas = append(d.p.job.arenas, d.arena)
	return m, nil
}

func (d *depot) request(call string) error {
	if err := d.p.request(call, fault.ErrNoMemory); err != nil {
		return err
	}
	if d.closed || d.arena == nil {
		return fmt.Errorf("%s: the depot is closed, or has no arena", call)
	}
	return nil
}

func (a *arena) find(store int, version uint64) (int, bool) {
	return slices.BinarySearchFunc(a.entries, fabric.Entry{Store: store, Version: version}, func(a, b fabric.Entry) int {
		return cmp.Or(cmp.Compare(a.Store, b.Store), cmp.Compare(a.Version, b.Version))
	})
}

func (d *depot) Write(entry fabric.Entry) error {
	if err := d.request("Write"); err != nil {
		return err
	}
	entry.Record = slices.Clone(entry.Record)
	if i, found := d.arena.find(entry.Store, entry.Version); found {
		d.arena.entries[i] = entry
	} else {
		d.arena.entries = slices.Insert(d.arena.entries, i, entry)
	}
	return nil
}

func (d *depot) MarkCommitted(store int, version uint64) error {
	if err := d.request("MarkCommitted"); err != nil {
		return err
	}
	i, found := d.arena.find(store, version)
	if !found {
		return fmt.Errorf("version %d of store %d has no entry", version, store)
	}
	d.arena.entries[i].Committed = true
	return nil
}

func (d *depot) Remove(store int, version uint64) error {
	if err := d.request("Remove"); err != nil {
		return err
	}
	if i, found := d.arena.find(store, version); found {
		d.arena.entries = slices.Delete(d.arena.entries, i, i+1)
	}
	return nil
}

func (d *depot) sees(a *arena) bool {
	return !a.removed && a.node == d.p.node && a.name == d.name && a.orphaned()
}

func (d *depot) orphan(id uint64) *arena {
	arenas := d.p.job.arenas
	if i := slices.IndexFunc(arenas, func(a *arena) bool { return a.id == id && d.sees(a) }); i >= 0 {
		return arenas[i]
	}
	return nil
}

func (d *depot) ID() uint64 { return d.arena.id }

func (d *depot) Orphans(known []uint64) (orphans []fabric.Orphan, living int, err error) {
	if err := d.request("Orphans"); err != nil {
		return nil, 0, err
	}
	for _, a := range d.p.job.arenas {
		if d.sees(a) {
			entries := slices.Clone(a.entries)
			for i := range entries {
				entries[i].Record = slices.Clone(entries[i].Record)
			}
			orphans = append(orphans, fabric.Orphan{ID: a.id, Entries: entries})
		} else if !a.removed && a.node == d.p.node && a.name == d.name && a != d.arena && !slices.Contains(known, a.id) {
			living++
		}
	}
	slices.SortFunc(orphans, func(a, b fabric.Orphan) int { return cmp.Compare(a.ID, b.ID) })
	return orphans, living, nil
}

func (d *depot) Adopt(orphan, from, offset, bytes uint64) error {
	if err := d.request("Adopt"); err != nil || bytes == 0 {
		return err
	}
	m := d.arena.memory
	lo, hi := m.span(offset, bytes)
	if from%m.pageBytes != 0 || slices.ContainsFunc(m.pages[lo:hi], func(p page) bool { return p.state >= committed }) {
		return fault.Invalidf("adopting %d bytes from %d at %d needs whole, empty pages", bytes, from, offset)
	}
	a := d.orphan(orphan)
	if a == nil {
		return fmt.Errorf("there is no orphan %016x", orphan)
	}
	// What the orphan's owner had adopted is not in the orphan's file.
	for first, end := a.memory.covering(from, bytes); first < end; first++ {
		if a.memory.page(first).state != committed {
			return fmt.Errorf("adopt: some of the %d bytes at %d are missing", bytes, from)
		}
	}
	for i := lo; i < hi; i, from = i+1, from+m.pageBytes {
		source := a.memory.bytes[from:][:m.pageBytes]
		m.become(i, adopted)
		copy(m.at(i), source)
		m.loans = append(m.loans, loan{page: i, source: source, before: slices.Clone(source)})
	}
	return nil
}

func (d *depot) Discard(orphan uint64, store int) error {
	if err := d.request("Discard"); err != nil {
		return err
	}
	if a := d.orphan(orphan); a != nil {
		a.entries = slices.DeleteFunc(a.entries, func(e fabric.Entry) bool { return e.Store == store })
		a.removed = len(a.entries) == 0
	}
	return nil
}

func (d *depot) Close(remove bool) error {
	if d.p.step("Depot.Close"); d.arena != nil && !d.closed {
		d.arena.closed, d.arena.removed = true, d.arena.removed || remove
	}
	d.closed = true
	return nil
}
