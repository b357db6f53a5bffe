package agent

import (
	"sync"
	"time"

	"golang.org/x/sys/unix"
)

// A Clock relates a host's CLOCK_MONOTONIC to this process's time. It does not
// depend on either host's wall clock.
type Clock struct {
	Zero  time.Time     // when the host's clock read 0
	Error time.Duration // the most by which that may be wrong
}

func monotonic() time.Duration {
	var now unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_MONOTONIC, &now) // every system has this clock
	return time.Duration(now.Nano())
}

// driftDivisor allows two clocks to differ in rate by 100 parts in a million,
// twice the tolerance of a common crystal.
const driftDivisor = 10_000

// bounds confines a host's Clock.Zero, from the readings in its answers.
type bounds struct {
	mu          sync.Mutex
	early, late time.Time
	updated     time.Time
	zero        time.Time // as last given out
}

// add takes a reading that the host made between asked and answered.
func (b *bounds) add(asked, answered time.Time, reading time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	early, late := asked.Add(-reading), answered.Add(-reading)
	oldEarly, oldLate := b.at(answered)
	// Bounds that do not overlap mean that a clock has jumped, as after a suspend.
	if !b.updated.IsZero() && !oldEarly.After(late) && !oldLate.Before(early) {
		if oldEarly.After(early) {
			early = oldEarly
		}
		if oldLate.Before(late) {
			late = oldLate
		}
	}
	b.early, b.late, b.updated = early, late, answered
}

func (b *bounds) at(now time.Time) (early, late time.Time) {
	drift := now.Sub(b.updated) / driftDivisor
	return b.early.Add(-drift), b.late.Add(drift)
}

// clock keeps its estimate until that is proved wrong, so that a host's events stay in order.
func (b *bounds) clock(now time.Time) Clock {
	b.mu.Lock()
	defer b.mu.Unlock()
	early, late := b.at(now)
	if b.zero.Before(early) || b.zero.After(late) {
		b.zero = early.Add(late.Sub(early) / 2)
	}
	return Clock{b.zero, max(b.zero.Sub(early), late.Sub(b.zero))}
}
