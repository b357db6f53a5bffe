package sim

import (
	"bytes"
	"fmt"
	"math/rand/v2"
	"slices"
	"sync"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/plain"
	"github.com/rmastore/rmastore/internal/base/room"
	"github.com/rmastore/rmastore/internal/fabric"
)

// maxSpaceBytes is the most address space that a rank gets.
const maxSpaceBytes = 1 << 30

// garbage is what fresh and released memory holds.
var garbage = func() []byte {
	b := make([]byte, 64<<10)
	_, _ = rand.NewChaCha8([32]byte{}).Read(b) // never fails
	return b
}()

func spoil(b []byte, from int) {
	for len(b) > 0 {
		b = b[copy(b, garbage[from:]):]
	}
}

// spoiled reports whether b is as spoil(b, 0) left it.
func spoiled(b []byte) bool {
	for part := range slices.Chunk(b, len(garbage)) {
		if !bytes.Equal(part, garbage[:len(part)]) {
			return false
		}
	}
	return true
}

// A pool keeps large buffers by length. Clearing them anew would cost more than
// all the rest of a short history.
type pool struct {
	sync.Mutex
	idle map[uint64][][]byte
}

// Those in spaces hold zeros, and those in scratches anything.
var spaces, scratches pool

func (p *pool) get(length uint64) []byte {
	p.Lock()
	defer p.Unlock()
	idle := p.idle[length]
	if len(idle) == 0 {
		return make([]byte, length)
	}
	p.idle[length] = idle[:len(idle)-1]
	return idle[len(idle)-1]
}

func (p *pool) put(b []byte) {
	p.Lock()
	defer p.Unlock()
	if p.idle == nil {
		p.idle = map[uint64][][]byte{}
	}
	p.idle[uint64(len(b))] = append(p.idle[uint64(len(b))], b)
}

type pageState byte

const (
	untouched pageState = iota
	released
	committed
	adopted
)

type page struct {
	state       pageState
	incarnation uint32 // changes whenever other memory takes the address
}

// A memory is a slice, so a write outside its committed pages cannot fault. It
// is found when the page is next committed, or when the job ends.
type memory struct {
	owner     *Process
	bytes     []byte
	pageBytes uint64
	pages     []page // up to the highest ever used
	exposures []*exposure
	loans     []loan
	lasting   bool // it belongs to a depot
	blank     bool // it is Job.Blank, whose contents mean nothing
	freed     bool
}

// Reserve implements [fabric.Host].
func (p *Process) Reserve(atLeast uint64) (fabric.Memory, error) {
	m, err := p.reserve(atLeast)
	if err != nil {
		return nil, err
	}
	return m, nil
}

func (p *Process) reserve(atLeast uint64) (*memory, error) {
	if err := p.request("Reserve", fault.ErrNoMemory); err != nil {
		return nil, err
	}
	unit := p.job.PageBytes
	if blank := p.job.Blank; blank != nil && atLeast <= uint64(len(blank)) {
		p.memories = append(p.memories, &memory{owner: p, pageBytes: unit, bytes: blank, blank: true})
		return p.memories[len(p.memories)-1], nil
	}
	if atLeast > maxSpaceBytes {
		return nil, fmt.Errorf("%w: there is no address space for %d bytes", fault.ErrNoMemory, atLeast)
	}
	m := &memory{owner: p, pageBytes: unit, bytes: spaces.get((max(atLeast, p.job.SpaceBytes) + unit - 1) / unit * unit)}
	p.memories = append(p.memories, m)
	return m, nil
}

// Limits implements [fabric.Host]. Memory runs out only by [Process.Refuse].
func (p *Process) Limits() []room.Limit { return nil }

// Scratch implements [fabric.Host].
func (p *Process) Scratch(bytes uint64) ([]byte, func(), error) {
	if err := p.request("Scratch", fault.ErrNoMemory); err != nil {
		return nil, nil, err
	}
	if blank := p.job.Blank; blank != nil {
		return blank[:bytes:bytes], func() { p.halt() }, nil
	}
	b := scratches.get(bytes)
	spoil(b[:min(len(b), 8<<10)], 0)
	p.scratch = append(p.scratch, b)
	return b, func() { p.halt() }, nil
}

// dropMemory is the end of the process's address space.
func (p *Process) dropMemory() {
	for _, b := range p.scratch {
		scratches.put(b)
	}
	for _, m := range p.memories {
		for i := range m.pages {
			if !m.pristine(i) {
				p.job.Fail(fmt.Errorf("rank %d wrote to page %d while that was not committed", p.rank, i))
			}
		}
		if m.repay(0, len(m.pages)); !m.lasting {
			m.recycle()
		}
	}
	p.scratch, p.memories = nil, nil
}

func (m *memory) recycle() {
	if m.blank {
		return
	}
	clear(m.bytes[:uint64(len(m.pages))*m.pageBytes])
	spaces.put(m.bytes)
}

