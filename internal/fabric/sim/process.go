package sim

import (
	"context"
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/rmastore/rmastore/internal/fabric"
)

// A Process is one rank, and its [fabric.Host].
type Process struct {
	job    *job
	rank   fabric.WorldRank
	node   int
	counts map[string]int
	sloth  int // stretches its steps
	steps  int
	port   port // on a Network

	resume func() (struct{}, bool)
	yield  func(struct{}) bool
	unwind func()
	turn   uint64 // how often it has been resumed
	alert  bool   // it is parked, and news resumes it
	polls  int    // in a row, with no news
	call   string // of its last step
	wait   wait
	polled func() []*Process // whom it has polled for since it last did more, if that is known

	dead, returned, reaped bool
	damaged                bool
	heard                  []*Process    // the dead that it knows of
	awayUntil              time.Duration // it is outside MPI until then
	refused                string

	memories []*memory
	scratch  [][]byte
}

// Rank is p's rank in its job.
func (p *Process) Rank() fabric.WorldRank { return p.rank }

// Node is the node that p runs on.
func (p *Process) Node() int { return p.node }

// Dead reports whether p has been killed.
func (p *Process) Dead() bool { return p.dead }

// Gone reports whether p has been killed or has returned from [Job.Main].
func (p *Process) Gone() bool { return p.dead || p.returned }

// Logf adds a line to [Cluster.Log].
func (p *Process) Logf(format string, args ...any) {
	if log := p.job.Log; log != nil {
		fmt.Fprintf(log, "%12.3f µs  rank %d  %s\n", float64(p.job.now)/1e3, p.rank, fmt.Sprintf(format, args...))
	}
}

// Kill ends p at its next step, or where it waits. It returns, even to p itself.
func (p *Process) Kill() {
	j := p.job
	if p.dead || p.reaped {
		return
	}
	p.Logf("DIES")
	if p.dead = true; !p.returned {
		j.running--
	}
	j.deaths++
	if !j.ReportsDeaths {
		return
	}
	for _, other := range j.processes {
		if !other.dead {
			j.After(j.notice(), func() { other.hear(p) })
		}
	}
	j.agreeing = slices.DeleteFunc(j.agreeing, (*round).decide)
}

// Die is Kill for p itself, and does not return.
func (p *Process) Die() {
	p.Kill()
	p.halt()
}

func (p *Process) hear(dead *Process) {
	if !p.dead && !p.knowsDead(dead) {
		p.Logf("hears that rank %d is dead", dead.rank)
		p.heard = append(p.heard, dead)
		p.Wake()
	}
}

func (p *Process) knowsDead(other *Process) bool {
	return other.dead && slices.Contains(p.heard, other)
}

// Refuse makes p's next call of the given name fail, if that is one that asks the
// machine for something: Reserve, Scratch, Commit, Depot, or a method of a depot.
// The empty name cancels a refusal.
func (p *Process) Refuse(call string) { p.refused = call }

// park hands over to the scheduler, until an event for this turn.
func (p *Process) park() {
	if !p.yield(struct{}{}) {
		panic(reaped{})
	}
	p.turn++
	p.alert = false
}

// halt stops a process that is dead. Every call on the fabric starts with it.
func (p *Process) halt() {
	if p.reaped {
		panic(reaped{})
	}
	if p.dead {
		p.park()
	}
}

func (p *Process) resumeAfter(d time.Duration) {
	p.job.events.push(event{at: p.job.now + d, process: p, turn: p.turn})
}

func (p *Process) pause(d time.Duration) {
	p.resumeAfter(d)
	p.park()
}

// Wake tells p that something has changed, so that it looks again at what it waits for.
func (p *Process) Wake() {
	p.polls = 0
	if p.alert {
		p.alert = false
		p.resumeAfter(0)
	}
}

// maxSteps is far more than a rank takes, unless it goes round in circles.
const maxSteps = 1 << 18

