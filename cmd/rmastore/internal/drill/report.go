package drill

import (
	"fmt"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/base/words"
)

// Report is the outcome of a drill. docs/drill.md explains its JSON keys.
type Report struct {
	File      string        `json:"file"`
	Bytes     uint64        `json:"bytes"`
	Blocks    uint64        `json:"blocks"`
	BlockSize uint64        `json:"block_size"`
	Ranks     int           `json:"ranks"`
	Spares    int           `json:"spares"`
	Replicas  int           `json:"replicas"`
	Parity    engine.Parity `json:"parity,omitzero"`
	// StoredBytes is the memory that all ranks held for the file after the submit.
	StoredBytes uint64 `json:"stored_bytes"`
	// Domains is the fewest failure domains that any block's copies, or any stripe,
	// were in. DomainTolerance is how many whole ones could be lost.
	Domains         int    `json:"domains"`
	DomainTolerance int    `json:"domain_tolerance"`
	MPI             string `json:"mpi"`
	// Detected says that MPI reported the deaths, rather than the drill.
	Detected bool `json:"detected"`
	// Restarted says that deaths ended the job, and new ranks went on.
	Restarted bool `json:"restarted"`

	ReadMS     float64    `json:"read_ms"`
	SubmitMS   float64    `json:"submit_ms"`
	Spill      *Spill     `json:"spill,omitempty"`
	Killed     RankList   `json:"killed"`
	Recoveries []Recovery `json:"recoveries"`
	ReadBack   Reads      `json:"read_back"`

	Verified bool        `json:"verified"`
	Lost     []LostRange `json:"lost"`
	// Out is the file that was written, if one was.
	Out string `json:"out,omitempty"`
}

// Spill describes the copy on disk.
type Spill struct {
	Dir     string  `json:"dir"`
	Version uint64  `json:"version"`
	MS      float64 `json:"ms"`
}

// Recovery is what followed one round of deaths.
type Recovery struct {
	Killed   RankList `json:"killed"`
	Promoted RankList `json:"promoted"`
	Workers  int      `json:"workers"`

	// In a restart: when the order went out, the nodes that died, and the name
	// of the launcher's daemon if one died with them.
	KilledAt time.Time `json:"killed_at,omitzero"`
	Nodes    []string  `json:"nodes,omitempty"`
	Daemon   string    `json:"daemon,omitempty"`

	// The time from SIGKILL to data loaded, and its parts.
	TotalMS     float64 `json:"total_ms"`
	DetectionMS float64 `json:"detection_ms"`
	LaunchMS    float64 `json:"launch_ms,omitempty"`
	AgreementMS float64 `json:"agreement_ms"`
	LoadMS      float64 `json:"load_ms"`

	LoadedBytes uint64  `json:"loaded_bytes"`
	Loads       []Reads `json:"loads"`
	Repair      *Repair `json:"repair,omitempty"`
}

func (r *Recovery) addLoad(reads Reads) {
	if reads.Bytes > 0 {
		r.Loads, r.LoadMS = append(r.Loads, reads), max(r.LoadMS, reads.MS)
		r.LoadedBytes += reads.Bytes
	}
}

// Noticed tells a restart's account when the supervisor learnt of the deaths,
// which the ranks cannot know. The time until then was no part of the launch.
func (r *Recovery) Noticed(at time.Time) {
	r.DetectionMS = min(max(milliseconds(at.Sub(r.KilledAt)), 0), r.LaunchMS)
	r.LaunchMS -= r.DetectionMS
}

// Repair is the rebuilding of the copies that died.
type Repair struct {
	Bytes uint64  `json:"bytes"`
	MS    float64 `json:"ms"`
}

// Reads is what one rank loaded, in whole blocks, and from where.
type Reads struct {
	Rank      int      `json:"rank"`
	Bytes     uint64   `json:"bytes"`
	From      []Source `json:"from"`
	DiskBytes uint64   `json:"disk_bytes"`
	// RebuiltBytes is the part of Bytes that came from the rest of its stripes. From has
	// the reads that it took, up to K times as much.
	RebuiltBytes uint64  `json:"rebuilt_bytes"`
	MS           float64 `json:"ms"`
}

// Source is what was read from one holder, which may be the reader itself.
type Source struct {
	Rank  int    `json:"rank"`
	Bytes uint64 `json:"bytes"`
}

// LostRange is a run of blocks with no copy left, and its place in the file.
type LostRange struct {
	engine.Range
	Offset uint64 `json:"offset"`
	Bytes  uint64 `json:"bytes"`
}

// Err is nil if the file was verified, and otherwise sums up what was lost.
func (r *Report) Err() error {
	if r.Verified {
		return nil
	}
	var bytes uint64
	for _, lost := range r.Lost {
		bytes += lost.Bytes
	}
	return fmt.Errorf("data was lost: %s of %s, in %s, had no copy left", size(bytes), r.File, words.Count(len(r.Lost), "range"))
}
