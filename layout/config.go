package layout

import (
	"fmt"
	"math"
	"math/bits"
)

const (
	defaultRangeBytes = 256 << 10
	// defaultStripeBytes bounds the default range size of a wide code.
	defaultStripeBytes = 10 * defaultRangeBytes

	// minRows is how many ranges a default range size leaves each home, so
	// that shares differ by a few percent at most and a rank's data has
	// several sources.
	minRows = 16
)

// Placement decides which ranges are stored together.
type Placement int

const (
	// Permuted deals consecutive ranges to different links in turn, so that
	// many ranks serve any one rank's data. It suits a load of a small part
	// of the data, spread over many readers.
	Permuted Placement = iota
	// Plain keeps consecutive ranges together: of n ranges on p ranks, copy k
	// of range x is at seat ⌊x·p/n⌋ + ⌊k·p/r⌋ mod p. It needs the fewest
	// transfers, and suits a load of all the data.
	Plain
)

// String returns "permuted" or "plain".
func (p Placement) String() string {
	switch p {
	case Permuted:
		return "permuted"
	case Plain:
		return "plain"
	}
	return fmt.Sprintf("Placement(%d)", int(p))
}

// Topology describes the machine under the ranks. Domain and node ids count
// from 0 and are below the number of ranks.
type Topology struct {
	// Domain gives each rank's failure domain: ranks that may die together,
	// such as those of a node or a rack. Nil means one domain.
	Domain []int
	// Node gives each rank's node: ranks that share memory and network ports.
	// Nil means a node for each rank.
	Node []int
	// Links gives each node's port rates in Gbit/s. MPI chooses the port for
	// a transfer, so a node's ports count as one link of their summed rate. A
	// node with none counts as the slowest that has some. Nil means equal links.
	Links [][]float64
}

// Config is everything that a layout depends on.
type Config struct {
	Blocks    uint64 // blocks to place; may be 0
	BlockSize int    // bytes in a block
	Ranks     int    // ranks to place them on
	Replicas  int    // copies of each block; 0 means 4, or Ranks if that is less

	// Parity takes the place of copies. Replicas must then be 0.
	Parity Parity

	// RangeBytes is the size of a range, rounded down to whole blocks, but at
	// least one and at most all. 0 means 256 KiB, or less where the data is
	// too small to spread evenly otherwise.
	RangeBytes int

	Placement Placement
	Topology  Topology
}

func (c Config) check() error {
	switch {
	case c.Ranks < 1 || c.Ranks > math.MaxInt32:
		return fmt.Errorf("layout: %d ranks: want 1 to %d", c.Ranks, math.MaxInt32)
	case c.BlockSize < 1:
		return fmt.Errorf("layout: block size %d: want at least 1 byte", c.BlockSize)
	case c.Replicas < 0:
		return fmt.Errorf("layout: %d replicas: want at least 1, or 0 for the default", c.Replicas)
	case c.Replicas > c.Ranks:
		return fmt.Errorf("layout: %d replicas need as many ranks, but there are only %d", c.Replicas, c.Ranks)
	case c.Parity.Check() != nil:
		return fmt.Errorf("layout: %w", c.Parity.Check())
	case c.Parity.K > 0 && c.Replicas > 0:
		return fmt.Errorf("layout: parity %v and %d replicas: want only one of them", c.Parity, c.Replicas)
	case c.Parity.K+c.Parity.M > c.Ranks:
		return fmt.Errorf("layout: parity %v needs %d ranks, but there are only %d", c.Parity, c.Parity.K+c.Parity.M, c.Ranks)
	case c.RangeBytes < 0:
		return fmt.Errorf("layout: range size %d: want at least 1 byte, or 0 for the default", c.RangeBytes)
	case c.Placement != Permuted && c.Placement != Plain:
		return fmt.Errorf("layout: unknown placement %d", int(c.Placement))
	case overflows(c.Blocks, uint64(c.BlockSize)):
		return fmt.Errorf("layout: %d blocks of %d bytes do not fit in 64 bits", c.Blocks, c.BlockSize)
	}
	return nil
}

// rangeBlocks picks the number of blocks in a range, for a ring of so many seats.
func (c Config) rangeBlocks(seats int) uint64 {
	if c.RangeBytes > 0 {
		return max(1, min(uint64(c.RangeBytes/c.BlockSize), c.Blocks))
	}
	bytes := defaultRangeBytes
	for bytes*(c.Parity.K+c.Parity.M) > defaultStripeBytes {
		bytes /= 2
	}
	blocks := uint64(max(1, bytes/c.BlockSize))
	if spread := max(1, c.Blocks/(minRows*uint64(seats))); spread < blocks {
		// A power of two keeps slots aligned to pages where blocks allow it.
		return 1 << (bits.Len64(spread) - 1)
	}
	return blocks
}

// labels checks and copies one id for each rank, and returns one more than the
// highest. Nil stays nil.
func labels(kind string, ids []int, ranks int) (copied []int32, count int, err error) {
	if ids == nil {
		return nil, 0, nil
	}
	if len(ids) != ranks {
		return nil, 0, fmt.Errorf("layout: the topology gives the %s of %d ranks, but there are %d", kind, len(ids), ranks)
	}
	copied = make([]int32, ranks)
	for rank, id := range ids {
		if id < 0 || id >= ranks {
			return nil, 0, fmt.Errorf("layout: rank %d is in %s %d: want 0 to %d", rank, kind, id, ranks-1)
		}
		copied[rank], count = int32(id), max(count, id+1)
	}
	return copied, count, nil
}

// nodeRates sums the ports of each node. It returns nil if there are none at all.
func nodeRates(links [][]float64, nodes int) ([]float64, error) {
	if links == nil {
		return nil, nil
	}
	if len(links) < nodes {
		return nil, fmt.Errorf("layout: the topology gives the links of %d nodes, but there are %d", len(links), nodes)
	}
	rates := make([]float64, nodes)
	slowest := math.Inf(1)
	for node := range rates {
		for _, rate := range links[node] {
			rates[node] += rate
			if !(rate > 0) || math.IsInf(rates[node], 0) {
				return nil, fmt.Errorf("layout: node %d has a port of %v Gbit/s: want a positive, finite rate", node, rate)
			}
		}
		if rates[node] > 0 {
			slowest = min(slowest, rates[node])
		}
	}
	if math.IsInf(slowest, 1) {
		return nil, nil
	}
	for node := range rates {
		rates[node] = max(rates[node], slowest)
	}
	return rates, nil
}

func overflows(a, b uint64) bool {
	hi, _ := bits.Mul64(a, b)
	return hi != 0
}
