package checkpoint

import (
	"cmp"
	"context"
	"time"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/base/interval"
	"github.com/rmastore/rmastore/rma"
)

// Clocks and signals differ from rank to rank, so the ranks decide at meetings,
// and there also fix how many steps pass before the next. Those in between only
// count.
const (
	// meetingPeriod is the longest time between meetings, if steps keep their pace.
	meetingPeriod = time.Second
	// The pace may drop, so meetings are also at most fewSteps apart, or as many as
	// it takes for one to add no more than stepBudget to each.
	fewSteps   = 512
	stepBudget = 100 * time.Nanosecond
)

// A schedule is the same on all ranks, except for its times.
type schedule struct {
	quiet   uint64 // steps to go that need no meeting
	nextAt  uint64 // the number of the step after those
	resumed bool   // the checkpoint is restored, or there was none
	running bool   // the first step is over
	verdict *bool  // whether the coming step saves, once that is decided

	reach          uint64 // doubles at each meeting, as trust in the pace grows
	metAt, savedAt uint64
	agreed         minutes

	lastMeeting, lastSave, lastSpill time.Time
	meetingCost, saveCost            time.Duration
}

// step is the number of the coming step, counted from 0 and through restarts.
func (s *schedule) step() uint64 { return s.nextAt - s.quiet }

// Step marks a point at which the regions hold the program's whole state. It is
// collective. The first call restores them, if there is a checkpoint, and later
// ones save them when that is due. After a warning it saves, spills if there is
// a directory, and returns [ErrStopped].
func (c *Checkpoint) Step(ctx context.Context) error {
	if c.quiet > 0 {
		c.quiet--
		return nil
	}
	if !c.running {
		return c.advance(c.Resume(ctx))
	}
	due, err := c.Due(ctx)
	if due {
		err = c.save(ctx)
	}
	return c.advance(err)
}

// Save is a [Checkpoint.Step] that saves whether or not that is due.
func (c *Checkpoint) Save(ctx context.Context) error {
	if err := c.Resume(ctx); err != nil {
		return err
	}
	c.nextAt, c.quiet = c.step(), 0
	return c.advance(c.save(ctx))
}

// Due reports whether the next [Checkpoint.Step] will save, and so whether
// streams must be written before it. It is collective.
func (c *Checkpoint) Due(ctx context.Context) (bool, error) {
	switch every := c.settings.every; {
	case c.ended != nil || c.quiet > 0 || !c.running:
		return false, c.ended
	case c.verdict != nil:
		return *c.verdict, nil
	case every.Steps > 0 && c.step()-c.savedAt >= uint64(every.Steps):
		return true, nil
	}
	m, err := c.meet(ctx, toDecide)
	if err != nil {
		return false, err
	}
	due := m.warned || c.settings.every.Steps == 0 && m.sinceSave >= c.interval()
	c.verdict = &due
	return due, nil
}

// interval is the time between saves, if they do not go by steps. Until one
// has been timed, the automatic one is zero.
func (c *Checkpoint) interval() time.Duration {
	return cmp.Or(c.settings.every.Time, interval.Optimal(c.agreed.saveCost, c.settings.mtbf))
}

// advance ends a step that was not quiet, and counts out those that will be.
func (c *Checkpoint) advance(err error) error {
	if c.verdict = nil; err != nil {
		return err
	}
	c.running = true
	m, pace := c.agreed, max(c.agreed.pace, 1)
	c.reach = max(1, min(2*c.reach, uint64(meetingPeriod/pace), max(fewSteps, uint64(m.meetingCost/stepBudget))))
	stride := c.reach
	if every := c.settings.every; every.Steps > 0 {
		stride = min(stride, c.savedAt+uint64(every.Steps)-c.step())
	} else {
		stride = min(stride, uint64(max(0, c.interval()-m.sinceSave)/pace)+1)
	}
	c.nextAt, c.quiet = c.nextAt+stride, stride-1
	return nil
}

// start begins the schedule at a step.
func (s *schedule) start(step uint64) {
	now := time.Now()
	*s = schedule{resumed: true, nextAt: step, metAt: step, savedAt: step, lastMeeting: now, lastSave: now, lastSpill: now}
}

func (s *schedule) noteSave(began time.Time) {
	now := time.Now()
	s.saveCost, s.lastSave, s.lastMeeting = max(now.Sub(began), 1), now, now
	s.savedAt, s.agreed.sinceSave = s.step(), 0
}

// A purpose is what a rank has come to a meeting for.
type purpose int64

const (
	toDecide purpose = iota
	toSave
	toFinish
)

// minutes is the outcome of a meeting.
type minutes struct {
	warned, reshaped, newInput bool // on any rank
	// The slowest rank's. pace is the time of a step since the meeting before.
	sinceSave, sinceSpill, pace, saveCost time.Duration
	// That of the rank which came last to the meeting before, and so did not wait.
	meetingCost time.Duration
}

// meet is one reduction, or fails on all ranks.
func (c *Checkpoint) meet(ctx context.Context, why purpose) (minutes, error) {
	var (
		mine    = minutes{warned: c.warning.heard() || c.agreed.warned, pace: c.agreed.pace}
		mistake = c.mistake
	)
	if why == toSave && mistake == nil {
		mine.reshaped, mine.newInput, mistake = c.survey()
	}
	began := time.Now()
	if steps := c.step() - c.metAt; steps > 0 {
		mine.pace = began.Sub(c.lastMeeting) / time.Duration(steps)
	}
	v := [...]int64{
		int64(why), -int64(why), truth(mistake != nil), truth(mine.warned), truth(mine.reshaped), truth(mine.newInput),
		int64(began.Sub(c.lastSave)), int64(began.Sub(c.lastSpill)), int64(mine.pace), int64(c.saveCost), -int64(c.meetingCost),
	}
	if err := rma.Allreduce(ctx, c.Comm(), rma.Max, v[:]); err != nil {
		return minutes{}, err
	}
	switch {
	case v[0] != -v[1]:
		return minutes{}, fault.Invalidf("the ranks are out of step: each must make the same calls of the checkpoint, equally often")
	case v[2] > 0:
		return minutes{}, c.state.Agree(ctx, mistake)
	}
	c.agreed = minutes{
		warned: v[3] > 0, reshaped: v[4] > 0, newInput: v[5] > 0,
		sinceSave: time.Duration(v[6]), sinceSpill: time.Duration(v[7]), pace: time.Duration(v[8]), saveCost: time.Duration(v[9]),
		meetingCost: time.Duration(-v[10]),
	}
	c.metAt, c.lastMeeting = c.step(), time.Now()
	c.meetingCost = c.lastMeeting.Sub(began)
	return c.agreed, nil
}

func truth(b bool) int64 {
	if b {
		return 1
	}
	return 0
}
