package engine

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

func (r *rank) cpuTime() time.Duration {
	var usage unix.Rusage
	r.ok(unix.Getrusage(unix.RUSAGE_SELF, &usage))
	return time.Duration(usage.Utime.Nano() + usage.Stime.Nano())
}

func TestUnusedSparesSleepAndAreReleased(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4}, func(r *rank) {
		r.open(Config{BlockSize: 64, Spares: 2})
		r.equal("spare", r.Spare(), r.id >= 2)
		if r.id == 3 {
			r.ok(r.Close()) // without Await
			return
		}
		if r.Spare() {
			_, err := r.Submit(background)
			r.fails(err, ErrInvalid, "Await")
			began, used := time.Now(), r.cpuTime()
			_, err = r.Await(background)
			r.fails(err, ErrReleased)
			if used = r.cpuTime() - used; used > time.Since(began)/4 {
				r.Fatalf("the spare used %v of processor time in %v", used, time.Since(began))
			}
			return
		}
		r.equal("replicas", r.submit(1, 1000).Replicas, 2)
		time.Sleep(mpitest.Scale(500 * time.Millisecond))
		r.finish()
		r.equal("damaged", rma.Damaged(), false)
	})
}

func TestSparesTakeOverUntilTheyRunOut(t *testing.T) {
	body := func(config Config) func(r *rank) {
		return func(r *rank) {
			const blocks = 30_000
			r.open(config)
			state := must(r.Sibling(Config{BlockSize: 64, Replicas: 2}))(r)
			var change Change
			if r.Spare() {
				change = must(r.Await(background))(r)
			} else {
				r.submit(1, blocks)
				must(state.Submit(background, r.blocks(7, r.share(90))))(r)
				change = r.lose(0)
			}
			if r.id != 4 { // the first death
				r.equal("change", []any{change.Promoted, change.Shrunk, change.Comm.WorldRank(0)}, []any{[]rma.WorldRank{3}, false, rma.WorldRank(3)})
				var share []Range
				if r.id == 3 {
					share = []Range{all(blocks / 3)}
				}
				r.equal("share", change.MyShare, share)
				r.expect(r.Store, 1, all(blocks))
				r.ok(r.Repair(background))
				r.equal("only the spare is refilled", r.Stats().RepairedBytes > 0, r.id == 3)
				r.submit(2, blocks)
				change = r.lose(1)
			}
			r.equal("second promotion", change.Promoted, []rma.WorldRank{4})
			r.ok(r.Repair(background))
			r.expectCopies(2)

			change = r.lose(2)
			r.equal("out of spares", []any{change.Shrunk, len(change.Promoted), change.Comm.Size()}, []any{true, 0, 2})
			r.expect(r.Store, 2, all(blocks))
			r.expect(state, 7, all(90))
			r.expectOwned(blocks)
			r.submit(3, blocks)
			r.expect(r.Store, 3, all(blocks))
		}
	}
	job, config := mpitest.Job{Ranks: 5, Dies: []int{0, 1, 2}}, Config{BlockSize: 64, Replicas: 2, Spares: 2}
	onBothTransports(t, job, body(config))
	config.ReserveBytes = 1 // the window grows while the spares are not in it
	t.Run("growing", func(t *testing.T) { onRanks(t, job, body(config)) })
}

func TestDeadSparesAreSkipped(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 6, Dies: []int{1, 3, 4}}, func(r *rank) {
		r.open(Config{BlockSize: 64, Replicas: 2, Spares: 3})
		recovered, left := filepath.Join(mpitest.Dir(r.T), "recovered"), filepath.Join(mpitest.Dir(r.T), "left")
		r.die(3)
		var change Change
		switch {
		case r.id == 4: // answers the first recovery, and then dies with a worker
			ctx, cancel := context.WithCancel(background)
			go func() { sleepUntil(recovered); cancel() }()
			_, err := r.Await(ctx)
			r.fails(err, context.Canceled)
			r.ok(os.WriteFile(left, nil, 0o600))
			r.die(4)
		case r.Spare():
			change = must(r.Await(background))(r)
		default:
			r.submit(1, 9000)
			change = r.recoverFrom(3)
			r.equal("a spare's death", []any{change.Shrunk, len(change.MyShare), change.Comm.Size()}, []any{false, 0, 3})
			r.ok(os.WriteFile(recovered, nil, 0o600))
			sleepUntil(left)
			must(r.Comm().Agree(background, 0))(r)
			r.die(1)
			change = r.recoverFrom(1, 4)
		}
		r.equal("promoted", change.Promoted, []rma.WorldRank{5})
		r.expect(r.Store, 1, all(9000))
	})
}

func TestASpareOnAnotherNodeDoesNotGatherCopiesThere(t *testing.T) {
	nodes := []int{0, 1, 2, 1}
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{0}}, func(r *rank) {
		r.open(Config{BlockSize: 64, Replicas: 2, Spares: 1, Domain: fmt.Sprint(nodes[r.id])})
		if r.Spare() {
			must(r.Await(background))(r)
		} else {
			r.submit(1, 9000)
			r.lose(0)
		}
		r.ok(r.Repair(background))
		r.eachRange(func(_ Range, holders []rma.WorldRank) {
			r.equal("nodes of a range", slices.Sorted(slices.Values([]int{nodes[holders[0]], nodes[holders[1]]})), []int{1, 2})
		})
		r.expect(r.Store, 1, all(9000))
	})
}

func TestSparesEndWhenEveryWorkerIsDead(t *testing.T) {
	mpitest.NeedULFM(t)
	onRanks(t, mpitest.Job{Ranks: 3, Dies: []int{0, 1}}, func(r *rank) {
		r.open(Config{BlockSize: 64, Spares: 1})
		r.die(0, 1)
		_, err := r.Await(background)
		r.fails(err, rma.ErrRankFailed, "every worker")
	})
}
