package engine

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/pattern"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/rma"
)

func TestRankZeroAndAnotherDie(t *testing.T) {
	onBothTransports(t, mpitest.Job{Ranks: 6, Dies: []int{0, 4}}, func(r *rank) {
		const blocks = 60_000
		r.open(Config{BlockSize: 64, Replicas: 3})
		r.submit(1, blocks)
		change := r.lose(0, 4)
		r.equal("outcome", []any{change.Comm.Size(), change.Shrunk, change.Comm == r.Comm()}, []any{4, true, true})
		r.equal("share", countOf(change.MyShare), uint64(blocks/6*2/4))
		r.expect(r.Store, 1, change.MyShare...)
		r.expect(r.Store, 1, all(blocks))
		r.expectOwned(blocks)
		r.fails(r.world.Barrier(background), rma.ErrRankFailed)
		r.equal("windows", r.Stats().Windows, uint64(1))

		r.submit(2, blocks+999)
		r.expect(r.Store, 2, all(blocks+999))
		r.expectCopies(3)
	})
}

func TestRepairAfterEachDeathDownToOneSurvivor(t *testing.T) {
	victims := []int{0, 3, 1, 4, 5}
	onBothTransports(t, mpitest.Job{Ranks: 6, Dies: victims}, func(r *rank) {
		const blocks = 60_000
		r.open(Config{BlockSize: 64, Replicas: 2})
		r.submit(1, blocks)
		for _, victim := range victims {
			var held uint64
			before := map[Range][]rma.WorldRank{}
			r.eachRange(func(span Range, holders []rma.WorldRank) {
				if before[span] = holders; slices.Contains(holders, rma.WorldRank(victim)) {
					held += span.Count * 64
				}
			})
			survivors := r.lose(victim).Comm.Size()
			repaired := r.Stats().RepairedBytes
			r.ok(r.Repair(background))
			if survivors > 1 {
				r.equal("bytes moved", r.sum(r.Stats().RepairedBytes-repaired), held)
			}
			r.eachRange(func(span Range, holders []rma.WorldRank) {
				for _, old := range before[span] {
					r.equal("a copy stays if its holder lives", slices.Contains(holders, old), int(old) != victim)
				}
			})
			r.expectCopies(min(2, survivors))
			r.expect(r.Store, 1, all(blocks))
			r.expectOwned(blocks)
		}
		r.equal("replicas on one rank", r.submit(2, 100).Replicas, 1)
		r.expect(r.Store, 2, all(100))
	})
}

func TestLossIsListedExactlyAndTheRestLoads(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{0, 2}}, func(r *rank) {
		const blocks = 20_000
		r.open(Config{BlockSize: 64, Replicas: 2})
		r.submit(1, blocks)
		doomed := r.doomed(0, 2)
		r.equal("some but not all", countOf(doomed) > 0 && countOf(doomed) < blocks, true)
		r.lose(0)
		r.lose(2) // before any repair or new submit
		want := pattern.New(1, 0, blocks*64)
		for _, lost := range doomed {
			clear(want[lost.First*64 : lost.End()*64])
		}
		for range 2 {
			buf := pattern.New(2, 0, blocks*64)
			r.equal("loss", r.loss(r.Load(background, buf, Range{First: 77, Count: blocks - 77}, all(77))), &LostError{Ranges: doomed})
			r.equal("the rest", bytes.Equal(buf, slices.Concat(want[77*64:], want[:77*64])), true)
			var out bytes.Buffer
			r.equal("a stream's loss", r.loss(r.Stream(background, &out, all(blocks))).Ranges, doomed)
			r.equal("streamed before it", uint64(out.Len()) <= doomed[0].First*64, true)
			r.ok(r.Repair(background))
		}
	})
}

