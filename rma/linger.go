package rma

// #include "comm.h"
// #include "library.h"
import "C"

import (
	"context"
	"fmt"
	"os"
	"strconv"
	"sync/atomic"
	"time"
	"unsafe"
)

const (
	lingerVariable = "RMASTORE_LINGER_SECONDS"
	// briefLinger is for a rank that is out of step: others may be waiting for it to go.
	briefLinger = time.Second
	maxLinger   = 365 * 24 * time.Hour
)

var (
	lingerLimit = 30 * time.Second
	outOfStep   atomic.Bool
	farewells   []*farewell // under lineage
)

func readLingerLimit() error {
	text := os.Getenv(lingerVariable)
	if text == "" {
		return nil
	}
	seconds, err := strconv.ParseFloat(text, 64)
	if err != nil || !(seconds >= 0) {
		return fmt.Errorf("%s is %q, which is no number of seconds", lingerVariable, text)
	}
	lingerLimit = time.Duration(min(seconds, maxLinger.Seconds()) * float64(time.Second))
	return nil
}

// giveUp is for a collective on c that this rank has stopped waiting for.
func (c *Comm) giveUp() {
	outOfStep.Store(true)
	_ = c.Revoke() // the caller's context says why
}

// A farewell is where the survivors of a recovery meet before they exit. Only
// an MPI without ULFM needs one, since it cannot tell who they are.
type farewell struct {
	comm C.MPI_Comm
	// users counts the communicators of those survivors that are not revoked.
	// With none, this rank has been left out of a later recovery.
	users int
	past  bool // a later recovery has a farewell of its own
}

func (f *farewell) join() *farewell {
	if f != nil {
		f.users++
	}
	return f
}

func (f *farewell) leave() {
	if f != nil {
		f.users--
	}
}

// succeed relates c, a subset of old in a job without ULFM, to old. If all of c's
// ranks have revoked old, they are its survivors. It is collective, since there
// a rank does not hear of another's revocation.
func (c *Comm) succeed(old *Comm) error {
	const intactFlag, revokedFlag = 1, 2
	mine := uint16(intactFlag)
	if old.revoked.Load() {
		mine = revokedFlag
	}
	all, err := c.Agree(context.Background(), mine)
	if all == intactFlag {
		old.derive(c)
	}
	if err != nil || all != revokedFlag || !lingers() {
		return err
	}
	var private C.rma_comm
	if err := check(C.rma_dup(c.c.handle, &private)); err != nil {
		return err
	}
	lineage.Lock()
	defer lineage.Unlock()
	if old.farewell != nil {
		old.farewell.past = true
	}
	c.farewell = &farewell{comm: private.handle, users: 1}
	farewells = append(farewells, c.farewell)
	return nil
}

// linger takes the place of MPI_Finalize in a damaged job.
func linger() error {
	lineage.Lock()
	var comms []C.MPI_Comm
	for _, f := range farewells {
		if f.users > 0 && !f.past {
			comms = append(comms, f.comm)
		}
	}
	lineage.Unlock()
	limit := lingerLimit
	if outOfStep.Load() {
		limit = min(limit, briefLinger)
	}
	return check(C.rma_linger(unsafe.SliceData(comms), C.int(len(comms)), C.int64_t(limit)))
}
