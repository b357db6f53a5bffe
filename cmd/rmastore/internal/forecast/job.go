package forecast

import (
	"errors"
	"fmt"

	"github.com/rmastore/rmastore/layout"
)

// Limits on a job. They keep a forecast to seconds and its byte counts in 64 bits.
const (
	maxRanks        = 1 << 25
	maxReplicas     = 64
	maxRanksPerNode = 4096
	maxPerRankBytes = 1 << 38
	maxTrials       = 1_000_000
)

// Limits on the simulation of one recovery. A larger job is scaled down to them.
const (
	simulatedRanks  = 1 << 18
	simulatedHomes  = 1 << 11 // that lose a copy
	simulatedRanges = 1 << 21 // likewise
	// overrun is how far a job that cannot be scaled down may exceed the last two.
	overrun = 16
	// rivalOverrun is the same for a scheme that is only compared.
	rivalOverrun = 2
)

// Job describes a machine, its data and a failure. Ranks are numbered node by
// node, each node is a failure domain with one link, and rank i works on the
// i-th equal part of the blocks.
type Job struct {
	Ranks        int
	Replicas     int // 0 with parity
	Parity       layout.Parity
	RanksPerNode int // the last node may have fewer
	FailRanks    int

	PerRankBytes uint64 // rounded up to whole blocks
	BlockSize    uint64
	RangeBytes   uint64 // 0 leaves it to the layout
	Placement    layout.Placement

	Trials int // of each Monte Carlo run; 0 means as many as take about a second
	Seed   uint64
}

// Check reports what is wrong with a job, naming the flag of "rmastore plan"
// that sets it.
func (j Job) Check() error {
	switch {
	case j.Ranks < 1 || j.Ranks > maxRanks:
		return fmt.Errorf("--ranks %d: want 1 to %d", j.Ranks, maxRanks)
	case j.Parity.Check() != nil:
		return fmt.Errorf("--%w", j.Parity.Check())
	case j.striped() && j.Replicas != 0:
		return errors.New("--parity takes the place of --replicas; give one of them")
	case j.striped() && j.width() > j.Ranks:
		return fmt.Errorf("--parity %v needs %d ranks, but --ranks is %d", j.Parity, j.width(), j.Ranks)
	case j.width() < 1 || j.Replicas > maxReplicas:
		return fmt.Errorf("--replicas %d: want 1 to %d", j.Replicas, maxReplicas)
	case j.Replicas > j.Ranks:
		return fmt.Errorf("--replicas %d needs as many ranks, but --ranks is %d", j.Replicas, j.Ranks)
	case j.RanksPerNode < 1 || j.RanksPerNode > maxRanksPerNode:
		return fmt.Errorf("--ranks-per-node %d: want 1 to %d", j.RanksPerNode, maxRanksPerNode)
	case j.FailRanks < 0 || j.FailRanks >= j.Ranks:
		return fmt.Errorf("--fail-ranks %d: want 0 to %d, so that one of the %d ranks survives", j.FailRanks, j.Ranks-1, j.Ranks)
	case j.PerRankBytes < 1 || j.PerRankBytes > maxPerRankBytes:
		return errors.New("--per-rank: want 1 byte to 256 GiB")
	case j.BlockSize < 1 || j.BlockSize > j.PerRankBytes:
		return fmt.Errorf("--block-size %d: want 1 to the %d bytes of --per-rank", j.BlockSize, j.PerRankBytes)
	case j.RangeBytes > j.PerRankBytes:
		return fmt.Errorf("--range-size %d: want at most the %d bytes of --per-rank", j.RangeBytes, j.PerRankBytes)
	case j.Trials < 0 || j.Trials > maxTrials:
		return fmt.Errorf("--trials %d: want 1 to %d, or 0 for as many as are quick", j.Trials, maxTrials)
	}
	if _, err := j.holderLayout(); err != nil {
		return err
	}
	if j.scaled().effort() > overrun {
		return errors.New("too many ranges lose a holder to simulate: lower --fail-ranks or raise --range-size")
	}
	return nil
}

func (j Job) striped() bool { return j.Parity != layout.Parity{} }

// width returns how many ranks hold a range's copies, or a stripe.
func (j Job) width() int { return j.Replicas + j.Parity.K + j.Parity.M }

// needed returns how many of those must live.
func (j Job) needed() int { return max(1, j.Parity.K) }

// spare returns how many of them may die.
func (j Job) spare() int { return j.width() - j.needed() }

func (j Job) nodes() int { return (j.Ranks-1)/j.RanksPerNode + 1 }

func (j Job) rankBlocks() uint64 { return (j.PerRankBytes-1)/j.BlockSize + 1 }

// config returns the job's layout configuration, without a topology.
func (j Job) config() layout.Config {
	return layout.Config{
		Blocks: j.rankBlocks() * uint64(j.Ranks), BlockSize: int(j.BlockSize), RangeBytes: int(j.RangeBytes),
		Ranks: j.Ranks, Replicas: j.Replicas, Parity: j.Parity, Placement: j.Placement,
	}
}

func (j Job) topology() layout.Topology {
	node := make([]int, j.Ranks)
	for rank := range node {
		node[rank] = rank / j.RanksPerNode
	}
	return layout.Topology{Domain: node, Node: node}
}

// holderTopology returns a topology under which the same sets of ranks hold
// copies together as under the real one. Unless holders must share a node, or a
// short last node makes the layout leave ranks out, none is needed, which on
// millions of ranks saves seconds and gigabytes.
func (j Job) holderTopology() layout.Topology {
	if j.Ranks/j.width() >= j.RanksPerNode {
		return layout.Topology{}
	}
	return j.topology()
}

// spread returns the fewest nodes that hold a range's copies or a stripe, and how
// many nodes may be lost, whichever they are. l is the job's holderLayout.
func (j Job) spread(l *layout.Layout) (nodes, tolerance int) {
	if j.nodes() >= j.width() {
		return j.width(), j.spare()
	}
	return l.DomainSpread(), l.DomainTolerance()
}

// holderLayout returns a layout with the memory use and risk of the real one.
func (j Job) holderLayout() (*layout.Layout, error) {
	config := j.config()
	config.Topology = j.holderTopology()
	return layout.New(config)
}

// effort returns the work of simulating the job's recovery, as a multiple of
// the limit.
func (j Job) effort() float64 {
	l, err := j.holderLayout()
	if err != nil {
		return 0 // the simulation fails at once
	}
	failed := float64(j.FailRanks)
	return max(
		float64(j.Ranks)/simulatedRanks,
		failed*float64(j.width())/simulatedHomes,
		failed*float64(l.Slots())*float64(j.needed())/simulatedRanges,
	)
}

// scaled returns the job itself if it is quick to simulate, and otherwise one
// with fewer nodes of which the same fraction fails.
func (j Job) scaled() Job {
	effort := j.effort()
	if effort <= 1 {
		return j
	}
	// Whole groups of nodes that share their data, and enough of them that
	// most reads still cross a link.
	const fewestGroups = 4
	nodes := max(fewestGroups, int(float64(j.nodes())/effort)/j.width()) * j.width()
	if nodes >= j.nodes() {
		return j
	}
	ranks := nodes * j.RanksPerNode
	failed := (int64(j.FailRanks)*int64(ranks) + int64(j.Ranks/2)) / int64(j.Ranks)
	j.Ranks, j.FailRanks = ranks, min(max(1, int(failed)), ranks-1)
	return j
}
