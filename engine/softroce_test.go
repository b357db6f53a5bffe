package engine

import (
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// On a real RDMA stack the arena is pinned and exposed as it grows, and Go's
// memory is staged. The emulated machine is too slow for every test.
func TestSoftRoCE(t *testing.T) {
	mpitest.NeedSoftRoCE(t)
	for name, test := range map[string]func(*testing.T){
		"sleeping holders": TestLoadWhileEveryOtherRankSleeps,
		"corrupt copies":   TestCorruptCopies,
		"landings":         TestRotIsFoundInEveryPartOfALanding,
		"rot and changes":  TestIncrementalSubmitDoesNotBlessRot,
		"parity":           TestParityMendsRot,
		"siblings":         TestOneRecoveryServesSiblings,
		"dead holder":      TestLoadMovesOnFromAHolderThatHasJustDied,
	} {
		t.Run(name, test)
	}
}
