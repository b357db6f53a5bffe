// Command chaos runs seeded histories of submit, load, repair and recover on
// real ranks, kills some with SIGKILL at random moments, and checks every byte
// against a model. It needs an MPI with ULFM; "make chaos" provides one.
//
// A seed fixes the configuration, the history and the victims. Where in the
// history each kill lands also depends on the machine's timing.
package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
)

// An outcome is how one run ended.
type outcome int

const (
	recovered outcome = iota
	lossReported
	endedByMPI
	hung
	wrong
	outcomes
)

var outcomeNames = [outcomes]string{"recovered", "loss correctly reported", "job ended by MPI", "hung", "wrong"}

func main() {
	runs := flag.Int("runs", 500, "how many histories to run")
	first := flag.Uint64("seed", 1, "the first run's seed; the others count up from it")
	short := flag.Bool("short", false, "run 24 histories and the known hard ones, as CI does")
	limit := flag.Duration("limit", time.Minute, "how long a run may take before it counts as hung")
	verbose := flag.Bool("v", false, "print every run")
	flag.Parse()
	if launch.UnderLauncher() {
		os.Exit(runRank(newPlan(*first), *limit))
	}
	var seeds []uint64
	if *short {
		*runs, seeds = 24, slices.Repeat(hardSeeds, 3)
	}
	for i := range max(*runs, 0) {
		seeds = append(seeds, *first+uint64(i))
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt)
	err := campaign(ctx, seeds, *limit, *verbose)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "chaos:", err)
		os.Exit(1)
	}
}

func campaign(ctx context.Context, seeds []uint64, limit time.Duration, verbose bool) error {
	launcher, err := launch.Detect()
	if err != nil {
		return err
	}
	if !launcher.ULFM {
		return fmt.Errorf("%v has no ULFM; use make chaos", launcher)
	}
	var counts [outcomes]int
	deaths, struck := 0, map[string]int{}
	for _, seed := range seeds {
		p := newPlan(seed)
		how, result, output, err := run(ctx, p, limit)
		if err != nil {
			return err
		}
		counts[how]++
		deaths += len(result.Killed())
		for line := range strings.Lines(output) {
			if during, ok := strings.CutPrefix(strings.TrimSpace(line), markKilled); ok {
				struck[during]++
			}
		}
		if verbose || how > lossReported {
			fmt.Printf("seed %d: %s (%v): %v\n", seed, outcomeNames[how], p, result)
		}
		if how > lossReported {
			fmt.Println(output)
		}
	}
	fmt.Printf("%d runs on %v, %d deaths, during:", len(seeds), launcher, deaths)
	for _, during := range slices.Sorted(maps.Keys(struck)) {
		fmt.Printf(" %s %d", during, struck[during])
	}
	fmt.Println()
	for how, name := range outcomeNames {
		fmt.Printf("%6d %s\n", counts[how], name)
	}
	// What MPI itself ends is allowed once in a hundred runs, or part of one.
	if counts[wrong]+counts[hung] > 0 || counts[endedByMPI] > (len(seeds)+99)/100 {
		return errors.New("failed; repeat a run with -seed N -runs 1")
	}
	return nil
}

func run(ctx context.Context, p plan, limit time.Duration) (outcome, launch.Result, string, error) {
	self, err := os.Executable()
	if err != nil {
		return 0, launch.Result{}, "", err
	}
	var output bytes.Buffer
	limited, cancel := context.WithTimeout(ctx, limit)
	defer cancel()
	result, err := launch.Run(limited, launch.Job{
		Ranks: p.ranks, Transport: p.transport, Stdout: &output, Stderr: &output,
		Program: []string{self, "-seed", strconv.FormatUint(p.seed, 10), "-limit", limit.String()},
	})
	text := output.String()
	unplanned := slices.ContainsFunc(result.Killed(), func(rank int) bool { _, planned := p.kills[rank]; return !planned })
	switch {
	case ctx.Err() != nil:
		return 0, result, text, ctx.Err()
	case strings.Contains(text, markWrong) || strings.Contains(text, "\npanic: ") || strings.HasPrefix(text, "panic: "):
		return wrong, result, text, nil
	case limited.Err() != nil:
		return hung, result, text, nil
	case err != nil:
		return 0, result, text, err
	case !result.Success() || unplanned:
		return endedByMPI, result, text, nil
	case !strings.Contains(text, markFinished):
		return wrong, result, text, nil
	case strings.Contains(text, markLoss):
		return lossReported, result, text, nil
	}
	return recovered, result, text, nil
}
