package history

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/fabric/sim"
	"github.com/rmastore/rmastore/internal/protocol"
	"github.com/rmastore/rmastore/layout"
)

// striped returns a plan with 4+2 for a script, on ranks at the given nodes.
func striped(traits sim.Traits, nodes []int, script ...[]Op) Plan {
	traits.PageBytes, traits.OpenMessages = 1024, 4
	return Plan{
		Stores:   []protocol.Config{{BlockSize: 100, RangeBytes: 200, Parity: layout.Parity{K: 4, M: 2}}},
		Launches: []Launch{{Traits: traits, Nodes: nodes, Script: slices.Concat(script...)}},
	}
}

func die(ranks ...int) (ops []Op) {
	for _, rank := range ranks {
		ops = append(ops, Op{Kind: Die, Rank: fabric.WorldRank(rank)}, Op{Kind: Agree})
	}
	return ops
}

// The model checks every loss list against the holders, in both directions.
func TestParityLosesNothingToAnyTwoDeathsAndExactlyTheRightBlocksToThree(t *testing.T) {
	sum, nodes := tally{}, []int{0, 1, 2, 3, 4, 5, 6}
	for a := range nodes {
		for b := range a {
			for c := range b + 1 {
				plan := striped(sim.Traits{ReportsDeaths: c%2 == 0}, nodes, []Op{larger}, die(a, b, c), []Op{loadAll})
				result := check(t, plan, Options{})
				if sum.add(result); result.Counts[Finished] != 1 || c == b && result.Counts[Losses] > 0 {
					t.Fatalf("the deaths of %d, %d and %d gave %v", a, b, c, result.Counts)
				}
			}
		}
	}
	sum.require(t, Losses, Rebuilds)
}

func TestParityWithDeathsAtEveryStep(t *testing.T) {
	small := Op{Kind: Submit, Bytes: 4000}
	for _, target := range []target{
		{"Submit", []Op{small, {Kind: Submit, Bytes: 5000, Unbounded: true}}, 1, 1, nil},
		{"Incremental", []Op{small, {Kind: Start}}, 1, 1, nil},
		{"Repair", slices.Concat([]Op{small}, die(6), []Op{{Kind: Repair}}), 3, 3, nil},
		{"RepairOnTooFewRanks", slices.Concat([]Op{small}, die(6), []Op{{Kind: Repair}}, die(0), []Op{{Kind: Repair}}), 6, 6, nil},
	} {
		for _, reports := range []bool{true, false} {
			t.Run(fmt.Sprintf("%s/%t", target.name, reports), func(t *testing.T) {
				plan := striped(sim.Traits{ReportsDeaths: reports, Immediate: !reports}, []int{0, 1, 2, 3, 4, 5, 6}, target.script, []Op{{Kind: Agree}, loadAll})
				sum, random := tally{}, rand.New(rand.NewPCG(1, 2))
				atEveryStep(t, plan, 0, target.from, target.to, func(death Fault) {
					faults := []Fault{death}
					for range random.IntN(3) {
						faults = append(faults, Fault{Kind: KillRank, Rank: fabric.WorldRank(1 + random.IntN(5)), From: FromPrevious, Step: random.IntN(40)})
					}
					result := check(t, plan.with(0, faults...), Options{})
					repaired := target.from / 6 // deaths that a repair has made up for
					if sum.add(result); result.Counts[Deaths]-repaired <= 2 && result.Counts[Losses] > 0 {
						t.Fatalf("%+v have lost data", faults)
					}
				})
				events := []Event{Deaths}
				if reports {
					events = append(events, Rebuilds, Losses, Finished)
				}
				sum.require(t, events...)
			})
		}
	}
}

// A version that is placed anew within a job has one entry for its two places.
func TestJobKilledAtEveryStepOfNarrowingAStripe(t *testing.T) {
	plan := striped(sim.Traits{ReportsDeaths: true}, []int{0, 1, 2, 3, 4, 5}, []Op{first}, die(5), []Op{{Kind: Repair}}, crash)
	plan.Resident, plan.Stores[0].Resident = true, "store"
	second := plan.Launches[0]
	second.Nodes, second.LostNodes, second.Script = []int{1, 2, 3, 4}, []int{0, 5}, []Op{{Kind: Restore}, loadAll}
	plan.Launches = append(plan.Launches, second)
	sum := tally{}
	atEveryStep(t, plan, 0, 3, 3, func(f Fault) {
		f.Kind = KillJob
		result := check(t, plan.with(0, f), Options{})
		if sum.add(result); result.Counts[Adoptions] != 1 || result.Counts[Losses] != 0 {
			t.Fatalf("with %+v, the history had %v", f, result.Counts)
		}
	})
	sum.require(t, Narrowed, Rebuilds)
}

func TestParitySurvivesANodeAndAKillAtEveryStepOfTheRestart(t *testing.T) {
	plan := striped(sim.Traits{}, []int{0, 0, 1, 1, 2, 2}, []Op{first}, crash)
	plan.Resident, plan.Stores[0].Resident = true, "store"
	second, third := plan.Launches[0], plan.Launches[0]
	second.Nodes, second.LostNodes, second.Script = []int{0, 2, 0, 2}, []int{1}, slices.Concat([]Op{{Kind: Restore}, {Kind: Repair}, {Kind: Submit}}, crash)
	third.Nodes, third.Script = []int{2, 0}, []Op{{Kind: Restore}, loadAll}
	plan.Launches = append(plan.Launches, second, third)
	atEveryStep(t, plan, 1, 0, 2, func(f Fault) {
		f.Kind = KillJob
		if result := check(t, plan.with(1, f), Options{}); result.Counts[Adoptions] == 0 || result.Counts[Losses] != 0 || result.Counts[Finished] != 1 {
			t.Fatalf("with %+v, the history had %v", f, result.Counts)
		}
	})
}

// The holder of a range fails to get it from a rank that has died, passes on what it
// has, and dies too before it can vote against the version.
func TestNoParityIsMadeOfBytesThatNeverArrived(t *testing.T) {
	for seed := range uint64(2) {
		plan := striped(sim.Traits{ReportsDeaths: true, EagerBytes: 1 << 20}, []int{0, 1, 2, 3, 4, 5, 6}, []Op{{Kind: Submit, Bytes: 100}, {Kind: Start, Bytes: 100}, loadAll})
		plan.Seed, plan.Stores[0].NoChecksums = seed, true
		steps := check(t, plan, Options{Steps: true}).Steps[0]
		atTransfer := func(rank int) Fault {
			f := Fault{Kind: KillRank, Rank: fabric.WorldRank(rank), From: FromOpen, Step: -1}
			for i, step := range steps[rank] {
				if step.Line == 1 && step.Call == "StartExchange" && f.Step < 0 {
					f.Step = i
				}
			}
			return f
		}
		for sender := range steps {
			for holder := range steps {
				for later := 0; later < 24 && holder != sender; later += 3 {
					second := atTransfer(holder)
					second.Step += later
					check(t, plan.with(0, atTransfer(sender), second), Options{})
				}
			}
		}
	}
}
