package layout_test

import (
	"fmt"
	"log"

	"github.com/rmastore/rmastore/layout"
)

func Example() {
	l, err := layout.New(layout.Config{Blocks: 1 << 21, BlockSize: 64, Ranks: 8, Replicas: 2})
	if err != nil {
		log.Fatal(err)
	}
	const block = 50_000
	id := block / l.RangeBlocks()
	fmt.Println("range", id, "is blocks", l.Span(id))
	for k := range l.Replicas() {
		rank, slot := l.Locate(id, k)
		fmt.Println("copy", k, "is on rank", rank, "in slot", slot)
	}
	// Output:
	// range 12 is blocks [49152, 53248)
	// copy 0 is on rank 4 in slot 1
	// copy 1 is on rank 0 in slot 65
}

// Copies go to different nodes, even where one node has more ranks.
func ExampleTopology() {
	nodes := []int{0, 0, 0, 0, 0, 1, 1, 1}
	l, err := layout.New(layout.Config{
		Blocks: 1 << 21, BlockSize: 64, Ranks: 8, Replicas: 2,
		Topology: layout.Topology{Domain: nodes, Node: nodes},
	})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("every range is on", l.DomainSpread(), "nodes;", l.Homes(), "ranks hold copies")
	// Output: every range is on 2 nodes; 6 ranks hold copies
}

func ExampleLayout_ExpectedFailures() {
	l, err := layout.New(layout.Config{Blocks: 1 << 30, BlockSize: 64, Ranks: 1024, Replicas: 4})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Printf("%.1f failures until loss; %.1e after 10\n", l.ExpectedFailures(), l.LossProbability(10))
	// Output: 232.1 failures until loss; 1.2e-06 after 10
}
