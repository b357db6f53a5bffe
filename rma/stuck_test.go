package rma_test

import (
	"errors"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

func TestASlowWindowIsGivenUpSoonOnlyAfterADeath(t *testing.T) {
	mpitest.NeedULFM(t)
	onRanks(t, mpitest.Job{Ranks: 2, Dies: []int{1}}, func(t *testing.T, comm *rma.Comm) {
		const brief = 30 * time.Millisecond
		verdicts := make(chan string, 1)
		tell := func(why string) { verdicts <- why }
		comm.WatchFor(brief, 2*brief, tell)
		mentions(t, errors.New(<-verdicts), "failed on another rank")

		defer comm.WatchFor(brief, time.Hour, tell)()
		time.Sleep(5 * brief)
		equal(t, len(verdicts), 0)
		_, err := comm.Agree(ctx, 0)
		if ok(t, err); comm.Rank() == 1 {
			mpitest.Die()
		}
		for len(verdicts) == 0 {
			ok(t, rma.Progress())
		}
		mentions(t, errors.New(<-verdicts), "has died")
		is(t, comm.Barrier(ctx), rma.ErrRankFailed)
	})
}
