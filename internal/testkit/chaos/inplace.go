package main

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/hosts"
	"github.com/rmastore/rmastore/internal/testkit/trial"
)

// What ranks print, in Go and in C.
const (
	markWrong    = "WRONG: "
	markLoss     = "LOSS: "
	markFinished = "FINISHED"
)

// deathNote names the file in which a victim says what it was doing, just
// before it kills itself. A rank without one has not been killed by the plan.
func deathNote(dir string, rank int) string { return filepath.Join(dir, "dead."+strconv.Itoa(rank)) }

// inPlace runs jobs whose survivors recover without a restart.
type inPlace struct{ acrossHosts bool }

func (c inPlace) run(ctx context.Context, seed uint64, dir string) (r report, err error) {
	p := newPlan(seed, c.acrossHosts, parity)
	var output strings.Builder
	job := launch.Job{Ranks: p.ranks, Transport: p.transport, Stdout: &output, Stderr: &output}
	if job.Program, err = p.program(dir); err != nil {
		return r, err
	}
	if c.acrossHosts {
		cluster, startErr := hosts.Start(p.ranks / ranksPerHost)
		if startErr != nil {
			return r, startErr
		}
		defer func() { err = errors.Join(err, cluster.Close()) }()
		if job.Env, err = trial.LaunchEnv(cluster, ranksPerHost); err != nil {
			return r, err
		}
	}
	result, err := launch.Run(ctx, job)
	if err != nil && ctx.Err() == nil {
		return r, err
	}

	var planned []int
	for _, rank := range result.Killed() {
		if during, err := os.ReadFile(deathNote(dir, rank)); err == nil {
			planned, r.deaths = append(planned, rank), append(r.deaths, string(during))
		}
	}
	r.plan, r.why = p.String(), fmt.Sprintf("%v\n%s", result, &output)
	r.outcome = judge(result, planned, output.String(), err != nil)
	return r, nil
}

// judge counts every crash against us, also one inside MPI: the store is there
// to keep the program clear of those.
func judge(result launch.Result, planned []int, output string, timedOut bool) trial.Outcome {
	switch {
	case strings.Contains(output, markWrong):
		return trial.WrongResult
	case trial.GoCrashed(output), slices.ContainsFunc(result.Fates, func(f launch.Fate) bool { return f.Signal != 0 && !f.Killed() }):
		return trial.Crashed
	case timedOut:
		return trial.Hung
	case !result.Success() || !slices.Equal(result.Killed(), planned):
		return trial.GaveUp
	case !strings.Contains(output, markFinished):
		return trial.WrongResult
	case strings.Contains(output, markLoss):
		return trial.Reported
	}
	return trial.Finished
}

// program returns the words that start one of the plan's ranks.
func (p plan) program(dir string) ([]string, error) {
	if !p.inC {
		self, err := os.Executable()
		kind := map[bool]string{false: "local", true: "hosts"}[p.acrossHosts]
		return []string{self, "-rank-dir", dir, "-kind", kind, "-seed", fmt.Sprint(p.seed), "-limit", limit.String(), "-parity=" + parity.String()}, err
	}
	kit, err := trial.Build()
	words := []string{
		kit.Path("halo"), "dir=" + dir, fmt.Sprint("seed=", p.seed), fmt.Sprint("steps=", steps+1),
		fmt.Sprint("replicas=", p.config.Replicas), fmt.Sprint("spares=", p.config.Spares), fmt.Sprint("flags=", p.flagsInC()),
		"parity=" + p.config.Parity.String(),
		fmt.Sprint("cart=", map[bool]int{true: 1}[p.cart]), fmt.Sprint("patience=", int(limit.Seconds()*3/4)),
	}
	for rank, k := range p.kills {
		early := map[bool]int{true: 1}[k.inRecovery]
		words = append(words, fmt.Sprintf("kill%d=%d,%d,%d", rank, k.step, k.delay.Microseconds(), early))
	}
	return words, err
}
