// Package jc computes a tree's likelihood under the Jukes-Cantor model of DNA
// evolution, and the branch lengths that maximise it.
//
// Sites are independent, so each rank passes the ones it holds, laid out as in
// alignment.Alignment. Nothing is kept between calls: after a failure, pass
// the new share of the sites and carry on.
package jc

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/rmastore/rmastore/examples/internal/newick"
	"github.com/rmastore/rmastore/examples/internal/text"
)

// Branch lengths are in expected substitutions per site.
const (
	// MinLength is the least that an optimised length can be.
	MinLength = 1e-6
	// MaxLength is the most.
	MaxLength = 10.0
	// DefaultLength stands in where the tree gives none.
	DefaultLength = 0.1
)

// Model is a tree whose leaves have been matched to an alignment's taxa. A slice
// of lengths has an entry for each node but the root: the branch to its parent.
type Model struct {
	// Notes says which of the tree's lengths were replaced, to show to the user.
	Notes []string

	tree    newick.Tree
	taxa    int
	taxon   []int // for each leaf, its place in a site
	lengths []float64
}

// New matches leaves and taxa one to one. An underscore equals a space, and a
// leaf may give just the first word of a name, as is usual for FASTA.
func New(tree newick.Tree, names []string) (*Model, error) {
	if len(names) < 2 {
		return nil, errors.New("a likelihood needs at least two sequences")
	}
	taxon, err := match(tree, names)
	if err != nil {
		return nil, err
	}
	m := &Model{tree: tree, taxa: len(names), taxon: taxon}
	missing, raised := 0, 0
	for _, node := range tree[:tree.Root()] {
		if math.IsNaN(node.Length) {
			node.Length = DefaultLength
			missing++
		} else if node.Length <= 0 {
			node.Length = MinLength
			raised++
		}
		m.lengths = append(m.lengths, node.Length)
	}
	if missing > 0 {
		m.Notes = append(m.Notes, fmt.Sprintf("used %g for branches with no length: %d of %d", DefaultLength, missing, len(m.lengths)))
	}
	if raised > 0 {
		m.Notes = append(m.Notes, fmt.Sprintf("used %g for branches of zero or negative length: %d of %d", MinLength, raised, len(m.lengths)))
	}
	return m, nil
}

func match(tree newick.Tree, names []string) ([]int, error) {
	key := func(name string) string { return strings.Join(strings.Fields(name), "_") }
	whole, firstWord := map[string][]int{}, map[string][]int{}
	for i, name := range names {
		whole[key(name)] = append(whole[key(name)], i)
		if words := strings.Fields(name); len(words) > 0 {
			firstWord[words[0]] = append(firstWord[words[0]], i)
		}
	}
	taxon, used := make([]int, len(tree)), make([]bool, len(names))
	for i, node := range tree {
		if len(node.Children) > 0 {
			continue
		}
		found := whole[key(node.Name)]
		if found == nil {
			found = firstWord[key(node.Name)]
		}
		switch {
		case found == nil:
			return nil, fmt.Errorf("the tree's leaf %s is not in the alignment; spell it the same in both files, and save both as UTF-8", text.Quote(node.Name))
		case len(found) > 1:
			return nil, fmt.Errorf("the tree's leaf %s may be %s or %s; rename one", text.Quote(node.Name), text.Quote(names[found[0]]), text.Quote(names[found[1]]))
		case used[found[0]]:
			return nil, fmt.Errorf("the tree has two leaves for %s; remove one", text.Quote(names[found[0]]))
		}
		taxon[i], used[found[0]] = found[0], true
	}
	if i := slices.Index(used, false); i >= 0 {
		return nil, fmt.Errorf("the alignment's %s is not in the tree; add it there or remove its sequence", text.Quote(names[i]))
	}
	return taxon, nil
}

// Lengths returns a copy of the tree's own branch lengths, changed as Notes says.
func (m *Model) Lengths() []float64 { return slices.Clone(m.lengths) }

// StartLengths is Lengths cut to at most 1, for Sweep to start from. Among
// longer branches, such as those of a tree in years, the likelihood is too flat
// to climb.
func (m *Model) StartLengths() []float64 {
	lengths := m.Lengths()
	for i := range lengths {
		lengths[i] = min(lengths[i], 1)
	}
	return lengths
}

func (m *Model) check(sites []byte, lengths []float64) error {
	if len(sites)%m.taxa != 0 || len(lengths) != len(m.lengths) {
		return fmt.Errorf("got %d states and %d lengths for %d taxa and %d branches", len(sites), len(lengths), m.taxa, len(m.lengths))
	}
	if i := slices.IndexFunc(sites, func(state byte) bool { return state < 1 || state > 15 }); i >= 0 {
		return fmt.Errorf("site %d holds %d, which is no set of bases", i/m.taxa, sites[i])
	}
	if i := slices.IndexFunc(lengths, func(length float64) bool { return !(length > 0) }); i >= 0 {
		return fmt.Errorf("branch %d has length %g, want more than 0", i, lengths[i])
	}
	return nil
}
