package history

import (
	"math/rand/v2"
	"slices"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/fabric/sim"
	"github.com/rmastore/rmastore/internal/protocol"
	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/layout"
)

type dice struct {
	*rand.Rand
	// scale multiplies sizes, so that a few histories take the paths of large loads.
	scale int
	// parity gives the first store that, and the job more ranks.
	parity bool
}

func (d dice) oneIn(n int) bool { return d.IntN(n) == 0 }

func pick[T any](d dice, choices ...T) T { return choices[d.IntN(len(choices))] }

// Random returns the plan that a seed stands for: any options, calls and faults.
// Odd seeds have parity.
func Random(seed uint64) Plan { return randomPlan(seed, seed%2 == 1) }

func randomPlan(seed uint64, parity bool) Plan {
	d := dice{rand.New(rand.NewPCG(seed, 0x706c616e)), 1, parity}
	if d.oneIn(40) {
		d.scale = 35
	}
	plan := Plan{Seed: seed}
	spills := d.oneIn(5)
	for range pick(d, 1, 1, 2) {
		plan.Stores = append(plan.Stores, d.config(spills))
	}
	for i := range plan.Stores {
		if parity && (i == 0 || d.oneIn(2)) {
			plan.Stores[i].Replicas = 0
			plan.Stores[i].Parity = pick(d, []layout.Parity{{K: 2, M: 1}, {K: 3, M: 1}, {K: 2, M: 2}, {K: 3, M: 2}, {K: 4, M: 2}, {K: 4, M: 2}, {K: 2, M: 3}, {K: 1, M: 1}}...)
		}
	}
	traits := d.traits()
	if d.oneIn(4) {
		plan.Stores[0].ReserveBytes = pick[uint64](d, 1, 20000, 300000)
	}
	if plan.Resident = d.oneIn(2); plan.Resident && !d.oneIn(4) {
		plan.Stores[0].Resident = "store"
	}
	launches := 1
	if spills || plan.Resident {
		launches = pick(d, 1, 2, 2, 3)
	}
	for i := range launches {
		plan.Launches = append(plan.Launches, d.launch(plan, traits, i == launches-1))
	}
	return plan
}

// nodes places ranks. A restart mostly has a rank on each node that is left.
func (d dice) nodes(plan Plan) (nodes, lost []int) {
	ranks, count := pick(d, 1, 2, 3, 3, 4, 4, 4, 5, 5, 5, 6, 7), 1+d.IntN(5)
	if d.parity {
		ranks, count = ranks+d.IntN(3), count+d.IntN(4)
	}
	if len(plan.Launches) > 0 {
		for _, node := range slices.Compact(slices.Sorted(slices.Values(plan.Launches[len(plan.Launches)-1].Nodes))) {
			if d.oneIn(5) {
				lost = append(lost, node)
			} else if !d.oneIn(20) {
				nodes = append(nodes, node)
			}
		}
	}
	for len(nodes) < ranks {
		nodes = append(nodes, d.IntN(count))
	}
	if d.oneIn(2) {
		slices.Sort(nodes)
	}
	return nodes, lost
}

func (d dice) config(spills bool) protocol.Config {
	c := protocol.Config{
		BlockSize: pick(d, 8, 24, 100, 1000, 4096, 5000, replica.VariableSize, replica.VariableSize), Replicas: pick(d, 0, 1, 2, 2, 2, 3),
		RangeBytes: d.scale * pick(d, 0, 500, 1500, 4096, 9000), Placement: pick(d, layout.Permuted, layout.Plain),
		NoChecksums: d.oneIn(6), Keep: pick(d, 0, 1, 2, 3), DetectChanges: d.oneIn(3),
	}
	if spills {
		c.SpillDir = "spills"
	}
	return c
}

func (d dice) traits() sim.Traits {
	t := sim.Traits{
		ReportsDeaths: !d.oneIn(3), Pins: d.oneIn(3), Threads: d.oneIn(2), Immediate: d.oneIn(3), Emulated: d.oneIn(2),
		EagerBytes: pick(d, 0, 256, 1<<20), OpenMessages: pick(d, 2, 5, 0), PageBytes: pick[uint64](d, 1024, 4096), SpaceBytes: uint64(min(d.scale, 12)) << 22,
	}
	t.Fragile = t.ReportsDeaths && d.oneIn(3)
	return t
}

func (d dice) launch(plan Plan, traits sim.Traits, last bool) Launch {
	l := Launch{Traits: traits, Repairs: !d.oneIn(3)}
	l.Nodes, l.LostNodes = d.nodes(plan)
	ranks := len(l.Nodes)
	l.Spares = min(pick(d, 0, 0, 1, 2), ranks-1)
	l.Resigns = traits.ReportsDeaths && l.Spares > 0 && d.oneIn(8)
	for store := range plan.Stores {
		if len(plan.Launches) > 0 && !d.oneIn(8) {
			l.Script = append(l.Script, Op{Kind: Restore, Store: store}, Op{Kind: pick(d, Load, LoadAll, Repair), Store: store})
		} else {
			l.Script = append(l.Script, Op{Kind: Submit, Store: store, Bytes: d.bytes()})
		}
	}
	for range d.IntN(pick(d, 4, 12)) {
		l.Script = append(l.Script, d.op(plan, ranks))
	}
	if l.Script = append(l.Script, Op{Kind: LoadAll}); !last && !d.oneIn(8) {
		l.Script = append(l.Script, Op{Kind: Crash})
	}
	faults := pick(d, 0, 1, 1, 2, 2, 3)
	if !traits.ReportsDeaths {
		faults = pick(d, 0, 0, 1, 2)
	}
	for i := range faults {
		f := Fault{
			Kind: pick(d, KillRank, KillRank, KillRank, KillRank, KillNode, Starve, Cancel), Rank: fabric.WorldRank(d.IntN(ranks)),
			From: d.IntN(len(l.Script)+1) - 1, Step: d.IntN(pick(d, 10, 30, 60)),
		}
		if i > 0 && d.oneIn(2) {
			f.From = FromPrevious
		}
		l.Faults = append(l.Faults, f)
	}
	if !last && d.oneIn(2) {
		l.Faults = append(l.Faults, Fault{Kind: KillJob, Rank: fabric.WorldRank(d.IntN(ranks)), From: d.IntN(len(l.Script)), Step: d.IntN(40)})
	}
	return l
}

func (d dice) bytes() int { return 1 + d.IntN(min(d.scale, 12)*pick(d, 200, 6000, 6000, 20000, 40000)) }

func (d dice) op(plan Plan, ranks int) Op {
	op := Op{Store: d.IntN(len(plan.Stores)), Rank: fabric.WorldRank(d.IntN(ranks)), Unbounded: d.oneIn(3)}
	op.Kind = pick(d, Submit, Submit, Submit, Start, Start, Start, Load, Load, LoadAll, Repair, Scrub, Agree, Die, Dismiss, Rot, Misplace, Stall)
	if d.oneIn(4) && plan.Stores[op.Store].SpillDir != "" || d.oneIn(100) {
		op.Kind = pick(d, Spill, Spill, Spill, Flush, Flush, Restore)
	}
	switch op.Kind {
	case Submit, Start:
		if op.Bytes = pick(d, 0, 0, d.bytes()); d.oneIn(8) {
			op.Twist = pick(d, Refuses, Omits, Cancels, GivesUp)
		}
	case Dismiss:
		op.Twist = pick(d, "", "", Misnames)
	case Repair, Scrub, Spill, Flush:
		if d.oneIn(16) {
			op.Twist = pick(d, Cancels, GivesUp)
		}
	}
	return op
}
