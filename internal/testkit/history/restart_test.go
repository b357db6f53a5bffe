package history

import (
	"slices"
	"testing"

	"github.com/rmastore/rmastore/internal/fabric/sim"
	"github.com/rmastore/rmastore/internal/protocol"
	"github.com/rmastore/rmastore/internal/replica"
)

// restarts returns plans of three launches without scripts. A node is lost after
// the first, whose ranks the second has in another number or order. Where there
// are three copies, another is lost after the second.
func restarts() (plans []Plan) {
	for i, nodes := range [][3][]int{
		{{0, 1, 2}, {2, 0}, {0, 2, 2}},
		{{0, 0, 1, 1, 2, 2}, {0, 2, 3}, {3, 0, 0}},
		{{0, 1, 2, 3}, {3, 4, 2, 0}, {0, 2, 3, 4}},
		{{0, 1, 2}, {0, 0, 2, 3}, {3, 0}},
	} {
		plan := Plan{Seed: uint64(i), Resident: true, Stores: []protocol.Config{
			{BlockSize: 100, Replicas: 2 + i%2, RangeBytes: 1500, Keep: 1 + i/3},
			{BlockSize: replica.VariableSize, Replicas: 2 + i%2, DetectChanges: true},
		}}
		for _, ranks := range nodes {
			plan.Launches = append(plan.Launches, Launch{Nodes: ranks, Traits: sim.Traits{ReportsDeaths: i == 3, Pins: i >= 2, Immediate: i == 1, PageBytes: 1024}})
		}
		plan.Launches[1].LostNodes = []int{1}
		if i%2 == 1 {
			plan.Launches[2].LostNodes = []int{2}
		}
		plans = append(plans, plan)
	}
	return plans
}

var (
	submitBoth  = []Op{first, {Kind: Submit, Store: 1, Bytes: 4000}}
	restoreBoth = []Op{{Kind: Restore}, {Kind: Restore, Store: 1}, loadAll}
	crash       = []Op{{Kind: Crash}}
)

// crashAtEveryStep kills the whole job at each step of some lines of one launch.
func crashAtEveryStep(t *testing.T, plan Plan, launch, from, to int, sum tally) {
	t.Helper()
	atEveryStep(t, plan, launch, from, to, func(f Fault) {
		f.Kind = KillJob
		result := check(t, plan.with(launch, f), Options{})
		if sum.add(result); result.Counts[Struck] != 1 || result.Counts[Dues] < max(result.Counts[Adoptions], 2) || result.Counts[Losses] != 0 {
			t.Fatalf("with %+v, the history had %v\n%v", f, result.Counts, plan)
		}
	})
}

func TestJobKilledAtEveryStepOfASubmit(t *testing.T) {
	sum := tally{}
	for _, plan := range restarts() {
		// The third submit overwrites the memory of the first.
		script := slices.Concat(submitBoth, []Op{larger, {Kind: Submit, Unbounded: true}, {Kind: Start, Store: 1}}, crash)
		plan.Launches = plan.Launches[:2]
		plan.Launches[0].Script, plan.Launches[1].Script = script, restoreBoth
		crashAtEveryStep(t, plan, 0, 2, 4, sum)
	}
	sum.require(t, Adoptions, Unseen)
}

func TestJobKilledAtEveryStepOfARestore(t *testing.T) {
	for name, after := range map[string][]Op{"AndRepair": {{Kind: Repair}}, "AndSubmit": {{Kind: Submit}}} {
		t.Run(name, func(t *testing.T) {
			sum := tally{}
			for _, plan := range restarts() {
				script, from := slices.Concat(restoreBoth, after), FromOpen
				if name == "AndSubmit" {
					from = len(restoreBoth)
				}
				plan.Launches[0].Script = slices.Concat(submitBoth, crash)
				plan.Launches[1].Script = slices.Concat(script, crash)
				plan.Launches[2].Script = restoreBoth
				crashAtEveryStep(t, plan, 1, from, len(script)-1, sum)
			}
			sum.require(t, Adoptions)
		})
	}
}

// Where memory is pinned, Restore replaces the window by one of the same size.
func TestSparePromotedAfterARestoreGetsTheNewWindow(t *testing.T) {
	plan := restarts()[2]
	plan.Stores[0].ReserveBytes, plan.Launches = 100_000, plan.Launches[:2]
	plan.Launches[0].Script = slices.Concat(submitBoth, crash)
	second := &plan.Launches[1]
	second.Nodes, second.Spares, second.LostNodes = []int{0, 1, 2, 3, 3}, 1, nil
	second.Script = slices.Concat(restoreBoth, []Op{{Kind: Die, Rank: 3}, loadAll})
	if result := check(t, plan, Options{}); result.Counts[Promotions] != 1 {
		t.Fatalf("the history had %v", result.Counts)
	}
}

// A rank that dies after recording its copies may have had all of a small version.
func TestRestoreDoesNotReviveThisJobsFailedSubmit(t *testing.T) {
	plan := Plan{Resident: true, Stores: []protocol.Config{{BlockSize: 100, Replicas: 3}}, Launches: []Launch{{
		Traits: sim.Traits{ReportsDeaths: true, PageBytes: 1024}, Nodes: []int{0, 0, 0},
		Script: []Op{{Kind: Submit, Bytes: 100}, {Kind: Agree}, {Kind: Restore}},
	}}}
	record := slices.IndexFunc(check(t, plan, Options{Steps: true}).Steps[0][1], func(s Step) bool { return s.Call == "Write" })
	plan = plan.with(0, Fault{Kind: Starve, Rank: 1, From: FromOpen, Step: record})
	atEveryStep(t, plan, 0, 0, 0, func(death Fault) { check(t, plan.with(0, death), Options{}) })
}
