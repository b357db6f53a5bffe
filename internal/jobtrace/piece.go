// Package jobtrace carries the traces of a job's hosts to "rmastore run" while
// the job runs, and makes one record of them and of the job's history.
//
// On each host [Serve] sends what is new several times a second, so a host that
// is lost takes little with it. A [Collector] puts the pieces on its own clock.
package jobtrace

import (
	"time"

	"github.com/rmastore/rmastore/internal/tracereport"
)

// version numbers the form of a piece. A centre's tracer may be older than its user's command.
const version = 1

// A piece is one line from a host. Its times count from Origin, and it refers to
// names and processes by their place among all that the host has had.
type piece struct {
	Version int           `json:"version"`
	Origin  time.Duration `json:"origin"` // on the host's CLOCK_MONOTONIC

	State *state             `json:"state,omitempty"`
	Flows []tracereport.Flow `json:"flows,omitempty"` // those that have grown, with their totals
	Spans []tracereport.Span `json:"spans,omitempty"` // that are final
	// Until ends a report: all that the host knew at that time has been sent.
	Until time.Duration `json:"until,omitempty"`
	Last  bool          `json:"last,omitempty"`
}

// A state begins a report.
type state struct {
	Probed    bool                        `json:"probed"`
	Names     []tracereport.Name          `json:"names,omitempty"`     // that are new
	Processes map[int]tracereport.Process `json:"processes,omitempty"` // that are new or changed
	Open      []tracereport.Span          `json:"open,omitempty"`      // in place of the earlier ones
	Links     []tracereport.Link          `json:"links,omitempty"`     // with their new samples
	Sources   []tracereport.Source        `json:"sources,omitempty"`   // that are new
	Notes     []tracereport.Note          `json:"notes,omitempty"`     // that are new
	Dropped   tracereport.Dropped         `json:"dropped"`

	RoCE        []tracereport.RoCE       `json:"roce,omitempty"`
	Tracepoints []tracereport.Tracepoint `json:"tracepoints,omitempty"`
}
