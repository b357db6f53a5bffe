package history

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/fabric/sim"
	"github.com/rmastore/rmastore/internal/protocol"
	"github.com/rmastore/rmastore/internal/replica"
)

var (
	first   = Op{Kind: Submit, Bytes: 3000}
	larger  = Op{Kind: Submit, Bytes: 9000, Unbounded: true}
	loadAll = Op{Kind: LoadAll}
	// sequel shows that the survivors have all the data, and can go on.
	sequel = []Op{{Kind: Agree}, loadAll, {Kind: Submit}, loadAll}
)

// A target is a script, and the lines of it in which ranks are killed.
type target struct {
	name     string
	script   []Op
	from, to int
	phases   []string // that those lines must include
}

var targets = []target{
	{"Open", []Op{first}, FromOpen, FromOpen, []string{phaseOpen}},
	{"Submit", []Op{first, larger}, 1, 1, []string{"Submit"}},
	{"Start", []Op{first, {Kind: Start, Bytes: 5000}}, 1, 1, []string{"Start", phaseWait}},
	{"RecoverAndRepair", []Op{first, {Kind: Die, Rank: 1}, {Kind: Agree}}, 1, 2, []string{phaseRecover, "Repair"}},
	{"Scrub", []Op{first, {Kind: Rot}, {Kind: Scrub}}, 2, 2, []string{"Scrub"}},
	{"Spill", []Op{first, {Kind: Spill}, {Kind: Flush}}, 1, 2, []string{"Spill", "Flush"}},
	{"Close", []Op{first, {Kind: Start}}, 2 + len(sequel), 2 + len(sequel), []string{phaseClose}},
}

// shapes returns a plan without a script for 3 to 5 ranks, with and without spares.
// The other options take turns.
func shapes(reportsDeaths bool) (plans []Plan) {
	for i, spares := range []int{0, 1, 0, 1, 0, 2} {
		ranks := 3 + i/2
		plans = append(plans, Plan{
			Seed:   uint64(i),
			Stores: []protocol.Config{{BlockSize: []int{100, 100, replica.VariableSize}[i%3], Replicas: min(2+i/4, ranks-spares), RangeBytes: 1500}},
			Launches: []Launch{{
				Traits: sim.Traits{ReportsDeaths: reportsDeaths, Pins: i == 1 || i == 2, Immediate: i >= 4, EagerBytes: 256 * (i % 2), OpenMessages: 4},
				Nodes:  []int{0, 1, 2, 1, 0}[:ranks], Spares: spares, Repairs: true,
			}},
		})
	}
	return plans
}

// with returns the plan with more faults in one launch.
func (p Plan) with(launch int, faults ...Fault) Plan {
	p.Launches = slices.Clone(p.Launches)
	p.Launches[launch].Faults = slices.Concat(p.Launches[launch].Faults, faults)
	return p
}

// atEveryStep calls do with a fault for each step that any rank takes in some lines
// of a launch. Up to its fault, such a history is the one without it.
func atEveryStep(t *testing.T, plan Plan, launch, from, to int, do func(Fault)) (phases []string) {
	t.Helper()
	for rank, steps := range check(t, plan, Options{Steps: true}).Steps[launch] {
		for i, step := range steps {
			if step.Line >= from && step.Line <= to {
				phases = append(phases, step.Phase)
				do(Fault{Kind: KillRank, Rank: fabric.WorldRank(rank), From: FromOpen, Step: i})
			}
		}
	}
	return phases
}

func TestDeathAtEveryStep(t *testing.T) {
	for _, reports := range []bool{true, false} {
		for _, target := range targets {
			t.Run(fmt.Sprintf("%s/%s", map[bool]string{true: "reported", false: "declared"}[reports], target.name), func(t *testing.T) {
				sum, random := tally{}, rand.New(rand.NewPCG(1, 2))
				for _, plan := range shapes(reports) {
					launch := &plan.Launches[0]
					if launch.Script = slices.Concat(target.script, sequel); target.name == "Spill" {
						plan.Stores[0].SpillDir = "spills"
					}
					phases := atEveryStep(t, plan, 0, target.from, target.to, func(death Fault) {
						result := check(t, plan.with(0, death), Options{})
						if sum.add(result); result.Counts[Struck] != 1 {
							t.Fatalf("%+v has not struck", death)
						}
						if result.Counts[Recoveries] > 0 && random.IntN(4) == 0 {
							second := Fault{Kind: KillRank, Rank: fabric.WorldRank(random.IntN(len(launch.Nodes))), From: FromPrevious, Step: random.IntN(70)}
							sum.add(check(t, plan.with(0, death, second), Options{}))
						}
					})
					for _, phase := range target.phases {
						if !slices.Contains(phases, phase) {
							t.Errorf("no rank was killed in %s", phase)
						}
					}
				}
				if sum.require(t, Deaths); reports && sum[Finished] == 0 {
					t.Error("no job has finished")
				}
			})
		}
	}
}

