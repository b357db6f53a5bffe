package mpitest_test

import (
	"os"
	"strconv"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

func TestRanksTalkAcrossNodes(t *testing.T) {
	mpitest.Run(t, mpitest.Job{Ranks: 4, Env: mpitest.Nodes(t, 2, 2)}, func(t *testing.T) {
		comm, err := rma.Init()
		if err != nil {
			t.Fatal(err)
		}
		if name, _ := os.Hostname(); name != "node"+strconv.Itoa(comm.Rank()/2) {
			t.Errorf("rank %d runs on %s", comm.Rank(), name)
		}
		sum := []int64{int64(comm.Rank())}
		if err := rma.Allreduce(t.Context(), comm, rma.Sum, sum); err != nil || sum[0] != 6 {
			t.Errorf("the ranks sum to %d: %v", sum[0], err)
		}
		if err := rma.Finalize(); err != nil {
			t.Error(err)
		}
	})
}
