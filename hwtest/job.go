package hwtest

import (
	"fmt"
	"slices"

	"github.com/rmastore/rmastore/rma"
)

// A job says where the ranks run, and chooses who reads from whom. No choice
// has more than a few pairs for each node or more than three rounds, so the
// suite takes about as long on a thousand nodes as on three.
type job struct {
	hosts []string // by rank
	nodes [][]int  // the ranks of each node
}

// A pair is a rank that gets and the rank that it gets from.
type pair struct{ Reader, Holder int }

// A round is pairs that run at the same time.
type round []pair

func newJob(ranks []rma.Info) job {
	var j job
	index := map[string]int{}
	for rank, info := range ranks {
		n, known := index[info.Host]
		if !known {
			n, index[info.Host] = len(j.nodes), len(j.nodes)
			j.nodes = append(j.nodes, nil)
		}
		j.hosts, j.nodes[n] = append(j.hosts, info.Host), append(j.nodes[n], rank)
	}
	return j
}

// leaders returns the first rank of each node.
func (j job) leaders() (ranks []int) {
	for _, node := range j.nodes {
		ranks = append(ranks, node[0])
	}
	return ranks
}

func (j job) crosses(p pair) bool { return j.hosts[p.Reader] != j.hosts[p.Holder] }

// describe names a pair's path, in the direction of the data.
func (j job) describe(p pair) string {
	if j.crosses(p) {
		return j.hosts[p.Holder] + " to " + j.hosts[p.Reader]
	}
	return fmt.Sprintf("rank %d to %d on %s", p.Holder, p.Reader, j.hosts[p.Reader])
}

// withinNodes has the first rank of each node read from its second.
func (j job) withinNodes() (r round) {
	for _, node := range j.nodes {
		if len(node) > 1 {
			r = append(r, pair{node[0], node[1]})
		}
	}
	return r
}

// linkRounds has every node read from both its neighbours and from the node
// halfway round, which is likely to be on another switch. In each round a node
// reads once and is read once. On one node, one pair of its ranks stands in.
func (j job) linkRounds() (rounds []round) {
	leaders, n := j.leaders(), len(j.nodes)
	if n == 1 {
		return []round{j.withinNodes()}
	}
	for _, shift := range slices.Compact([]int{1, n / 2, n - 1}) {
		var r round
		for i, reader := range leaders {
			r = append(r, pair{reader, leaders[(i+shift)%n]})
		}
		rounds = append(rounds, r)
	}
	return rounds
}

// sleepRounds tries every node's path to another node and to itself. No rank
// is in two pairs of a round, since a holder sleeps through it.
func (j job) sleepRounds() []round {
	leaders, n := j.leaders(), len(j.nodes)
	var across, odd round
	for i := 0; i+1 < n; i += 2 {
		across = append(across, pair{leaders[i], leaders[i+1]})
	}
	if n > 1 && n%2 == 1 {
		odd = round{{leaders[n-1], leaders[0]}}
	}
	return slices.DeleteFunc([]round{across, odd, j.withinNodes()}, func(r round) bool { return len(r) == 0 })
}

// neighbours returns the next rank on rank's node and a rank of the next node,
// where there are such.
func (j job) neighbours(rank int) (ranks []int) {
	n := slices.IndexFunc(j.nodes, func(node []int) bool { return slices.Contains(node, rank) })
	here, next := j.nodes[n], j.nodes[(n+1)%len(j.nodes)]
	place := slices.Index(here, rank)
	if len(here) > 1 {
		ranks = append(ranks, here[(place+1)%len(here)])
	}
	if len(j.nodes) > 1 {
		ranks = append(ranks, next[place%len(next)])
	}
	return ranks
}

// readBy returns the pair in which rank reads.
func (r round) readBy(rank int) (pair, bool) {
	for _, p := range r {
		if p.Reader == rank {
			return p, true
		}
	}
	return pair{}, false
}

func (r round) holds(rank int) bool {
	return slices.ContainsFunc(r, func(p pair) bool { return p.Holder == rank })
}
