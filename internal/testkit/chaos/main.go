// Command chaos runs seeded histories on real ranks, kills ranks or hosts at
// random moments, and checks every byte. docs/chaos.md describes the campaigns.
//
// A seed fixes the configuration, the history and the victims. Where in the
// history each kill lands also depends on the machine's timing.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"os"
	"os/signal"
	"slices"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/trial"
	"github.com/rmastore/rmastore/layout"
)

// A campaign is one kind of run.
type campaign struct {
	name string
	// short lists the seeds of a short campaign.
	short []uint64
	// run ends when ctx does. Its error says that the run could not be made.
	run func(ctx context.Context, seed uint64, dir string) (report, error)
}

// A report is how one run went.
type report struct {
	outcome trial.Outcome
	plan    string
	why     string   // for an outcome that is not right: all that is known
	deaths  []string // what was going on at each
}

var campaigns = []campaign{
	{"local", slices.Concat(count(1, 16), hardSeeds, hardSeeds), inPlace{}.run},
	{"hosts", count(1, 12), inPlace{acrossHosts: true}.run},
	{"restart", count(1, 4), runRestarts},
}

func count(first uint64, runs int) (seeds []uint64) {
	for i := range max(runs, 0) {
		seeds = append(seeds, first+uint64(i))
	}
	return seeds
}

var (
	kind    = flag.String("kind", "all", "the campaign: local, hosts, restart or all")
	runs    = flag.Int("runs", 300, "how many histories each campaign runs")
	first   = flag.Uint64("seed", 1, "the first run's seed; the others count up from it")
	short   = flag.Bool("short", false, "run a few fixed histories and tolerate no failure, as CI does")
	limit   = flag.Duration("limit", 90*time.Second, "how long a run may take before it counts as hung")
	verbose = flag.Bool("v", false, "print every run")
	rankDir = flag.String("rank-dir", "", "makes this process a rank of a run, which has that directory")
	parity  layout.Parity
)

func main() {
	flag.TextVar(&parity, "parity", parity, "give every run this `K+M` parity, and enough ranks for it")
	flag.Parse()
	if *rankDir != "" {
		os.Exit(runRank(newPlan(*first, *kind == "hosts", parity), *rankDir, *limit))
	}
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := conductAll(ctx)
	stop()
	if err != nil {
		fmt.Fprintln(os.Stderr, "chaos:", err)
		os.Exit(1)
	}
}

func conductAll(ctx context.Context) error {
	chosen := slices.DeleteFunc(campaigns, func(c campaign) bool { return *kind != "all" && *kind != c.name })
	if len(chosen) == 0 || *runs < 1 || flag.NArg() > 0 {
		return errors.New("want -kind local, hosts, restart or all, at least one run, and no other arguments")
	}
	if parity.K+parity.M > maxWidth {
		return fmt.Errorf("-parity %v: want at most %d ranges in all", parity, maxWidth)
	}
	launcher, err := launch.Detect()
	if err != nil {
		return err
	}
	if *kind != "restart" && !launcher.ULFM {
		return fmt.Errorf("%v has no ULFM, so only -kind restart can run on it", launcher)
	}
	if _, err := trial.Build(); err != nil { // outside any run's limit
		return err
	}
	var errs []error
	for _, c := range chosen {
		errs = append(errs, c.conduct(ctx, launcher))
	}
	return errors.Join(errs...)
}

func (c campaign) conduct(ctx context.Context, launcher launch.Launcher) error {
	seeds := count(*first, *runs)
	if *short {
		seeds = c.short
	}
	var counts [trial.Outcomes]int
	deaths, struck := 0, map[string]int{}
	for _, seed := range seeds {
		began := time.Now()
		r, err := c.runOne(ctx, seed)
		if err != nil {
			return fmt.Errorf("%s, seed %d: %w", c.name, seed, err)
		}
		counts[r.outcome]++
		deaths += len(r.deaths)
		for _, during := range r.deaths {
			struck[during]++
		}
		if *verbose || r.outcome > trial.Reported {
			fmt.Printf("%s, seed %d: %v in %.1f s (%s), deaths %q\n", c.name, seed, r.outcome, time.Since(began).Seconds(), r.plan, r.deaths)
		}
		if r.outcome > trial.Reported {
			fmt.Println(r.why)
		}
	}
	fmt.Printf("%s: %d runs on %v, %d deaths, during:", c.name, len(seeds), launcher, deaths)
	for _, during := range slices.Sorted(maps.Keys(struck)) {
		fmt.Printf(" %s %d", during, struck[during])
	}
	fmt.Println()
	for outcome, n := range counts {
		fmt.Printf("%6d %v\n", n, trial.Outcome(outcome))
	}
	if !acceptable(counts, len(seeds)) || deaths == 0 && len(seeds) > 1 {
		return fmt.Errorf("%s failed; repeat a run with -kind %[1]s -seed N -runs 1, and the same -parity", c.name)
	}
	return nil
}

// acceptable allows one job in every full hundred to give up, and nothing worse.
func acceptable(counts [trial.Outcomes]int, runs int) bool {
	gaveUp := counts[trial.GaveUp]
	return counts[trial.Finished]+counts[trial.Reported]+gaveUp == runs && gaveUp <= runs/100
}

func (c campaign) runOne(ctx context.Context, seed uint64) (report, error) {
	dir, err := os.MkdirTemp("", "rmastore-chaos-")
	if err != nil {
		return report{}, err
	}
	limited, cancel := context.WithTimeout(ctx, *limit)
	defer cancel()
	r, err := c.run(limited, seed, dir)
	return r, errors.Join(err, context.Cause(ctx), os.RemoveAll(dir))
}
