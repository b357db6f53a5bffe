// Package newick reads and writes phylogenetic trees in Newick format.
package newick

import (
	"math"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/examples/internal/text"
)

// punctuation ends a name that is not quoted.
const punctuation = "()[]:;,"

// Tree lists its nodes with children before parents, so the root is last. An
// unrooted tree is one whose root has three or more children.
type Tree []Node

// Node is a leaf if it has no children.
type Node struct {
	Name     string  // as written, underscores included; on inner nodes, often a support value
	Length   float64 // of the branch to its parent; NaN if the file gives none
	Children []int
}

// Root returns the index of the root.
func (t Tree) Root() int { return len(t) - 1 }

// WithLengths returns a copy of t in which node i has lengths[i]. The root has none.
func (t Tree) WithLengths(lengths []float64) Tree {
	changed := make(Tree, len(t))
	for i, node := range t {
		changed[i] = Node{node.Name, math.NaN(), node.Children}
		if i != t.Root() {
			changed[i].Length = lengths[i]
		}
	}
	return changed
}

// String returns the tree in Newick format, with no loss of precision.
func (t Tree) String() string {
	var out strings.Builder
	if len(t) > 0 {
		t.write(&out, t[t.Root()])
	}
	return out.String() + ";"
}

func (t Tree) write(out *strings.Builder, node Node) {
	separator := "("
	for _, child := range node.Children {
		out.WriteString(separator)
		t.write(out, t[child])
		separator = ","
	}
	if len(node.Children) > 0 {
		out.WriteString(")")
	}
	if strings.ContainsAny(node.Name, punctuation+`'"#$`) || strings.ContainsFunc(node.Name, text.IsSpace) {
		node.Name = "'" + strings.ReplaceAll(node.Name, "'", "''") + "'"
	}
	out.WriteString(node.Name)
	if !math.IsNaN(node.Length) {
		length := strconv.FormatFloat(node.Length, 'g', -1, 64)
		if !strings.ContainsAny(length, ".e") {
			length += ".0" // Or "A:1,2" would look like a decimal comma.
		}
		out.WriteString(":" + length)
	}
}
