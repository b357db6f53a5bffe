// Package recovery plans what to move after ranks have died. It does no I/O:
// state goes in, a plan comes out, and every rank that makes the same calls
// gets the same plans without talking to any other.
//
// [Copies] knows where the copies of one version of the data are. It turns a
// request for blocks into a [Plan] of one-sided gets, names the blocks that
// have no copy left, and works out the [Repair] that rebuilds lost copies.
// With parity, it also says from which [Copies.Sources] to rebuild a range.
//
// [Owners] knows which process works on which blocks, and shares the work of
// the dead among the survivors.
package recovery
