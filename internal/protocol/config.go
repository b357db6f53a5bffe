package protocol

import (
	"cmp"
	"fmt"
	"math"
	"strings"
	"time"

	"github.com/rmastore/rmastore/internal/base/defaults"
	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/layout"
)

const (
	defaultTimeout = 30 * time.Second
	maxBlockBytes  = 1 << 30
	maxNameBytes   = 1024
	maxKeep        = 1024
)

// Config has the fields of engine.Config, which documents them.
type Config struct {
	BlockSize     int
	Replicas      int
	Parity        layout.Parity
	RangeBytes    int
	Placement     layout.Placement
	NoChecksums   bool
	Keep          int
	DetectChanges bool
	SpillDir      string

	Spares       int
	Domain       string
	LinkGbps     float64
	ReserveBytes uint64
	Timeout      time.Duration
	Resident     string
	ResidentDir  string
}

// validate checks c for so many workers. With resumes, they may be fewer than the
// copies or a stripe need, as after a recovery.
func (c Config) validate(workers int, resumes bool) error {
	switch width := c.Parity.K + c.Parity.M; {
	case c.BlockSize != replica.VariableSize && (c.BlockSize < 1 || c.BlockSize > maxBlockBytes):
		return fault.Invalidf("BlockSize is %d, but must be from 1 to %d, or VariableSize", c.BlockSize, maxBlockBytes)
	case c.Spares < 0 || workers < 1:
		return fault.Invalidf("%d spares are not possible among %d ranks", c.Spares, workers+c.Spares)
	case c.Replicas < 0 || c.Replicas > workers && !resumes:
		return fault.Invalidf("%d replicas are not possible on %d working ranks", c.Replicas, workers)
	case c.Parity.Check() != nil:
		return fault.Invalidf("%v", c.Parity.Check())
	case width > 0 && c.Replicas > 0:
		return fault.Invalidf("Replicas is %d and Parity is %v, but a store has either copies or parity", c.Replicas, c.Parity)
	case width > workers && !resumes:
		return fault.Invalidf("parity %v needs %d ranks, and is not possible on %d working ranks", c.Parity, width, workers)
	case c.RangeBytes < 0 || c.RangeBytes > maxBlockBytes:
		return fault.Invalidf("RangeBytes is %d, but must be from 0 to %d", c.RangeBytes, maxBlockBytes)
	case c.Placement != layout.Permuted && c.Placement != layout.Plain:
		return fault.Invalidf("Placement %d is neither permuted nor plain", int(c.Placement))
	case c.Keep < 0 || c.Keep > maxKeep:
		return fault.Invalidf("Keep is %d, but must be from 0 to %d", c.Keep, maxKeep)
	case !(c.LinkGbps >= 0) || math.IsInf(c.LinkGbps, 0):
		return fault.Invalidf("LinkGbps is %v, but must be a rate or 0", c.LinkGbps)
	case len(c.Resident) > maxNameBytes || strings.HasPrefix(c.Resident, "#") || strings.ContainsRune(c.Resident+c.ResidentDir, 0):
		return fault.Invalidf("Resident must have at most %d bytes and not start with #, and neither it nor ResidentDir may hold a NUL", maxNameBytes)
	case c.Timeout < 0:
		return fault.Invalidf("Timeout is %v, but must not be negative", c.Timeout)
	}
	return nil
}

// redundancy returns the copies or the parity for so many workers. On too few, stripes
// get shorter and survive as many deaths. One range with M of parity is M+1 copies.
func (c Config) redundancy(workers int) (replicas int, parity layout.Parity) {
	if c.Parity.K == 0 {
		return min(cmp.Or(c.Replicas, defaults.Replicas), workers), parity
	}
	if k := min(c.Parity.K, workers-c.Parity.M); k > 1 {
		return 0, layout.Parity{K: k, M: c.Parity.M}
	}
	return min(c.Parity.M+1, workers), parity
}

func (c Config) keep() int { return max(c.Keep, 1) }

// shared lists what all ranks must agree on, one setting a line.
func (c Config) shared() string {
	return fmt.Sprintf("BlockSize %d\nReplicas %d\nParity %q\nRangeBytes %d\nPlacement %v\nNoChecksums %t\nKeep %d\n"+
		"DetectChanges %t\nSpillDir %q\nSpares %d\nReserveBytes %d\nResident %q\nResidentDir %q",
		c.BlockSize, c.Replicas, c.Parity, c.RangeBytes, c.Placement, c.NoChecksums, c.keep(),
		c.DetectChanges, c.SpillDir, c.Spares, c.ReserveBytes, c.Resident, c.ResidentDir)
}
