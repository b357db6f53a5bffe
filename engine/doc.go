// Package engine keeps copies of an MPI program's data in the memory of its
// own ranks, so that the survivors of a death can read it back in milliseconds.
//
// The data is a sequence of blocks, numbered from 0. Four calls do the main job:
//
//   - [Open] makes a [Store] over a communicator.
//   - [Store.Submit] stores a new version, to which each rank gives its blocks.
//   - [Store.Recover], after a death, returns a communicator of the survivors
//     and this rank's share of the dead ranks' blocks.
//   - [Store.Load] reads any blocks with one-sided gets. No other rank takes part.
//
// [Store.Repair] then rebuilds the copies that died.
//
// The loss of a node ends the job on every MPI. With resident copies, which
// "rmastore run --restarts" turns on, the next job calls [Store.Restore] and loads
// from the memory of the nodes that are left. Package checkpoint does all of that
// for a program that only names its memory.
//
// Everything else is optional: parity in place of copies ([Config.Parity]),
// older versions ([Store.At]), submits that overlap with computing
// ([Store.Start]) or move only what changed ([Blocks.Changed]), blocks of
// varying length ([VariableSize]), 2-D arrays ([Grid]), several stores in one
// job ([Store.Sibling]), spare ranks ([Store.Await]) and disk ([Store.Spill]).
//
// # Collective calls
//
// Each method says whether it is collective. Every working rank must make the
// collective calls, in the same order, and all get the same outcome: a mistake
// on one rank is an error on all, with nothing changed.
//
// If a context ends during a collective call, the ranks have a second to
// abandon it together, and the store stays usable. Failing that the call
// returns anyway and the store is interrupted: it can still close, and load
// what has checksums, and MPI may still read the data that was being submitted.
//
// # Caveats
//
// Calls must come from the goroutine that owns MPI; see package rma.
//
// Only Open MPI 5 with ULFM reports deaths. Elsewhere the program must name
// the dead to Recover before any call that could involve them.
//
// Where gets are emulated, as over TCP, a holder serves them only while it is
// inside MPI. Start MPI with rma.BackgroundProgress if ranks load while others
// compute.
package engine
