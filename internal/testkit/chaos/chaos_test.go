package main

import (
	"syscall"
	"testing"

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
