package main

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"strings"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/hosts"
	"github.com/rmastore/rmastore/internal/testkit/trial"
	"github.com/rmastore/rmastore/layout"
)

const restartSteps = 12

// A restartPlan is all that a seed fixes for a job that loses hosts.
type restartPlan struct {
	hosts, slots, ranks, replicas int
	parity                        layout.Parity
	settings                      []string
	strikes                       []strike
}

// A strike is the loss of a host, some time after a cue.
type strike struct {
	host   int
	unplug bool
	// cue is the kind of event that starts the timer, in an attempt later than
	// the one that the last strike hit. With none it starts at once.
	cue   trial.Kind
	step  int // the least step of the cue
	delay time.Duration
}

func newRestartPlan(seed uint64, parity layout.Parity) restartPlan {
	random := rand.New(rand.NewPCG(seed, 1<<32))
	within := func(d time.Duration) time.Duration { return time.Duration(random.Int64N(int64(d))) }
	p := restartPlan{hosts: 3 + random.IntN(2), slots: 2, replicas: 2 + random.IntN(2)}
	if p.hosts == 4 {
		p.slots = 1
	}
	working := p.hosts - random.IntN(2) // or a host is spare
	if parity.K > 0 || hasParity(seed) {
		working = max(working, 3) // two can spare too little
	}
	p.slots = max(p.slots, (parity.K+parity.M+working-1)/working)
	p.ranks, p.replicas = working*p.slots, min(p.replicas, working)
	if parity.K == 0 && hasParity(seed) {
		parity = codeFor(p.ranks, random)
	}
	if parity.K > 0 {
		p.replicas, p.parity = 0, parity
	}
	p.settings = []string{
		fmt.Sprint("steps=", restartSteps), fmt.Sprint("words=", 1+random.IntN(1<<19)>>random.IntN(4)),
		fmt.Sprint("keep=", 1+random.IntN(2)), fmt.Sprint("async=", random.IntN(2)), fmt.Sprint("pause=", random.IntN(3000)),
		fmt.Sprint("flags=", []int{0, 0, plainPlacement, noChecksums, detectChanges, detectChanges | plainPlacement}[random.IntN(6)]),
	}

	victims := random.Perm(p.ranks / p.slots)
	s := strike{host: victims[0], cue: trial.Committed, step: 1 + random.IntN(restartSteps-2), delay: within(15 * time.Millisecond)}
	switch random.IntN(12) {
	case 0:
		s.cue, s.step, s.delay = "", 0, within(500*time.Millisecond)
	case 1:
		s.cue, s.step, s.delay = trial.Started, 0, within(50*time.Millisecond)
	case 2:
		s.step, s.delay = restartSteps, within(30*time.Millisecond)
	}
	p.strikes = []strike{s}
	if random.IntN(2) == 0 {
		s = strike{host: victims[1], cue: []trial.Kind{"", trial.Started, trial.Loaded, trial.Committed}[random.IntN(4)]}
		milliseconds := map[trial.Kind]int{"": 700, trial.Started: 80, trial.Loaded: 15, trial.Committed: 15}[s.cue]
		s.delay = within(time.Duration(milliseconds) * time.Millisecond)
		p.strikes = append(p.strikes, s)
	}
	for i := range p.strikes {
		p.strikes[i].unplug = random.IntN(10) == 0 // rarely, because noticing it takes seconds
	}
	return p
}

func (p restartPlan) String() string {
	text := fmt.Sprintf("%d ranks on %d×%d slots, %s, %s", p.ranks, p.hosts, p.slots, redundancy(p.replicas, p.parity), strings.Join(p.settings, " "))
	for _, s := range p.strikes {
		text += fmt.Sprintf(", %s node%d %v after %q %d", map[bool]string{false: "kill", true: "unplug"}[s.unplug], s.host, s.delay.Round(time.Millisecond), s.cue, s.step)
	}
	return text
}

func runRestarts(ctx context.Context, seed uint64, dir string) (r report, err error) {
	kit, err := trial.Build()
	if err != nil {
		return r, err
	}
	p := newRestartPlan(seed, parity)
	cluster, err := hosts.Start(p.hosts)
	if err != nil {
		return r, err
	}
	defer func() { err = errors.Join(err, cluster.Close()) }()
	job := &trial.Job{Cluster: cluster, Kit: kit, Dir: dir, Replicas: p.replicas, Parity: p.parity, Settings: p.settings}
	if err := job.Run(ctx, "--hosts", cluster.Slots(p.slots), "-n", fmt.Sprint(p.ranks),
		"--restarts", "3", "--min-ranks", "1", "--host-timeout", "4s"); err != nil {
		return r, err
	}

	attempt := 0
	for _, s := range p.strikes {
		if job.Await(func(all trial.Events) bool { return s.cued(all.Since(attempt)) }) != nil {
			break // the job is over
		}
		time.Sleep(s.delay)
		lose := job.Kill
		if s.unplug {
			lose = job.Unplug
		}
		if err := lose(cluster.Nodes()[s.host]); err != nil {
			return r, err
		}
		events := job.Events()
		r.deaths = append(r.deaths, phase(events.Since(attempt), attempt > 0))
		if len(events) > 0 {
			attempt = max(attempt, events.Last().Attempt+1)
		}
	}
	var why string
	r.outcome, why = job.Verdict(10 * time.Second)
	r.plan, r.why = p.String(), fmt.Sprintf("%s\n%v", why, job)
	return r, nil
}

func (s strike) cued(events trial.Events) bool {
	return s.cue == "" || len(events.Where(func(e trial.Event) bool { return e.Kind == s.cue && e.Step >= s.step })) > 0
}

// phase names what an attempt with these events is doing.
func phase(events trial.Events, restarted bool) string {
	switch {
	case len(events.Of(trial.Checked)) > 0:
		return "close"
	case len(events.Of(trial.Committed)) > 0:
		return "steps"
	case len(events.Of(trial.Restored))+len(events.Of(trial.Fresh)) > 0:
		return "first-submit"
	case len(events) > 0 && restarted:
		return "restore"
	case len(events) > 0:
		return "open"
	case restarted:
		return "relaunch"
	}
	return "launch"
}
