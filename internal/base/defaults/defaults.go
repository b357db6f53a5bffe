// Package defaults holds the default settings that several packages must agree on.
package defaults

import "time"

// Replicas is how many copies of each block a store keeps unless told
// otherwise. A job of fewer ranks keeps one on each.
const Replicas = 4

// CheckTimeout is how long each of the doctor's checks may take in a job of so many ranks.
func CheckTimeout(ranks int) time.Duration {
	return 30*time.Second + time.Duration(ranks)*20*time.Millisecond
}
