package resident

import (
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/addresses"
	"github.com/rmastore/rmastore/internal/base/fault"
)

// PageBytes is the unit of every offset and length in an arena: one huge page.
const PageBytes = addresses.PageBytes

const smallPageBytes = 4096

type pageState uint8

const (
	empty pageState = iota
	committed
	adopted
)

// An arena is address space whose pages are mapped to files one run at a time.
// Empty pages are anonymous, not holes of the file: reading a hole of a tmpfs
// file takes a page, and raises SIGBUS if there is none.
type arena struct {
	space  *addresses.Reservation
	memory []byte // its bytes
	forget func([]byte)
	pages  []pageState // up to the highest ever used

	fd        int
	path      string
	fileBytes uint64
}

func (a *arena) reserve(bytes uint64) error {
	space, err := addresses.Reserve(bytes)
	if err != nil {
		return fmt.Errorf("%w: reserve %d bytes: %w", fault.ErrNoMemory, bytes, err)
	}
	a.space, a.memory = space, space.Bytes
	return nil
}

func (a *arena) unmap() error {
	if a.memory == nil {
		return nil
	}
	if len(a.pages) > 0 {
		a.forget(a.memory[:len(a.pages)*PageBytes])
	}
	if err := a.space.End(addresses.Unmap); err != nil {
		return fmt.Errorf("unmap %s: %w", a.path, err)
	}
	a.space, a.memory, a.pages = nil, nil, nil
	return nil
}

// A run is consecutive pages.
type run struct{ offset, bytes uint64 }

func (r run) end() uint64 { return r.offset + r.bytes }

func (a *arena) at(r run) []byte { return a.memory[r.offset:r.end()] }

func (a *arena) states(r run) []pageState { return a.pages[r.offset/PageBytes : r.end()/PageBytes] }

func (a *arena) mark(r run, state pageState) {
	states := a.states(r)
	for i := range states {
		states[i] = state
	}
}

// check validates a caller's range, and extends the table of pages over it.
func (a *arena) check(offset, bytes uint64) (run, error) {
	if offset%PageBytes != 0 || bytes%PageBytes != 0 {
		return run{}, fault.Invalidf("%d bytes at %d are not whole pages", bytes, offset)
	}
	if size := uint64(len(a.memory)); offset > size || bytes > size-offset {
		return run{}, fmt.Errorf("%w: %d bytes at %d are beyond the arena's %d", fault.ErrNoMemory, bytes, offset, size)
	}
	if err := a.space.Grow(offset + bytes); err != nil {
		return run{}, fmt.Errorf("%w: %w", fault.ErrNoMemory, err)
	}
	if missing := int((offset+bytes)/PageBytes) - len(a.pages); missing > 0 {
		a.pages = append(a.pages, make([]pageState, missing)...)
	}
	return run{offset, bytes}, nil
}

// runs returns the longest runs within r whose pages are in the given state.
func (a *arena) runs(r run, state pageState) (found []run) {
	for i, s := range a.states(r) {
		offset := r.offset + uint64(i)*PageBytes
		switch last := len(found) - 1; {
		case s != state:
		case last >= 0 && found[last].end() == offset:
			found[last].bytes += PageBytes
		default:
			found = append(found, run{offset, PageBytes})
		}
	}
	return found
}

// mapFile puts a part of a file in the place of r.
func (a *arena) mapFile(r run, fd int, fileOffset uint64) error {
	pages := a.at(r)
	a.forget(pages)
	_, err := unix.MmapPtr(fd, int64(fileOffset), unsafe.Pointer(&pages[0]), uintptr(r.bytes), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED|unix.MAP_FIXED)
	if err != nil {
		return err
	}
	// Both are advice: small pages only cost speed, and a dump only space.
	_ = unix.Madvise(pages, unix.MADV_HUGEPAGE)
	_ = unix.Madvise(pages, unix.MADV_DONTDUMP)
	// A child holds no lock, so it must not be able to write to the copies.
	return unix.Madvise(pages, unix.MADV_DONTFORK)
}