func TestRepairPassesOverACorruptCopy(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{0}}, func(r *rank) {
		const bytes, rangeBytes = 1 << 20, 16 << 10
		r.open(Config{BlockSize: 1, Replicas: 3, RangeBytes: rangeBytes})
		r.submit(1, bytes)
		r.lose(0)
		var rotten uint64
		r.eachRange(func(span Range, holders []rma.WorldRank) {
			if i := slices.Index(holders, rma.WorldRank(r.id)); i >= 0 {
				r.rot(span.First + uint64(i)*granuleBytes)
				rotten++
			}
		})
		r.ok(r.Repair(background))
		r.equal("bad copies, none of them new", must(r.Scrub(background))(r), ScrubReport{Checked: 3 * bytes / rangeBytes, Mended: r.sum(rotten)})
	})
}

func TestBadDeclarationsFailAlike(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{3}}, func(r *rank) {
		r.open(Config{BlockSize: 8, Replicas: 2})
		r.submit(1, 1000)
		must(r.world.Agree(background, 0))(r)
		r.die(3)
		_, err := r.Recover(background, 3, 17)
		r.fails(err, ErrInvalid, "rank 17")
		if !rma.Library().ULFM {
			_, err = r.Recover(background, [][]rma.WorldRank{{3}, {3, 2}, {3}}[r.id]...)
			r.fails(err, ErrInvalid, "rank 0 lists [3], rank 1 lists [2 3]")
		}
		r.equal("lost", must(r.Recover(background, 3, 3))(r).Lost, []rma.WorldRank{3})
		r.expect(r.Store, 1, all(1000))
	})
}

func TestALivingRankCanBeDeclaredLost(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3}, func(r *rank) {
		r.open(Config{BlockSize: 8, Replicas: 2})
		r.submit(1, 1000)
		change, err := r.Recover(background, 1)
		if r.id == 1 {
			r.fails(err, ErrReleased)
			r.fails(r.Load(background, nil), ErrReleased)
			return
		}
		r.ok(err)
		r.equal("survivors", change.Comm.Size(), 2)
		r.expect(r.Store, 1, all(1000))
	})
}

func TestAWholeNodeDies(t *testing.T) {
	for name, nodes := range map[string][]int{"block": {0, 0, 1, 1, 2, 2}, "round-robin": {0, 1, 2, 0, 1, 2}, "unequal": {0, 0, 0, 0, 1, 2}} {
		t.Run(name, func(t *testing.T) {
			onNode := func(node int) (ranks []int) {
				for rank := range nodes {
					if nodes[rank] == node {
						ranks = append(ranks, rank)
					}
				}
				return ranks
			}
			onRanks(t, mpitest.Job{Ranks: 6, Dies: append(onNode(0), onNode(1)...)}, func(r *rank) {
				r.open(Config{BlockSize: 64, Replicas: 2, Domain: fmt.Sprint("node ", nodes[r.id])})
				r.equal("domains", r.submit(1, 30_000).Domains, 2)
				r.lose(onNode(0)...)
				r.expect(r.Store, 1, all(30_000))
				r.ok(r.Repair(background))
				r.lose(onNode(1)...)
				r.expect(r.Store, 1, all(30_000))
				r.equal("domains that are left", r.submit(2, 30_000).Domains, 1)
			})
		})
	}
}

func TestADeathDuringAnAsyncSubmit(t *testing.T) {
	mpitest.NeedSurvival(t)
	onBothTransports(t, mpitest.Job{Ranks: 3, Dies: []int{1}}, func(r *rank) {
		const blocks = 40_000
		r.open(Config{BlockSize: 64, Replicas: 2, RangeBytes: 512})
		r.submit(1, blocks)
		// There are more messages than are posted at once, so the victim dies owing some.
		pending := must(r.Start(background, r.blocks(2, r.share(blocks))))(r)
		if !rma.Library().ULFM { // a rank that is still in Start could wait for the victim for ever
			left := []rma.Message{{Data: []byte{0}, Peer: 1, Send: true}}
			if r.id == 1 {
				left = []rma.Message{{Data: []byte{0}, Peer: 0}, {Data: []byte{0}, Peer: 2}}
			}
			r.ok(must(r.world.StartExchange(0, left))(r).Wait(background))
		}
		r.die(1)
		r.recoverFrom(1)
		_, err := pending.Wait(background)
		r.fails(err, rma.ErrRankFailed)
		r.equal("newest", r.Versions()[0].Number, uint64(1))
		r.expect(r.Store, 1, all(blocks))
		r.equal("next version", r.submit(3, blocks).Number, uint64(2))
		r.expect(r.Store, 3, all(blocks))
	})
}

