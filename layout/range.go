package layout

import "fmt"

// Range is a run of consecutive block ids.
type Range struct {
	First uint64 `json:"first"`
	Count uint64 `json:"count"`
}

// End returns the id just past the run's last block.
func (r Range) End() uint64 { return r.First + r.Count }

// String formats the run as a half-open interval, such as "[64, 128)".
func (r Range) String() string { return fmt.Sprintf("[%d, %d)", r.First, r.End()) }
