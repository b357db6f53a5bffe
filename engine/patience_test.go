package engine

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

// The calls below would wait for ever, so returning at all is the test.

func TestNamingAFrozenRankReturns(t *testing.T) {
	mpitest.NeedSurvival(t)
	for name, spares := range map[string]int{"worker": 0, "spare": 1} {
		t.Run(name, func(t *testing.T) {
			onRanks(t, mpitest.Job{Ranks: 3, Dies: []int{2}}, func(r *rank) {
				r.open(Config{BlockSize: 8, Replicas: 2, Spares: spares, Timeout: mpitest.Scale(time.Second)})
				if !r.Spare() {
					r.submit(1, 1000)
				}
				pids := must(rma.Allgather(background, r.world, []int{os.Getpid()}))(r)
				if r.id == 2 {
					r.post("freezing")
					r.ok(syscall.Kill(pids[2][0], syscall.SIGSTOP))
					select {}
				}
				r.sleepUntil("freezing")
				change, err := r.Recover(background, 2)
				r.post(fmt.Sprint("returned ", r.id))
				if r.id == 0 {
					r.sleepUntil("returned 1")
					r.ok(syscall.Kill(pids[2][0], syscall.SIGKILL))
				}
				if rma.Library().ULFM { // whose agreement needs every rank that has not died
					r.fails(err, rma.ErrStalled, "[2]")
					r.fails(r.Repair(background), ErrInterrupted)
					return
				}
				r.ok(err)
				r.equal("lost", change.Lost, []rma.WorldRank{2})
				r.expect(r.Store, 1, all(1000))
			})
		})
	}
}

func TestAContextEndsWhileARankIsBusy(t *testing.T) {
	mpitest.NeedSurvival(t) // the job ends without MPI_Finalize
	for name, spares := range map[string]int{"worker": 0, "spare": 1} {
		t.Run(name, func(t *testing.T) {
			onRanks(t, mpitest.Job{Ranks: 3}, func(r *rank) {
				r.open(Config{BlockSize: 8, Spares: spares})
				if r.id == 2 {
					r.sleepUntil("returned 0")
					r.sleepUntil("returned 1")
				}
				ctx, cancel := context.WithTimeout(background, 100*time.Millisecond)
				defer cancel()
				// The rank that comes late finds the others' messages, and must not wait for ever either.
				var err error
				if r.Spare() {
					_, err = r.Await(ctx)
				} else {
					_, err = r.Recover(ctx)
				}
				r.post(fmt.Sprint("returned ", r.id))
				r.fails(err, context.DeadlineExceeded)
				for !exists(filepath.Join(mpitest.Dir(r.T), "returned 2")) {
					r.ok(rma.Progress())
					time.Sleep(time.Millisecond)
				}
				r.ok(r.world.Revoke())
				r.Store = nil
			})
		})
	}
}

func exists(path string) bool {
	_, err := os.Stat(path)
	return err == nil
}
