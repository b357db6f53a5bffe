package rma

import (
	"strconv"

	"github.com/rmastore/rmastore/internal/base/errwire"
)

// A store's collective calls hand one rank's error to all.
func init() {
	errwire.RegisterValues("rma", ErrClosed)
	errwire.Register(
		func(e *Error) ([]string, error) {
			return []string{e.Call, strconv.Itoa(e.Class), strconv.Itoa(e.Rank)}, e.cause
		},
		func(f []string, cause error) *Error {
			class, _ := strconv.Atoi(f[1])
			rank, _ := strconv.Atoi(f[2])
			return &Error{Call: f[0], Class: class, Rank: rank, cause: cause}
		})
}