func TestLoadMovesOnFromAHolderThatHasJustDied(t *testing.T) {
	mpitest.NeedULFM(t)
	onBothTransports(t, mpitest.Job{Ranks: 4, Dies: []int{0}}, func(r *rank) {
		r.open(Config{BlockSize: 64, Replicas: 2})
		r.submit(1, 100_000)
		r.die(0)
		r.expect(r.Store, 1, all(100_000))
		// Only now does anything tell the program.
		r.fails(r.world.Barrier(background), rma.ErrRankFailed)
		_, err := r.Submit(background)
		r.fails(err, rma.ErrRankFailed)
		r.recoverFrom(0)
	})
}

func TestRanksMeetADeathInDifferentCalls(t *testing.T) {
	mpitest.NeedULFM(t)
	onRanks(t, mpitest.Job{Ranks: 5, Dies: []int{4}}, func(r *rank) {
		r.open(Config{BlockSize: 64, Replicas: 2})
		r.submit(1, 5000)
		r.die(4)
		var err error
		switch r.id {
		case 0:
			_, err = r.Submit(background)
		case 1:
			err = r.Repair(background)
		case 2:
			err = r.world.Barrier(background)
		default:
			err = rma.ErrRankFailed
		}
		r.fails(err, rma.ErrRankFailed)
		r.recoverFrom(4)
		r.expect(r.Store, 1, all(5000))
	})
}

// The second victim is killed by a timer, inside whatever it is doing.
func TestDeathsAtAnyMoment(t *testing.T) {
	mpitest.NeedULFM(t)
	const blocks = 30_000
	during := map[string]func(r *rank) error{
		"submit": func(r *rank) error {
			_, err := r.Submit(background, r.blocks(r.newest().Number+1, r.share(blocks)))
			return err
		},
		"load": func(r *rank) error {
			r.expect(r.Store, r.newest().Number, all(blocks))
			return r.Comm().Barrier(background)
		},
		"repair":  func(r *rank) error { return r.Repair(background) },
		"recover": func(*rank) error { return rma.ErrRankFailed },
	}
	for name, step := range during {
		t.Run(name, func(t *testing.T) {
			onRanks(t, mpitest.Job{Ranks: 5, Dies: []int{0, 3}}, func(r *rank) {
				r.open(Config{BlockSize: 64, Replicas: 3})
				r.submit(1, blocks)
				r.lose(0)
				if r.id == 3 {
					time.AfterFunc(3*time.Millisecond, mpitest.Die)
				}
				for r.Comm().Size() > 3 {
					if err := step(r); err != nil {
						r.fails(err, rma.ErrRankFailed)
						must(r.Recover(background))(r)
					}
				}
				number := r.newest().Number
				r.equal("one newest version on all", r.sum(number), 3*number)
				r.ok(r.Repair(background))
				r.expect(r.Store, number, all(blocks))
				r.expectCopies(3)
				r.expectOwned(blocks)
			})
		})
	}
}

func TestCloseAfterADeathNeedsNoRecovery(t *testing.T) {
	mpitest.NeedULFM(t)
	onBothTransports(t, mpitest.Job{Ranks: 4, Dies: []int{0}}, func(r *rank) {
		r.open(Config{BlockSize: 64, Replicas: 3})
		r.submit(1, 5000)
		r.die(0)
		if r.id > 1 { // these go on without rank 1, which closes
			r.equal("lost", must(r.Recover(background))(r).Lost, []rma.WorldRank{0, 1})
			r.expect(r.Store, 1, all(5000))
		}
		r.ok(r.Close())
		r.equal("memory", r.Stats().MemoryBytes, uint64(0))
	})
}

