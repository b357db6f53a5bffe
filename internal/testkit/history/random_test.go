package history

import (
	"bytes"
	"flag"
	"maps"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	firstSeed = flag.Uint64("seed", 0, "the first seed of TestRandomHistories")
	histories = flag.Uint64("histories", 2000, "how many seeds it runs; with 1 it prints the plan and every step")
)

// check runs a plan, and if it fails, shows it with the end of its history.
func check(t *testing.T, plan Plan, options Options) Result {
	t.Helper()
	result, err := Run(plan, options)
	if err != nil {
		const shown = 60
		var log strings.Builder
		_, _ = Run(plan, Options{Log: &log}) // which fails again
		lines := slices.Collect(strings.Lines(log.String()))
		t.Fatalf("%v\n%v\nthe last steps:\n%s", err, plan, strings.Join(lines[max(len(lines)-shown, 0):], ""))
	}
	return result
}

// A tally adds up the events of many histories.
type tally map[Event]int

func (sum tally) add(result Result) {
	for event, count := range result.Counts {
		sum[event] += count
	}
}

// require fails a test whose histories were too tame to show anything.
func (sum tally) require(t *testing.T, events ...Event) {
	t.Helper()
	for _, event := range slices.Sorted(maps.Keys(sum)) {
		t.Logf("%9d %s", sum[event], event)
	}
	for _, event := range events {
		if sum[event] == 0 {
			t.Errorf("there were no %s", event)
		}
	}
}

func TestRandomHistories(t *testing.T) {
	const enough = 10
	sum, failures := tally{}, 0
	var options Options
	if *histories == 1 {
		options.Log = os.Stdout
	}
	for seed := *firstSeed; seed < *firstSeed+*histories && failures < enough; seed++ {
		plan := Random(seed)
		result, err := Run(plan, options)
		if sum.add(result); err != nil {
			failures++
			t.Errorf("replay with -run RandomHistories -seed %d -histories 1: %v", seed, err)
		}
		if *histories == 1 {
			t.Log(plan)
		}
	}
	if *histories >= 1000 {
		sum.require(t, Deaths, Commits, Recoveries, Promotions, Loads, Losses, Mended, Restores, Adoptions, Dues, Unseen, Resettled, Rebuilds, Narrowed, Finished)
	}
}

// These are too rare for the short run to meet.
func TestHistoriesThatFoundFaults(t *testing.T) {
	for _, seed := range []uint64{6432, 7845, 18721, 35031, 39858, 41247, 90925} {
		check(t, randomPlan(seed, false), Options{})
	}
}

func TestSeedReplaysItsHistory(t *testing.T) {
	digests := map[uint64]bool{}
	const seeds = 100
	for seed := range uint64(seeds) {
		var first, second bytes.Buffer
		a := check(t, Random(seed), Options{Log: &first})
		check(t, Random(seed+seeds), Options{}) // which leaves other bytes in the pooled memory
		b := check(t, Random(seed), Options{Log: &second})
		if a.Digest != b.Digest || !maps.Equal(a.Counts, b.Counts) || !bytes.Equal(spillDirs.ReplaceAll(first.Bytes(), nil), spillDirs.ReplaceAll(second.Bytes(), nil)) {
			t.Fatalf("seed %d has two histories", seed)
		}
		digests[a.Digest] = true
	}
	if len(digests) != seeds {
		t.Fatalf("%d seeds have only %d histories", seeds, len(digests))
	}
}

var spillDirs = regexp.MustCompile(`/history\d+`)
