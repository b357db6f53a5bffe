package conformance

import (
	"context"
	"errors"
	"strconv"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// shown is how many bytes at the start of its window each rank fills.
const shown = 256

// expose makes a window over two pages, of which it commits the second only if it must.
func (r *Rank) expose(comm fabric.Comm) (fabric.Window, fabric.Memory) {
	facts := r.Host.Facts()
	memory, bytes := must(r.Host.Reserve(2*facts.PageBytes))(r), facts.PageBytes
	if facts.Pins {
		bytes *= 2
	}
	r.ok(memory.Commit(0, bytes))
	copy(memory.Bytes(), bytesOf(comm.Rank(), shown))
	return must(comm.Expose(background, memory.Bytes()[:2*facts.PageBytes]))(r), memory
}

func (r *Rank) readAll(w fabric.Window, ranks ...int) {
	const skipped = 3
	var batch []fabric.Access
	for _, rank := range ranks {
		batch = append(batch, fabric.Access{Data: make([]byte, shown-skipped), Rank: rank, Offset: skipped})
	}
	r.ok(w.Get(background, batch))
	for _, a := range batch {
		r.equal("another rank's bytes", a.Data, bytesOf(a.Rank, shown)[skipped:])
	}
}

func window(r *Rank, comm fabric.Comm) {
	me, next, page := comm.Rank(), (comm.Rank()+1)%Ranks, r.Host.Facts().PageBytes
	w, memory := r.expose(comm)
	r.equal("its own memory is immediate", w.Immediate(me), true)
	r.readAll(w, 3, 2, 1, 0)
	r.ok(w.Get(background, nil))
	for _, bad := range []fabric.Access{{Data: make([]byte, 2), Rank: next, Offset: 2*page - 1}, {Data: make([]byte, 1), Rank: Ranks}} {
		err := w.Get(background, []fabric.Access{bad})
		if _, peers := errors.AsType[*fabric.PeerError](err); err == nil || peers {
			r.failf("a get outside the window has error %v", err)
		}
	}

	// Pages committed later are in the window too, and those committed again keep their bytes.
	r.barrier(comm)
	r.ok(memory.Commit(0, 2*page))
	copy(memory.Bytes()[page:], bytesOf(me+10, shown))
	r.ok(w.Sync())
	r.barrier(comm)
	data := make([]byte, shown)
	r.ok(w.Get(background, []fabric.Access{{Data: data, Rank: next, Offset: page}}))
	r.equal("bytes committed later", data, bytesOf(next+10, shown))
	r.readAll(w, next)
	r.barrier(comm)

	target := me
	if r.agree(comm, flag(w.Immediate(next))) != 0 {
		target = next
	}
	r.ok(w.Put([]fabric.Access{{Data: bytesOf(target+20, shown), Rank: target, Offset: page}}))
	r.ok(w.Sync())
	r.barrier(comm)
	r.ok(w.Sync())
	r.equal("bytes put here", memory.Bytes()[page:][:shown], bytesOf(me+20, shown))

	r.ok(w.Free())
	if w.Get(background, []fabric.Access{{Data: data, Rank: next}}) == nil {
		r.failf("a freed window serves gets")
	}
	memory.Release(0, 2*page)
	memory.Free()
}

func flag(set bool) uint16 {
	if set {
		return 1
	}
	return 0
}

func host(r *Rank, _ fabric.Comm) {
	scratch, free, err := r.Host.Scratch(5000)
	r.ok(err)
	r.equal("scratch is long enough", len(scratch) >= 5000, true)
	scratch[4999] = 1
	free()
	first := r.Host.Random()
	r.equal("two random numbers are equal", r.Host.Random() == first, false)

	task := r.Host.Go(func() error { return fault.ErrDisk })
	for range 2 {
		r.fails("a task", task.Wait(background), fault.ErrDisk)
	}

	ctx, cancel := r.WithTimeout(moment / 3)
	defer cancel()
	brief, stopBrief := r.Host.Linger(ctx, moment/3)
	defer stopBrief()
	long, stopLong := r.Host.Linger(ctx, 1e5*moment)
	r.eventually(func() bool { return brief.Err() != nil })
	r.fails("the first context", ctx.Err(), context.DeadlineExceeded)
	r.fails("one that lingers briefly", brief.Err(), context.Canceled)
	r.ok(long.Err())
	stopLong()
	r.fails("one that was stopped", long.Err(), context.Canceled)
}

// depot has each rank leave an arena behind and adopt it, under a key of its own.
func depot(r *Rank, comm fabric.Comm) {
	page, name := r.Host.Facts().PageBytes, fabric.DepotName{Dir: r.Dir, Job: "conformance", Key: strconv.Itoa(comm.Rank())}
	open := func(name fabric.DepotName) (fabric.Depot, fabric.Memory) {
		d := must(r.Host.Depot(name))(r)
		return d, must(d.Reserve(4 * page))(r)
	}
	old, oldMemory := open(name)
	r.ok(oldMemory.Commit(page, page))
	copy(oldMemory.Bytes()[page:], bytesOf(1, shown))
	entries := []fabric.Entry{{Store: 0, Version: 7, Committed: true, Record: []byte("a")}, {Store: 1, Version: 2, Record: []byte("b")}}
	r.ok(old.Write(entries[1]))
	r.ok(old.Write(fabric.Entry{Version: 7, Record: []byte("replaced")}))
	r.ok(old.Write(fabric.Entry{Version: 7, Record: []byte("a")}))
	r.ok(old.MarkCommitted(0, 7))
	r.ok(old.Write(fabric.Entry{Version: 8, Record: []byte("removed")}))
	r.ok(old.Remove(0, 8))
	r.ok(old.Remove(0, 9))

	orphansOf := func(d fabric.Depot) []fabric.Orphan {
		orphans, living, err := d.Orphans(nil)
		r.ok(err)
		r.equal("living arenas", living, 0)
		return orphans
	}
	heir, memory := open(name)
	_, living, err := heir.Orphans(nil)
	r.ok(err)
	r.equal("living arenas", living, 1)
	r.ok(old.Close(false))
	oldMemory.Free()
	orphans := orphansOf(heir)
	r.equal("orphans", len(orphans), 1)
	r.equal("entries", orphans[0].Entries, entries)
	id := orphans[0].ID

	name.Job = "another"
	stranger, strangerMemory := open(name)
	r.equal("another job's orphans", len(orphansOf(stranger)), 0)
	r.ok(stranger.Close(true))
	strangerMemory.Free()

	if heir.Adopt(id, 2*page, 0, page) == nil {
		r.failf("adopted a page that the orphan does not have")
	}
	r.ok(heir.Adopt(id, page, 2*page, page))
	r.equal("adopted bytes", memory.Bytes()[2*page:][:shown], bytesOf(1, shown))
	r.fails("committing an adopted page", memory.Commit(2*page, page), fault.ErrInvalid)
	copy(memory.Bytes()[2*page:], bytesOf(2, shown))
	memory.Release(2*page, page)
	r.ok(memory.Commit(2*page, page))
	r.fails("adopting over a committed page", heir.Adopt(id, page, 2*page, page), fault.ErrInvalid)
	r.ok(heir.Adopt(id, page, 0, page))

	r.ok(heir.Discard(id, 0))
	r.equal("entries left", orphansOf(heir), []fabric.Orphan{{ID: id, Entries: entries[1:]}})
	r.ok(heir.Discard(id, 1))
	r.equal("orphans left", len(orphansOf(heir)), 0)
	r.equal("bytes written through an adoption, after Discard", memory.Bytes()[:shown], bytesOf(2, shown))
	r.ok(heir.Close(true))
	memory.Free()
}
