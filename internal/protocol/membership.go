package protocol

import (
	"maps"
	"slices"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/layout"
)

// A membership is who is in the job. A process is known by its rank in the
// communicator given to Open.
type membership struct {
	teams
	me        int
	processes []process
	opened    int // workers at Open
	onMachine int // processes at Open that share this one's memory
	// These lists may overlap, and are replaced but never changed.
	workers []int // by rank in user and control
	spares  []int // still waiting
	inAll   []int // the process at each rank of all: the workers, then the spares
	// largestNode is the most workers on one node, if they have several.
	largestNode int
}

func (m *membership) employ(workers, spares, inAll []int) {
	m.workers, m.spares, m.inAll, m.largestNode = workers, spares, inAll, 0
	var (
		nodes  numbering
		counts []int
	)
	for _, id := range workers {
		node := nodes.of(m.processes[id].node)
		if node == len(counts) {
			counts = append(counts, 0)
		}
		counts[node]++
	}
	if len(counts) > 1 {
		m.largestNode = slices.Max(counts)
	}
}

// A numbering numbers names from 0 as they first appear. It is quickest where
// equal ones follow each other.
type numbering struct {
	seen   map[uint64]int
	last   uint64
	number int
}

func (n *numbering) of(name uint64) int {
	if n.seen == nil {
		n.seen, n.last = map[uint64]int{name: 0}, name
	}
	if name != n.last {
		var known bool
		if n.number, known = n.seen[name]; !known {
			n.number = len(n.seen)
			n.seen[name] = n.number
		}
		n.last = name
	}
	return n.number
}

// teams is a group's communicators.
type teams struct {
	user    fabric.Comm // the program's; nil on a waiting spare
	control fabric.Comm // the stores' own, of the same ranks
	all     fabric.Comm // workers and spares; control itself if there are none
}

type process struct {
	world        fabric.WorldRank
	domain, node uint64 // hashes of their names
	gbps         float64
	arena        uint64 // its id among the resident copies, or 0
}

// A roster is who does what after a recovery.
type roster struct {
	workers, spares []int
	lost            []int       // sorted
	successor       map[int]int // of each lost worker that a spare replaces
	informant       int         // the first worker that was one before, or nobody
}

func (m *membership) spare() bool { return slices.Contains(m.spares, m.me) }

func (m *membership) rankInAll(id int) int { return slices.Index(m.inAll, id) }

func (m *membership) worldRanks(ids []int) (ranks []fabric.WorldRank) {
	for _, id := range ids {
		ranks = append(ranks, m.processes[id].world)
	}
	return ranks
}

// topology describes the workers for a new layout.
func (m *membership) topology() layout.Topology {
	var domains, nodes numbering
	t := layout.Topology{Domain: make([]int, len(m.workers)), Node: make([]int, len(m.workers))}
	for rank, id := range m.workers {
		p := m.processes[id]
		node := nodes.of(p.node)
		t.Domain[rank], t.Node[rank] = domains.of(p.domain), node
		if node == len(t.Links) {
			t.Links = append(t.Links, nil)
			if p.gbps > 0 {
				t.Links[node] = []float64{p.gbps}
			}
		}
	}
	if slices.Equal(t.Domain, t.Node) {
		t.Domain = t.Node
	}
	return t
}

// whoIsIn returns the processes at the ranks of living, which has some of the
// ranks of all in their order, and the others.
func (m *membership) whoIsIn(living fabric.Comm) (present, absent []int) {
	size := living.Size()
	present = make([]int, 0, size)
	for _, id := range m.inAll {
		if len(present) < size && living.WorldRank(len(present)) == m.processes[id].world {
			present = append(present, id)
		} else {
			absent = append(absent, id)
		}
	}
	slices.Sort(absent)
	return present, absent
}

// identify returns the processes that the given ranks name, sorted, leaving
// out those known to be gone. It also returns those that are of no process.
func (m *membership) identify(ranks []fabric.WorldRank) (ids []int, strangers []fabric.WorldRank) {
	if len(ranks) == 0 {
		return nil, nil
	}
	named := map[fabric.WorldRank]bool{}
	for _, rank := range ranks {
		named[rank] = true
	}
	for _, id := range m.inAll {
		if named[m.processes[id].world] {
			ids = append(ids, id)
		}
	}
	for _, p := range m.processes {
		delete(named, p.world)
	}
	slices.Sort(ids)
	return ids, slices.Sorted(maps.Keys(named))
}

func errStranger(rank fabric.WorldRank) error {
	return fault.Invalidf("rank %d was declared lost, but is not a rank of this store", rank)
}

// roster fills the places of the lost workers, each with a spare of its own
// failure domain if there is one. lost is sorted.
func (m *membership) roster(lost []int) roster {
	r := roster{workers: make([]int, 0, len(m.workers)), lost: lost, successor: map[int]int{}, informant: replica.Nobody}
	stays := slices.Repeat([]bool{true}, len(m.processes))
	for _, id := range lost {
		stays[id] = false
	}
	if i := slices.IndexFunc(m.workers, func(id int) bool { return stays[id] }); i >= 0 {
		r.informant = m.workers[i]
	}
	r.spares = slices.DeleteFunc(slices.Clone(m.spares), func(id int) bool { return !stays[id] })
	for _, id := range m.workers {
		switch {
		case stays[id]:
			r.workers = append(r.workers, id)
		case len(r.spares) > 0 && r.informant != replica.Nobody:
			i := max(0, slices.IndexFunc(r.spares, func(spare int) bool { return m.processes[spare].domain == m.processes[id].domain }))
			r.workers, r.successor[id] = append(r.workers, r.spares[i]), r.spares[i]
			r.spares = slices.Delete(r.spares, i, i+1)
		}
	}
	return r
}

// reseat records the deaths in a version, and gives each spare the seat of the
// rank it replaces, unless its copies would then share a failure domain with
// others while there are enough ranks to repair without it.
func (m *membership) reseat(v *replica.Version, r roster) {
	before, alive := slices.Clone(v.Members), 0
	for seat, id := range before {
		if contains(r.lost, id) {
			v.Kill(seat)
		} else if id != replica.Nobody {
			alive++
		}
	}
	if len(r.successor) == 0 || v.Adopted() {
		return
	}
	// For each real domain, the layout's domain that its members sit in, or mixed.
	const mixed = -1
	sitsIn := map[uint64]int{}
	seated := func(seat, id int) {
		domain := m.processes[id].domain
		if there, found := sitsIn[domain]; !found {
			sitsIn[domain] = v.Domain(seat)
		} else if there != v.Domain(seat) {
			sitsIn[domain] = mixed
		}
	}
	for seat, id := range v.Members {
		if id != replica.Nobody {
			seated(seat, id)
		}
	}
	for seat, id := range before {
		spare, ok := r.successor[id]
		if !ok {
			continue
		}
		if there, shared := sitsIn[m.processes[spare].domain]; !shared || there == v.Domain(seat) || alive < v.Width() {
			v.Replace(seat, spare, m.me)
			seated(seat, spare)
			alive++
		}
	}
}

// team returns a new communicator of the processes ids, or nil on any other. It
// is collective over comm, whose ranks are the processes present.
func (m *membership) team(comm fabric.Comm, present, ids []int) (fabric.Comm, error) {
	if slices.Equal(ids, present) {
		return comm.Dup()
	}
	rank := slices.Index(ids, m.me)
	return comm.Split(min(rank, 0), rank)
}

// contains searches a sorted list of processes.
func contains(sorted []int, id int) bool {
	_, found := slices.BinarySearch(sorted, id)
	return found
}
