// Package defaults holds the default settings that several packages must agree on.
package defaults

// Replicas is how many copies of each block a store keeps unless told
// otherwise. A job of fewer ranks keeps one on each.
const Replicas = 4
