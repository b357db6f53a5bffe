// Package inside gives the store those calls of package rma that are made for it
// alone, and so are not among rma's public promises.
package inside

// Window takes an *rma.Window, and returns a value with its further methods.
// Package rma sets it, and describes them in inside.go.
var Window func(window any) any