// mark makes this a step, without letting time pass.
func (p *Process) mark(call string) {
	j := p.job
	p.halt()
	if p.call = call; j.Log != nil {
		p.Logf("%s", call)
	}
	j.digest = (j.digest ^ uint64(j.now)<<20 ^ uint64(p.rank)<<8 ^ uint64(len(call))) * 0x9e3779b97f4a7c15
	j.digest ^= j.digest >> 32
	if p.steps++; p.steps > maxSteps {
		p.misuse("has taken %d steps, and does not end", maxSteps)
	}
	if j.OnStep != nil {
		j.OnStep(p, call)
		p.halt()
	}
}

func (p *Process) step(call string) {
	p.halt()
	p.pause(time.Duration(p.sloth) * p.job.latency())
	p.mark(call)
	p.polls, p.polled, p.job.advanced = 0, nil, p.job.now
}

// poll is a step that only looks. A rank that keeps looking in vain is made ever
// slower until there is news, so that a long wait takes few steps.
func (p *Process) poll(call string) {
	const eager, slowest = 8, 20
	p.halt()
	p.polls++
	if p.alert = p.polls > eager; p.alert {
		p.pause(time.Microsecond << min(p.polls-eager, slowest))
	} else {
		p.pause(time.Duration(p.sloth) * p.job.latency())
	}
	p.mark(call)
}

// request is a step that [Process.Refuse] can make fail.
func (p *Process) request(call string, kind error) error {
	if p.step(call); p.refused != call {
		return nil
	}
	p.refused = ""
	return fmt.Errorf("%w: %s was refused", kind, call)
}

// block waits until ready, and reports false if ctx has ended first.
func (p *Process) block(ctx context.Context, awaited func() []*Process, ready func() bool) bool {
	for !ready() {
		if ctx.Err() != nil {
			return false
		}
		p.wait, p.alert = wait{awaited, ctx.Done() != nil}, true
		p.park()
		p.wait = wait{}
	}
	return true
}

// Await is a wait outside MPI, for tests whose ranks have another way to talk.
// Whoever makes ready true must [Process.Wake] p.
func (p *Process) Await(what string, ready func() bool) {
	p.halt()
	p.call = what
	p.block(context.Background(), nil, ready)
}

// misuse ends the job for a call that real MPI would answer with a crash, a hang
// or wrong bytes.
func (p *Process) misuse(format string, args ...any) {
	p.job.Fail(fmt.Errorf("rank %d, in %s: %s", p.rank, p.call, fmt.Sprintf(format, args...)))
	for {
		p.park()
	}
}

// Facts implements [fabric.Host].
func (p *Process) Facts() fabric.Facts {
	j := p.job
	return fabric.Facts{
		Node: "node" + strconv.Itoa(p.node), PageBytes: j.PageBytes, WorldSize: len(j.processes), Job: j.Name,
		ReportsDeaths: j.ReportsDeaths, Pins: j.Pins, Threads: j.Threads,
	}
}

// Damaged implements [fabric.Host]. As in MPI, news counts once a call has shown it.
func (p *Process) Damaged() bool { return p.damaged }

// Count implements [fabric.Host].
func (p *Process) Count(name string) int {
	if p.counts == nil {
		p.counts = map[string]int{}
	}
	p.counts[name]++
	return p.counts[name] - 1
}

// Random implements [fabric.Host].
func (p *Process) Random() uint64 { return p.job.random.Uint64() }

// Sleep implements [fabric.Host]. It may oversleep.
func (p *Process) Sleep(d time.Duration) {
	p.poll("Sleep")
	p.pause(d)
}

// Compute keeps p outside MPI for d.
func (p *Process) Compute(d time.Duration) {
	p.step("Compute")
	p.awayUntil = p.job.now + d
	p.pause(d)
	p.job.advanced = p.job.now
}

type task struct {
	owner *Process
	done  bool
	err   error
}

// Go implements [fabric.Host]. The work is done all at once, some time later, or
// never if p has died by then.
func (p *Process) Go(work func() error) fabric.Task {
	p.step("Go")
	t := &task{owner: p}
	p.job.After(p.job.notice(), func() {
		if !p.dead {
			t.err, t.done = work(), true
			p.Wake()
		}
	})
	return t
}

func (t *task) Wait(ctx context.Context) error {
	t.owner.step("Task.Wait")
	if !t.owner.block(ctx, nil, func() bool { return t.done }) {
		return ctx.Err()
	}
	return t.err
}
