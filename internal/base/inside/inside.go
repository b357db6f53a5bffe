// Package inside reaches those calls of public packages that are made for this
// module alone, and so are not among their promises.
package inside

// Window takes an *rma.Window, and returns a value with its further methods.
// Package rma sets it, and describes them in inside.go.
var Window func(window any) any

// StripeHolders takes an *engine.Store whose version has parity. It returns the
// world rank that holds each range of a block's stripe, or -1, and which of those
// ranges has the block. Package engine sets it, for the judge of the chaos runs.
var StripeHolders func(store any, block uint64) (holders []int, own int, err error)
