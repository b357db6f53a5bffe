// Package edges reads a directed graph from a SNAP-style edge list: a source and
// a target on each line, with any 64-bit integer ids, and # or % comments.
package edges

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/rmastore/rmastore/examples/internal/text"
)

// Graph is a directed graph whose vertices are numbered from 0 in order of id.
type Graph struct {
	IDs     []int64  // each vertex's id in the file, ascending
	Starts  []int    // vertex v's edges are Targets[Starts[v]:Starts[v+1]]
	Targets []int64  // vertex numbers, ascending for each source
	Notes   []string // what was left out, to show to the user
}

// Out returns the vertices that v points to.
func (g Graph) Out(v int) []int64 { return g.Targets[g.Starts[v]:g.Starts[v+1]] }

type edge struct{ source, target int64 }

// Read parses an edge list. Source and target are the first two columns, unless
// a header names others; further columns are ignored. An edge listed twice
// counts once, and loops are kept.
func Read(r io.Reader) (Graph, error) {
	var p parser
	for line, err := range text.Records(text.Lines(r), p.joined.Add) {
		if err == nil {
			err = p.add(line)
		}
		if err != nil {
			return Graph{}, err
		}
	}
	if len(p.edges) == 0 && p.heading.Number > 0 {
		return Graph{}, p.heading.Errorf("%s is not an edge, nor is any line before it; want two integer ids on each line", text.Quote(p.heading.Text))
	}
	if len(p.edges) == 0 {
		return Graph{}, errors.New("the file holds no edges")
	}
	return p.graph(), nil
}

func (p *parser) graph() Graph {
	p.notes = p.joined.Note(p.notes, "read as one row, with a line break in quotes")
	p.notes = p.headings.Note(p.notes, "took for headings")
	p.notes = p.totals.Note(p.notes, "left out as a summary of other rows")
	if sizes := p.edges[0]; p.heading.Number == 0 && len(p.edges) > 2 && sizes.target == int64(len(p.edges)-1) &&
		!slices.ContainsFunc(p.edges[1:], func(e edge) bool { return max(e.source, e.target) > sizes.source }) {
		p.notes = append(p.notes, fmt.Sprintf("read line %d, %s, as an edge; if it counts the vertices and edges, put # before it", p.first.Number, text.Quote(p.first.Text)))
	}
	slices.SortFunc(p.edges, func(a, b edge) int {
		return cmp.Or(cmp.Compare(a.source, b.source), cmp.Compare(a.target, b.target))
	})
	edges := slices.Compact(p.edges)
	if repeats := len(p.edges) - len(edges); repeats > 0 {
		p.notes = append(p.notes, fmt.Sprintf("ignored %d lines that repeat an edge", repeats))
	}
	ids := make([]int64, 0, 2*len(edges))
	for _, e := range edges {
		ids = append(ids, e.source, e.target)
	}
	slices.Sort(ids)
	g := Graph{IDs: slices.Clone(slices.Compact(ids)), Starts: []int{0}, Targets: make([]int64, 0, len(edges)), Notes: p.notes}
	for _, id := range g.IDs {
		for ; len(edges) > 0 && edges[0].source == id; edges = edges[1:] {
			target, _ := slices.BinarySearch(g.IDs, edges[0].target)
			g.Targets = append(g.Targets, int64(target))
		}
		g.Starts = append(g.Starts, len(g.Targets))
	}
	return g
}
