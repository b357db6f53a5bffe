// Package checkpoint makes a program fault-tolerant by naming its memory.
//
// The program calls [Checkpoint.Protect] for each region of its state, and
// [Checkpoint.Step] at the top of its main loop. The first step restores the
// regions if an earlier job has left a checkpoint. Later steps save them into
// the ranks' memory when that is due.
//
// Under "rmastore run --restarts" that survives the loss of ranks and nodes on
// any MPI. [Run] also recovers in place, where MPI reports deaths.
//
// A restore is whole, or else it is an error on every rank: [ErrMismatch] if the
// regions do not fit, and an [engine.LostError] or [engine.ErrDisk] if data is gone.
//
// All calls must come from the goroutine that owns MPI. Every working rank makes
// the collective ones, equally often and in the same order. docs/regions.md is
// the manual.
package checkpoint
