package protocol

import (
	"context"
	"fmt"
	"time"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// watchSleep is how long a watch sleeps between looks.
const watchSleep = 100 * time.Microsecond

// A watch bounds the wait for ranks that the program has named lost. Where
// deaths are reported, an agreement needs every rank that has not died, and so
// one that is frozen would hold it up for ever.
type watch struct {
	named []int // ranks of all
	limit context.Context
}

func newWatch(c call, lost []fabric.WorldRank) (w *watch, stop func()) {
	now, cancel := context.WithCancel(context.Background())
	cancel()
	w = new(watch)
	ids, _ := c.identify(lost) // regroup reports a stranger
	for rank, id := range c.inAll {
		if id != c.me && contains(ids, id) {
			w.named = append(w.named, rank)
		}
	}
	w.limit, stop = c.host.Linger(now, c.windows.timeout)
	return w, stop
}

// silent lists the named processes that are not known to be dead.
func (w *watch) silent(c call) (ids []int) {
	failed := c.all.Failed()
	for _, rank := range w.named {
		if !contains(failed, rank) {
			ids = append(ids, c.inAll[rank])
		}
	}
	return ids
}

// outwait polls done for as long as a named rank lives and the call may wait.
// If the store's Timeout passes first, it interrupts the call. A nil watch does nothing.
func (w *watch) outwait(c call, done func() bool) error {
	for ; w != nil && c.wait.Err() == nil && !done(); c.host.Sleep(watchSleep) {
		silent := w.silent(c)
		if len(silent) == 0 {
			break
		}
		if w.limit.Err() == nil {
			continue
		}
		err := fmt.Errorf("%w: ranks %v were declared lost, but after %v they have not died, and not every rank has called Recover: "+
			"under ULFM a frozen rank must be killed first", fault.ErrStalled, c.worldRanks(silent), c.windows.timeout)
		if c.pending != nil {
			c.pending.abandon(err)
		}
		_ = c.interrupt() // whose error would be the context's
		return err
	}
	return nil
}

// agree is [fabric.Agree] under the call's watch.
func (c call) agree(comm fabric.Comm, flags uint16) (uint16, error) {
	if c.watch == nil {
		return fabric.Agree(c.wait, comm, flags)
	}
	agreement, err := comm.StartAgree(flags)
	if err != nil {
		return 0, err
	}
	err = c.watch.outwait(c, func() bool {
		done, err := agreement.Test()
		return done || err != nil
	})
	if err != nil {
		return 0, err
	}
	return agreement.Wait(c.wait)
}
