package main

import (
	"slices"
	"syscall"
	"testing"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/trial"
)

func TestJudge(t *testing.T) {
	ok := launch.Fate{Known: true}
	by := func(signal syscall.Signal) launch.Fate { return launch.Fate{Known: true, Signal: signal} }
	for name, c := range map[string]struct {
		third  launch.Fate // rank 0 finishes, and rank 1 dies as planned
		output string
		want   trial.Outcome
	}{
		"recovery":        {ok, markFinished, trial.Finished},
		"loss":            {ok, markLoss + markFinished, trial.Reported},
		"silence":         {ok, "", trial.WrongResult},
		"wrong bytes":     {ok, markWrong + markFinished, trial.WrongResult},
		"broken pipe":     {by(syscall.SIGPIPE), markFinished, trial.Crashed},
		"crash in Go":     {launch.Fate{Known: true, ExitCode: 2}, "fatal error: concurrent map writes\n", trial.Crashed},
		"unplanned death": {by(syscall.SIGKILL), markFinished, trial.GaveUp},
	} {
		if got := judge(launch.Result{Fates: []launch.Fate{ok, by(syscall.SIGKILL), c.third}}, []int{1}, c.output, false); got != c.want {
			t.Errorf("%s: %v, want %v", name, got, c.want)
		}
	}
}

func TestOnlyLongCampaignsTolerateAnything(t *testing.T) {
	for outcome := trial.GaveUp; outcome < trial.Outcomes; outcome++ {
		for _, runs := range []int{len(campaigns[0].short), 99, 300} {
			counts := [trial.Outcomes]int{trial.Finished: runs - 1}
			counts[outcome]++
			if want := outcome == trial.GaveUp && runs == 300; acceptable(counts, runs) != want {
				t.Errorf("one of %d runs %v: acceptable is %t", runs, outcome, !want)
			}
		}
	}
}

// The blocks are the second range of a 4+2 stripe.
func TestALossMustFitTheDeaths(t *testing.T) {
	span := engine.Range{First: 100, Count: 100}
	all, half := []engine.Range{span}, []engine.Range{{First: 100, Count: 50}}
	for name, c := range map[string]struct {
		holders, dead []int
		deaths        int
		listed        []engine.Range
		right         bool
	}{
		"two gone":                 {[]int{nobody, nobody, 2, 3, 4, 5}, nil, 2, nil, true},
		"two gone, and a loss":     {[]int{nobody, nobody, 2, 3, 4, 5}, nil, 3, all, false},
		"three gone":               {[]int{nobody, nobody, 2, 3, 4, nobody}, nil, 3, all, true},
		"three gone, half listed":  {[]int{nobody, nobody, 2, 3, 4, nobody}, nil, 3, half, false},
		"three gone, not its own":  {[]int{nobody, 1, nobody, 3, 4, nobody}, nil, 3, all, false},
		"the third dies in a load": {[]int{nobody, nobody, 2, 3, 4, 5}, []int{5}, 3, half, true},
		"more gone than died":      {[]int{nobody, nobody, 2, 3, 4, nobody}, nil, 2, all, false},
		"a rank holds two places":  {[]int{0, 1, 2, 3, 4, 4}, nil, 0, nil, false},
	} {
		g := group{span: span, holders: c.holders, own: 1, spare: 2}
		err := g.check(engine.Range{Count: 1000}, c.listed, func(rank int) bool { return slices.Contains(c.dead, rank) }, c.deaths)
		if (err == nil) != c.right {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestShortCampaignsHaveParityInBothLanguages(t *testing.T) {
	for _, c := range campaigns[:2] {
		inC := map[bool]int{}
		for _, seed := range c.short {
			if p := newPlan(seed, c.name == "hosts", engine.Parity{}); p.config.Parity.K > 0 {
				inC[p.inC]++
			}
		}
		if len(inC) != 2 {
			t.Errorf("%s: runs with parity, by whether they are in C: %v", c.name, inC)
		}
	}
}
