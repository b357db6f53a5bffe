package engine

import "github.com/rmastore/rmastore/internal/base/inside"

func init() {
	inside.StripeHolders = func(s any, block uint64) ([]int, int, error) { return s.(*Store).core.StripeHolders(block) }
}
