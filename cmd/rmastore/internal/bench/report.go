package bench

import (
	"math"
	"slices"

	"github.com/rmastore/rmastore/engine"
)

// An Op is one timed operation. Its text is its key in the JSON.
type Op string

// The operations. docs/bench.md says what each one does.
const (
	SubmitFirst    Op = "submit_first"
	SubmitAgain    Op = "submit_again"
	LoadLost       Op = "load_lost"
	LoadPercent    Op = "load_1pct"
	LoadAll        Op = "load_all"
	LoadRemote     Op = "load_remote"
	LoadOne        Op = "load_one"
	LoadSmall      Op = "load_4k"
	SubmitNamed    Op = "submit_named"
	SubmitDetected Op = "submit_detected"
	Recover        Op = "recover"
	LoadDeadFirst  Op = "load_dead_first"
	LoadDead       Op = "load_dead"
	LoadHeld       Op = "load_held"
	Repair         Op = "repair"
	Restart        Op = "restart"
	Restore        Op = "restore"
)

var (
	allOps = []Op{
		SubmitFirst, SubmitAgain, LoadLost, LoadPercent, LoadAll, LoadRemote, LoadOne, LoadSmall, SubmitNamed, SubmitDetected,
		Recover, LoadDeadFirst, LoadDead, LoadHeld, Repair, Restart, Restore,
	}
	// bulkLoads is in the order of measuring.
	bulkLoads = []Op{LoadLost, LoadAll, LoadPercent, LoadOne}
)

// A Method is another way to keep the data. Its text is its key in the JSON.
type Method string

// The baselines.
const (
	Copies       Method = "copies" // the store itself, beside parity
	BareMPI      Method = "bare_mpi"
	BareMessages Method = "bare_messages"
	FileCached   Method = "file_cached"
	FileUncached Method = "file_uncached"
	MPIIO        Method = "mpi_io"

	theStore Method = "rmastore"
)

var baselines = []Method{Copies, BareMPI, BareMessages, FileCached, FileUncached, MPIIO}

// Report is the outcome of one run. docs/bench.md explains its JSON keys.
type Report struct {
	Ranks        int           `json:"ranks"`
	Replicas     int           `json:"replicas"`
	Parity       engine.Parity `json:"parity,omitzero"`
	PerRankBytes int64         `json:"per_rank_bytes"`
	BlockSize    int64         `json:"block_size"`
	RangeBytes   int64         `json:"range_bytes"`
	Placement    string        `json:"placement"`
	Checksums    bool          `json:"checksums"`
	AllRemote    bool          `json:"all_remote"`
	Repeats      int           `json:"repeats"`
	MPI          string        `json:"mpi"`
	Nodes        int           `json:"nodes"`

	MedianMS map[Op]float64 `json:"median_ms"`
	// Bytes is what an operation loads or stores over all ranks, copies included,
	// and RemoteBytes how much of it goes from one rank to another.
	Bytes       map[Op]uint64  `json:"bytes"`
	RemoteBytes map[Op]uint64  `json:"remote_bytes"`
	RemoteShare map[Op]float64 `json:"remote_share"`
	// RebuiltBytes is how much of a load came from the rest of a stripe.
	RebuiltBytes map[Op]uint64 `json:"rebuilt_bytes,omitempty"`

	Baselines   map[Method]Baseline `json:"baselines"`
	Resident    *Resident           `json:"resident,omitempty"`
	SmallLoad   *SmallLoad          `json:"small_load,omitempty"`
	Incremental *Incremental        `json:"incremental,omitempty"`
	Memory      *Memory             `json:"memory,omitempty"`
	// Notes say what could not be measured, and why.
	Notes []string `json:"notes"`
}

// Baseline is the times of another method.
type Baseline struct {
	MedianMS map[Op]float64 `json:"median_ms"`
	// Ratio is the store's time divided by this method's.
	Ratio map[Op]float64 `json:"ratio"`
	// RemoteBytes is as in a Report, for Copies.
	RemoteBytes map[Op]uint64 `json:"remote_bytes,omitempty"`
}

// SmallLoad describes single 4 KiB loads from scattered places, over all ranks.
type SmallLoad struct {
	P50US       float64 `json:"p50_us"`
	P99US       float64 `json:"p99_us"`
	Allocations float64 `json:"allocations"`
}

// Incremental compares submits that change about 1% of the ranges with a full one.
type Incremental struct {
	Ranges        uint64 `json:"ranges"`
	ChangedRanges uint64 `json:"changed_ranges"`
	Named         Shares `json:"named"`
	Detected      Shares `json:"detected"`
}

// Shares are fractions of what a full submit takes and sends.
type Shares struct {
	Time  float64 `json:"time_share"`
	Bytes float64 `json:"byte_share"`
}

// Memory is the most that any rank's peak resident memory grew by during a
// first submit, and the most that it should.
type Memory struct {
	PeakBytes  uint64 `json:"peak_bytes"`
	LimitBytes uint64 `json:"limit_bytes"`
}

// SweepReport is the outcome of a [Sweep]: one run for each value.
type SweepReport struct {
	Setting string    `json:"sweep"`
	Values  []string  `json:"values"`
	Runs    []*Report `json:"runs"`
}

// time returns a method's median for op, if it was measured.
func (r *Report) time(method Method, op Op) (ms float64, ok bool) {
	times := r.MedianMS
	if method != theStore {
		times = r.Baselines[method].MedianMS
	}
	ms, ok = times[op]
	return ms, ok
}

// quantile returns the value that the fraction q of samples lies below. It sorts them.
func quantile(samples []float64, q float64) float64 {
	slices.Sort(samples)
	return samples[min(int(q*float64(len(samples))), len(samples)-1)]
}

// median is in whole nanoseconds, for samples in milliseconds.
func median(samples []float64) float64 { return math.Round(1e6*quantile(samples, 0.5)) / 1e6 }

// share is part divided by whole, or 0 if there is no whole.
func share[T uint64 | float64](part, whole T) float64 {
	if whole == 0 {
		return 0
	}
	return math.Round(1e6*float64(part)/float64(whole)) / 1e6
}
