package engine

import (
	"cmp"
	"fmt"
	"math"
	"time"

	"github.com/rmastore/rmastore/layout"
)

// VariableSize is the [Config.BlockSize] of blocks that each have their own length.
const VariableSize = -1

const (
	defaultReplicas = 4
	defaultTimeout  = 30 * time.Second
	maxBlockBytes   = 1 << 30
	maxKeep         = 1024
	maxStreamBytes  = 1 << 62
)

// Config describes a store. Only BlockSize is required. All ranks must give
// the same values, except for Domain, LinkGbps and Timeout.
type Config struct {
	// BlockSize is the bytes in a block, at most 1 GiB, or VariableSize.
	BlockSize int
	// Replicas is the number of copies of each block. The default is 4, or the
	// number of working ranks if that is less.
	Replicas int
	// RangeBytes is how many consecutive bytes are placed together, at most
	// 1 GiB. The default is 256 KiB, or less for small data.
	RangeBytes int
	// Placement is layout.Permuted, best where survivors load a part of the
	// data, or layout.Plain, best where they load all of it.
	Placement layout.Placement
	// NoChecksums switches verification off.
	NoChecksums bool
	// Keep is how many versions stay loadable, 1 by default and at most 1024.
	// Submitting again and again takes the memory of one more.
	Keep int
	// DetectChanges makes a submit hash its data and send only the ranges that
	// differ from the version before.
	DetectChanges bool
	// SpillDir is the directory of [Store.Spill] and [Store.Restore]. All
	// ranks must see the same files there, and no other store may use it.
	SpillDir string

	// The fields below describe the job. A sibling store leaves them zero.

	// Spares is how many of the communicator's last ranks do no work until
	// they replace a dead one. See [Store.Await].
	Spares int
	// Domain labels what this rank may die together with, such as its rack.
	// Copies go to different domains. The default is the rank's node.
	Domain string
	// LinkGbps is the rate of this node's network ports together. The default
	// is that of its active InfiniBand, Omni-Path and RoCE ports.
	LinkGbps float64
	// ReserveBytes is how much memory each rank exposes from the start. An RDMA
	// adapter pins what is exposed, so there the default is nothing, and a new
	// window is made whenever the store grows; elsewhere it is all there is.
	ReserveBytes uint64
	// Timeout is how long a get waits for a silent holder before it tries the
	// next copy. The default is 30 s. It holds under ULFM, and for loads whose
	// context can end.
	Timeout time.Duration
}

func (c Config) validate(workers int) error {
	switch {
	case c.BlockSize != VariableSize && (c.BlockSize < 1 || c.BlockSize > maxBlockBytes):
		return invalidf("BlockSize is %d, but must be from 1 to %d, or VariableSize", c.BlockSize, maxBlockBytes)
	case c.Spares < 0 || workers < 1:
		return invalidf("%d spares are not possible among %d ranks", c.Spares, workers+c.Spares)
	case c.Replicas < 0 || c.Replicas > workers:
		return invalidf("%d replicas are not possible on %d working ranks", c.Replicas, workers)
	case c.RangeBytes < 0 || c.RangeBytes > maxBlockBytes:
		return invalidf("RangeBytes is %d, but must be from 0 to %d", c.RangeBytes, maxBlockBytes)
	case c.Placement != layout.Permuted && c.Placement != layout.Plain:
		return invalidf("Placement %d is neither permuted nor plain", int(c.Placement))
	case c.Keep < 0 || c.Keep > maxKeep:
		return invalidf("Keep is %d, but must be from 0 to %d", c.Keep, maxKeep)
	case !(c.LinkGbps >= 0) || math.IsInf(c.LinkGbps, 0):
		return invalidf("LinkGbps is %v, but must be a rate or 0", c.LinkGbps)
	case c.Timeout < 0:
		return invalidf("Timeout is %v, but must not be negative", c.Timeout)
	}
	return nil
}

func (c Config) replicas(workers int) int { return min(cmp.Or(c.Replicas, defaultReplicas), workers) }

func (c Config) keep() int { return max(c.Keep, 1) }

// shared lists what all ranks must agree on, one setting a line.
func (c Config) shared() string {
	return fmt.Sprintf("BlockSize %d\nReplicas %d\nRangeBytes %d\nPlacement %v\nNoChecksums %t\nKeep %d\n"+
		"DetectChanges %t\nSpillDir %q\nSpares %d\nReserveBytes %d",
		c.BlockSize, c.Replicas, c.RangeBytes, c.Placement, c.NoChecksums, c.keep(),
		c.DetectChanges, c.SpillDir, c.Spares, c.ReserveBytes)
}
