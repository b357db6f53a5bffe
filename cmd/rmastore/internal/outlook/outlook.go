// Package outlook says which failures a set-up survives, and how. It is the one
// source of that table for "rmastore plan" and "rmastore doctor".
package outlook

import (
	"fmt"
	"strings"

	"github.com/rmastore/rmastore/internal/base/words"
)

// InPlace is what an MPI and its launcher do for the survivors of a rank.
type InPlace int

const (
	// Never means that the job cannot go on.
	Never InPlace = iota
	// Untold means that the job goes on, and the program must name the dead.
	Untold
	// Told means that the job goes on, and ULFM tells the survivors.
	Told
)

// A Setup is all that the answer depends on.
type Setup struct {
	InPlace InPlace
	// NoRestart says why a restart finds no copies. It is empty if it does.
	NoRestart string
	// The data outlives any RankTolerance ranks, or any NodeTolerance nodes.
	RankTolerance, NodeTolerance int
	Nodes                        int
	Parity                       bool // in place of copies
}

// A Row is the answer for one kind of failure. If neither way is open, the
// data is lost, or the job ends.
type Row struct {
	Failure string `json:"failure"` // such as "rank_dies"; these never change
	InPlace bool   `json:"in_place"`
	Restart bool   `json:"restart"`
	Detail  string `json:"detail"`

	title string
}

// A Table has a row for each kind of failure.
type Table []Row

// For returns the table of a set-up.
func For(s Setup) Table {
	restart := func(failure, title, detail string) Row {
		if s.NoRestart != "" {
			return Row{failure, false, false, s.NoRestart, title}
		}
		return Row{failure, false, true, detail, title}
	}

	// A dead rank's resident copies stay on its node, so a restart needs no second one.
	rank := restart("rank_dies", "a rank dies", "run --restarts N")
	if rank.InPlace = s.InPlace != Never && s.RankTolerance > 0; rank.InPlace {
		rank.Detail = map[InPlace]string{Told: "in place, the program calls Recover", Untold: "in place only if the program names the dead"}[s.InPlace]
	} else if s.InPlace != Never && rank.Restart {
		rank.Detail += "; in place needs a second copy"
	}

	node := restart("node_lost", "a node dies or is cut off", "run --restarts N; any "+words.Count(s.NodeTolerance, "node")+" at once")
	switch {
	case !node.Restart:
	case s.Nodes == 1:
		node.Restart, node.Detail = false, "all ranks are on one node; on several, by restart"
	case s.NodeTolerance == 0 && s.Parity:
		node.Restart, node.Detail = false, "a node has more of a stripe than it can spare"
	case s.NodeTolerance == 0:
		node.Restart, node.Detail = false, "no block has a copy on a second node"
	}

	return Table{
		rank,
		restart("rank_freezes", "a rank freezes", "run --restarts N --stall TIME"),
		node,
		restart("launcher_dies", "mpirun or srun dies", "run --restarts N"),
		{"supervisor_lost", false, false, "nothing starts the job again", "rmastore run's node is lost"},
		{"allocation_ends", false, false, "only a spill outlasts it", "the allocation ends"},
	}
}

func (r Row) how() string {
	switch {
	case r.InPlace && r.Restart:
		return "in place or by restart"
	case r.InPlace:
		return "in place"
	case r.Restart:
		return "by restart"
	}
	return "not survived"
}

// String lays the table out for a terminal.
func (t Table) String() string {
	var text strings.Builder
	for _, r := range t {
		fmt.Fprintf(&text, "  %-27s  %-22s  %s\n", r.title, r.how(), r.Detail)
	}
	return text.String()
}
