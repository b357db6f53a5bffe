// Package systemtest tests the command, the C library and an MPI together, on
// hosts that are lost while a program runs. It has only tests, which need root.
//
// The tiers choose them by name: NodeLoss runs on each MPI, and Slurm on the host's.
package systemtest