// Where MPI reports no deaths, a submit's vote may end on some survivors only.
func TestRecoveryKeepsAVersionOnAllSurvivorsOrNone(t *testing.T) {
	sum := tally{}
	for seed := range uint64(18) {
		plan := shapes(false)[seed%6]
		plan.Seed, plan.Launches[0].Script = seed, slices.Concat([]Op{first, {Kind: Start}}, sequel)
		for rank, steps := range check(t, plan, Options{Steps: true}).Steps[0] {
			for i, step := range steps {
				if step.Phase == phaseWait {
					sum.add(check(t, plan.with(0, Fault{Kind: KillRank, Rank: fabric.WorldRank(rank), From: FromOpen, Step: i}), Options{}))
				}
			}
		}
	}
	sum.require(t, Recoveries, Resolutions)
}

func TestSpareOfTheSameNodeIsChosen(t *testing.T) {
	for _, reports := range []bool{true, false} {
		plan := shapes(reports)[5]
		plan.Launches[0].Script = slices.Concat([]Op{first, {Kind: Die, Rank: 0}}, sequel)
		if promotions := check(t, plan, Options{}).Counts[Promotions]; promotions != 1 {
			t.Errorf("%d spares were promoted", promotions)
		}
	}
}

func TestCopyInAnotherPlaceIsNeverServed(t *testing.T) {
	plan := shapes(true)[2]
	plan.Stores[0] = protocol.Config{BlockSize: 100, Replicas: 2, RangeBytes: 500}
	plan.Launches[0].Script = []Op{larger, {Kind: Misplace, Rank: 2}, loadAll, {Kind: Scrub}, {Kind: Die, Rank: 0}, {Kind: Agree}, loadAll}
	if check(t, plan, Options{}).Counts[Mended] != 1 {
		t.Error("the scrub has mended nothing")
	}
}

// A context that ends fails the call on all ranks or on none, with its own error.
func TestCancellationAtEveryStep(t *testing.T) {
	for _, plan := range []Plan{shapes(true)[1], shapes(false)[2]} {
		plan.Launches[0].Script = []Op{first, {Kind: Submit, Bytes: 9000}, loadAll}
		atEveryStep(t, plan, 0, 1, 1, func(f Fault) {
			f.Kind = Cancel
			if check(t, plan.with(0, f), Options{}).Counts[Finished] != 1 {
				t.Fatalf("with %+v, the job has not finished", f)
			}
		})
	}
}

// The text of an error travels after the vote, so a death could keep it from some ranks.
func TestDeathAtEveryStepOfAFailingCall(t *testing.T) {
	for _, plan := range shapes(true)[2:4] {
		plan.Launches[0].Script = slices.Concat([]Op{first, {Kind: Submit, Rank: 1, Twist: Refuses}}, sequel)
		plan = plan.with(0, Fault{Kind: Starve, Rank: 2, From: FromOpen})
		atEveryStep(t, plan, 0, FromOpen, 1, func(death Fault) { check(t, plan.with(0, death), Options{}) })
	}
}

func TestHundredsOfRanks(t *testing.T) {
	const ranks, perNode = 256, 8
	launch := Launch{Traits: sim.Traits{ReportsDeaths: true, SpaceBytes: 256 << 10, PageBytes: 1024}, Spares: 4, Repairs: true}
	for rank := range ranks {
		launch.Nodes = append(launch.Nodes, rank/perNode)
	}
	launch.Script = []Op{{Kind: Submit, Bytes: 200_000}, {Kind: Agree}, {Kind: Load}}
	launch.Faults = []Fault{{Kind: KillNode, Rank: 100, From: 1}}
	result := check(t, Plan{Stores: []protocol.Config{{BlockSize: 100, Replicas: 2, RangeBytes: 200}}, Launches: []Launch{launch}}, Options{})
	if c := result.Counts; c[Deaths] != perNode || c[Promotions] != launch.Spares || c[Losses] != 0 || c[Finished] != 1 {
		t.Fatalf("the history had %v", c)
	}
}

func TestRecoveryThatIsRefusedCanBeTriedAgain(t *testing.T) {
	for _, reports := range []bool{true, false} {
		plan := shapes(reports)[3]
		plan.Launches[0].Script = slices.Concat([]Op{first, {Kind: Dismiss, Rank: 1, Twist: Misnames}}, sequel)
		if result := check(t, plan, Options{}); result.Counts[Promotions] != 1 || result.Counts[Finished] != 1 {
			t.Errorf("the history had %v", result.Counts)
		}
	}
}