// mapNothing makes r empty.
func (a *arena) mapNothing(r run) error {
	pages := a.at(r)
	a.forget(pages)
	_, err := unix.MmapPtr(-1, 0, unsafe.Pointer(&pages[0]), uintptr(r.bytes), unix.PROT_READ, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_FIXED)
	if err != nil {
		return pathError("unmap", a.path, err)
	}
	_ = unix.Madvise(pages, unix.MADV_DONTDUMP) // advice
	a.mark(r, empty)
	return nil
}

func (a *arena) commit(offset, bytes uint64) error {
	whole, err := a.check(offset, bytes)
	if err != nil {
		return err
	}
	if slices.Contains(a.states(whole), adopted) {
		return fault.Invalidf("%d bytes at %d include adopted pages", bytes, offset)
	}
	runs := a.runs(whole, empty)
	for i, r := range runs {
		a.mark(r, committed)
		if err := a.back(r); err != nil {
			err = pathError(fmt.Sprintf("commit %d bytes of", bytes), a.path, err)
			for _, done := range runs[:i+1] {
				err = errors.Join(err, a.vacate(done.offset, done.bytes, committed))
			}
			return err
		}
	}
	return nil
}

// back gives a run of empty pages its memory. No page is touched before the
// file system has promised it.
func (a *arena) back(r run) error {
	if err := checkFileLimit(r.end()); err != nil {
		return err
	}
	var space unix.Statfs_t
	if unix.Fstatfs(a.fd, &space) == nil && space.Blocks > 0 && r.bytes > space.Bavail*uint64(space.Bsize) {
		return fmt.Errorf("%d bytes are free: %w", space.Bavail*uint64(space.Bsize), unix.ENOSPC)
	}
	if r.end() > a.fileBytes {
		if err := uninterrupted(func() error { return unix.Ftruncate(a.fd, int64(r.end())) }); err != nil {
			return err
		}
		a.fileBytes = r.end()
	}
	if err := a.mapFile(r, a.fd, r.offset); err != nil {
		return err
	}
	tryHuge := space.Type == unix.TMPFS_MAGIC
	// One page at a time, because tmpfs undoes a whole call that a signal interrupts.
	for offset := r.offset; offset < r.end(); offset += PageBytes {
		page := run{offset, PageBytes}
		tryHuge = tryHuge && a.collapse(page)
		if err := a.allocate(page); err != nil {
			return err
		}
	}
	pages := a.at(r)
	err := uninterrupted(func() error { return unix.Madvise(pages, unix.MADV_POPULATE_WRITE) })
	if errors.Is(err, unix.EINVAL) { // Linux before 5.14
		for i := 0; i < len(pages); i += smallPageBytes {
			pages[i] = 0
		}
		return nil
	}
	return err
}

// collapse asks for one huge page, and reports whether to ask for the next.
// MADV_COLLAPSE (Linux 6.1) works where tmpfs is set to use none, if a small page
// is there. Before the other small pages exist, it has nothing to copy.
func (a *arena) collapse(page run) bool {
	if a.allocate(run{page.offset, smallPageBytes}) != nil {
		return false
	}
	err := unix.Madvise(a.at(page), unix.MADV_COLLAPSE)
	return err == nil || errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EINTR)
}

func (a *arena) allocate(r run) error {
	err := uninterrupted(func() error { return unix.Fallocate(a.fd, 0, int64(r.offset), int64(r.bytes)) })
	if errors.Is(err, unix.EOPNOTSUPP) {
		return writeAt(a.fd, make([]byte, r.bytes), int64(r.offset))
	}
	return err
}

// vacate empties the pages of a range that are in one of the given states.
func (a *arena) vacate(offset, bytes uint64, states ...pageState) error {
	whole, err := a.check(offset, bytes)
	if err != nil {
		return err
	}
	for _, state := range states {
		for _, r := range a.runs(whole, state) {
			if err := a.mapNothing(r); err != nil {
				return err
			}
			if state == committed {
				// A file system that cannot punch holes keeps the pages for the next commit.
				_ = uninterrupted(func() error {
					return unix.Fallocate(a.fd, unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, int64(r.offset), int64(r.bytes))
				})
			}
		}
	}
	return nil
}