func TestAFailedWindowIsExposedAnew(t *testing.T) {
	mpitest.NeedSurvival(t)
	onRanks(t, mpitest.Job{Ranks: 3, Dies: []int{2}, Transport: mpitest.TCP}, func(r *rank) {
		r.open(Config{BlockSize: 64, Replicas: 2, Timeout: mpitest.Scale(time.Second)})
		r.submit(1, 5000)
		// To a reader, holders that never answer are a window that has stopped working.
		r.whileOthersSleep(func() {
			if err := r.Load(t.Context(), make([]byte, 5000*64), all(5000)); !errors.Is(err, rma.ErrStalled) {
				r.Fatalf("got %v from holders outside MPI", err)
			}
		})
		r.lose(2)
		r.equal("windows", r.Stats().Windows, uint64(2))
		r.expect(r.Store, 1, all(5000))
	})
}

func TestAgreeGivesOneOutcome(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3}, func(r *rank) {
		r.open(Config{BlockSize: 8})
		r.ok(r.Agree(background, nil))
		r.failsAlike(r.world, r.Agree(background, []error{nil, ErrNoMemory, ErrDisk}[r.id]), ErrNoMemory, "rank 1")
		must(r.world.Agree(background, 0))(r) // what follows revokes the communicator under any rank still comparing
		if r.id != 0 || !rma.Library().ULFM { // under ULFM, rank 0 may see a failure and go straight on
			r.fails(r.Agree(background, []error{2: rma.ErrRankFailed}[r.id]), rma.ErrRankFailed)
		}
		r.recoverFrom()
	})
}

func TestAHostInAnotherNetworkNamespaceDies(t *testing.T) {
	mpitest.NeedSurvival(t)
	job := mpitest.Job{Ranks: 6, Dies: []int{0, 1}, Env: mpitest.Nodes(t, 2, 2, 2), Transport: mpitest.TCP}
	onRanks(t, job, func(r *rank) {
		r.open(Config{BlockSize: 64, Replicas: 2})
		r.equal("domains found", r.submit(1, 30_000).Domains, 2)
		change := r.lose(0, 1) // the first node, with its leader
		r.expect(r.Store, 1, change.MyShare...)
		r.ok(r.Repair(background))
		r.expect(r.Store, 1, all(30_000))
		r.eachRange(func(_ Range, holders []rma.WorldRank) {
			r.equal("copies on different hosts", holders[0]/2 != holders[1]/2, true)
		})
	})
}

func TestHoldersSurviveAReaderThatDiesInItsLoad(t *testing.T) {
	mpitest.NeedULFM(t)
	body := func(r *rank) {
		const blocks = 200_000
		r.open(Config{BlockSize: 64, Replicas: 2, Placement: layout.Plain})
		r.submit(1, blocks)
		buf := make([]byte, blocks*64)
		r.ok(r.Load(background, buf, all(blocks)))
		must(r.Comm().Agree(background, 0))(r)
		if r.id == 0 {
			time.AfterFunc(10*time.Millisecond, mpitest.Die)
			for {
				r.ok(r.Load(background, buf, all(blocks)))
			}
		}
		for range 5 {
			r.ok(r.Load(background, buf, all(blocks)))
		}
		r.fails(r.world.Barrier(background), rma.ErrRankFailed)
		r.recoverFrom(0)
		r.expect(r.Store, 1, all(blocks))
	}
	job := mpitest.Job{Ranks: 4, Dies: []int{0}}
	onBothTransports(t, job, body)
	job.Transport = mpitest.TCP
	t.Run("progress", func(t *testing.T) { onRanks(t, job, body, rma.BackgroundProgress) })
}