func (m *memory) page(i int) page {
	if i >= len(m.pages) {
		return page{}
	}
	return m.pages[i]
}

// at returns a page's contents, of which blank memory has none.
func (m *memory) at(page int) []byte {
	if m.blank {
		return nil
	}
	return m.bytes[uint64(page)*m.pageBytes:][:m.pageBytes]
}

// move is copy, unless src is blank.
func (j *job) move(dst, src []byte) {
	if plain.Address(src)-plain.Address(j.Blank) >= uintptr(len(j.Blank)) {
		copy(dst, src)
	}
}

func (m *memory) covering(offset, bytes uint64) (lo, hi int) {
	return int(offset / m.pageBytes), int((offset + bytes + m.pageBytes - 1) / m.pageBytes)
}

// pristine reports whether nothing has been written to a page that must not be written to.
func (m *memory) pristine(page int) bool {
	switch b := m.at(page); m.pages[page].state {
	case untouched:
		return bytes.Count(b, []byte{0}) == len(b)
	case released:
		return spoiled(b)
	}
	return true
}

// span returns the pages of a call's range.
func (m *memory) span(offset, bytes uint64) (lo, hi int) {
	if size := uint64(len(m.bytes)); m.freed || (offset|bytes)%m.pageBytes != 0 || offset > size || bytes > size-offset {
		m.owner.misuse("%d bytes at %d are not whole pages of its memory", bytes, offset)
	}
	lo, hi = m.covering(offset, bytes)
	if missing := hi - len(m.pages); missing > 0 {
		m.pages = append(m.pages, make([]page, missing)...)
	}
	return lo, hi
}

// become puts other memory in the place of a page.
func (m *memory) become(i int, state pageState) {
	if !m.pristine(i) {
		m.owner.misuse("has written to page %d while that was not committed", i)
	}
	m.pages[i] = page{state, m.pages[i].incarnation + 1}
}

func (m *memory) Bytes() []byte { return m.bytes }

func (m *memory) Commit(offset, bytes uint64) error {
	p := m.owner
	if err := p.request("Commit", fault.ErrNoMemory); err != nil {
		return err
	}
	lo, hi := m.span(offset, bytes)
	if slices.ContainsFunc(m.pages[lo:hi], func(p page) bool { return p.state == adopted }) {
		return fault.Invalidf("%d bytes at %d include adopted pages", bytes, offset)
	}
	for i := lo; i < hi; i++ {
		if m.pages[i].state != committed {
			m.become(i, committed)
			spoil(m.at(i), 1+p.job.random.IntN(1024))
		}
	}
	return nil
}

func (m *memory) Release(offset, bytes uint64) {
	m.owner.step("Release")
	lo, hi := m.span(offset, bytes)
	m.vacate(lo, hi, committed)
}

// vacate releases the pages that are in the given state or a later one.
func (m *memory) vacate(lo, hi int, least pageState) {
	m.repay(lo, hi)
	for i := lo; i < hi; i++ {
		if m.pages[i].state >= least {
			m.become(i, released)
			spoil(m.at(i), 0)
		}
	}
}

func (m *memory) Free() {
	m.owner.step("Memory.Free")
	if m.freed || slices.ContainsFunc(m.exposures, func(e *exposure) bool { return !e.freed }) {
		m.owner.misuse("frees memory twice, or while a window exposes it")
	}
	m.repay(0, len(m.pages))
	m.freed = true
}

func (m *memory) expose(e *exposure) {
	m.exposures = append(m.exposures, e)
	if !m.owner.job.Pins {
		return
	}
	_, hi := m.covering(0, e.bytes)
	e.pinned = make([]uint32, hi)
	for i := range e.pinned {
		if m.page(i).state < committed {
			m.owner.misuse("has an adapter pin page %d, which is not committed", i)
		}
		e.pinned[i] = m.pages[i].incarnation
	}
}

func (m *memory) backed(offset, bytes uint64) bool {
	lo, hi := m.covering(offset, bytes)
	return hi <= len(m.pages) && !slices.ContainsFunc(m.pages[lo:hi], func(p page) bool { return p.state < committed })
}

func (m *memory) write(data []byte, offset uint64) bool {
	if !m.backed(offset, uint64(len(data))) {
		return false
	}
	copy(m.bytes[offset:], data)
	return true
}

// Resident returns p's runs of committed and adopted pages, for a test to count or to corrupt.
func (p *Process) Resident() (runs [][]byte) {
	for _, m := range p.memories {
		for lo := 0; lo < len(m.pages) && !m.freed; lo++ {
			hi := lo
			for m.page(hi).state >= committed {
				hi++
			}
			if hi > lo {
				runs, lo = append(runs, m.bytes[uint64(lo)*m.pageBytes:uint64(hi)*m.pageBytes]), hi
			}
		}
	}
	return runs
}
