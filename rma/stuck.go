package rma

// #include "ulfm.h"
import "C"

import (
	"fmt"
	"os"
	"time"
)

// stuckStatus is the exit status of a rank that is stuck in a window's making or freeing.
const stuckStatus = 70

// A patience is how long a rank stays in a call that ULFM does not cover.
type patience struct {
	afterDeath time.Duration
	// inAll is for a call that has failed on another rank only.
	inAll time.Duration
}

// patienceFor is far more than a window of so many ranks takes, with an adapter
// that pins so many bytes of each.
func patienceFor(ranks, bytes int) patience {
	p := patience{afterDeath: time.Minute, inAll: 10*time.Minute + time.Duration(ranks)*100*time.Millisecond}
	if info.PinsMemory {
		p.inAll += time.Duration(bytes>>30) * time.Minute
	}
	return p
}

// exitIfStuck ends this rank unless stop is called in time.
func (w *Window) exitIfStuck(call string) (stop func()) {
	if !info.ULFM {
		return func() {}
	}
	return patienceFor(w.comm.Size(), len(w.memory)).watch(w.comm, func(why string) {
		fmt.Fprintf(os.Stderr, "rmastore: %s is stuck, %s; ending this rank\n", call, why)
		os.Exit(stuckStatus)
	})
}

// watch calls giveUp, from another goroutine, if patience runs out before stop is called.
func (p patience) watch(c *Comm, giveUp func(why string)) (stop func()) {
	heard := C.rma_deaths_heard()
	dead, _, _ := c.knownDead() // the call that follows reports any error
	stopped := make(chan struct{})
	go func() {
		// Counting ticks leaves out any time for which the job was suspended.
		tick := p.afterDeath / 60
		ticker := time.NewTicker(tick)
		defer ticker.Stop()
		var waited, bereaved time.Duration
		for waited < p.inAll && bereaved < p.afterDeath {
			select {
			case <-stopped:
				return
			case <-ticker.C:
			}
			if waited += tick; len(dead) > 0 || C.rma_deaths_heard() != heard {
				bereaved += tick
			}
		}
		if bereaved > 0 {
			giveUp("because a rank has died")
		} else {
			giveUp("most likely because it failed on another rank")
		}
	}()
	return func() { close(stopped) }
}
