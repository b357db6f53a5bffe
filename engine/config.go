package engine

import (
	"time"

	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/layout"
)

// VariableSize is the [Config.BlockSize] of blocks that each have their own length.
const VariableSize = replica.VariableSize

// Parity is a Reed–Solomon code of K ranges of data and M of parity.
type Parity = layout.Parity

// Config describes a store. Only BlockSize is required. All ranks must give
// the same values, except for Domain, LinkGbps and Timeout.
type Config struct {
	// BlockSize is the bytes in a block, at most 1 GiB, or VariableSize.
	BlockSize int
	// Replicas is the number of copies of each block. The default is 4, or the
	// number of working ranks if that is less.
	Replicas int
	// Parity keeps each block once, and M ranges of parity for every K of data, in
	// place of copies. That survives M deaths in (K+M)/K times the memory of the
	// data. Replicas must be 0, and K+M at most 32 and the number of working ranks.
	Parity Parity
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
	// ranks must see the same files there. The store owns it from Open to Close,
	// and a relative path is resolved once, at the start.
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
	// adapter pins what is exposed, so there the default is nothing, and the
	// first submit makes a window with headroom; elsewhere it is all there is.
	ReserveBytes uint64
	// Timeout is how long a get waits for a silent holder before it tries the
	// next copy. The default is 30 s. It holds under ULFM, and for loads whose
	// context can end. It also bounds how long Recover waits for a frozen rank.
	Timeout time.Duration

	// Resident names the store within its job, and keeps its copies in files in
	// each node's memory, where they outlive the job: see [Store.Restore]. Under
	// "rmastore run --restarts" every store's copies are resident, named or not.
	Resident string
	// ResidentDir is the node-local directory of those files. The default is
	// $RMASTORE_RESIDENT_DIR, or /dev/shm.
	ResidentDir string
}
