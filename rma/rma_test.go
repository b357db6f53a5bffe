package rma_test

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/pattern"
	"github.com/rmastore/rmastore/rma"
)

var ctx = context.Background()

func ok(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal(t *testing.T, got, want any) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got %v, want %v", got, want)
	}
}

func is(t *testing.T, err, kind error) {
	t.Helper()
	if !errors.Is(err, kind) {
		t.Fatalf("got error %v, want %v", err, kind)
	}
}

func mentions(t *testing.T, err error, words string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), words) {
		t.Fatalf("got error %v, want one with %q", err, words)
	}
}

func onRanks(t *testing.T, job mpitest.Job, body func(t *testing.T, comm *rma.Comm), options ...rma.Option) {
	t.Helper()
	mpitest.Run(t, job, func(t *testing.T) {
		comm, err := rma.Init(options...)
		ok(t, err)
		body(t, comm)
		ok(t, rma.Finalize())
		is(t, rma.Progress(), rma.ErrClosed)
	})
}

func reduce[T rma.Number](t *testing.T, comm *rma.Comm, op rma.Op, mine, want T) {
	t.Helper()
	values := []T{mine, mine}
	ok(t, rma.Allreduce(ctx, comm, op, values))
	equal(t, values, []T{want, want})
}

func TestCollectives(t *testing.T) {
	for _, ranks := range []int{1, 3} {
		t.Run(fmt.Sprint(ranks), func(t *testing.T) {
			onRanks(t, mpitest.Job{Ranks: ranks}, func(t *testing.T, comm *rma.Comm) {
				me, last := comm.Rank(), ranks-1
				type celsius float32
				reduce(t, comm, rma.Sum, me+1, ranks*(ranks+1)/2)
				reduce(t, comm, rma.Min, int8(-me), int8(-last))
				reduce(t, comm, rma.Max, uint16(me*30_000), uint16(last*30_000))
				reduce(t, comm, rma.Sum, celsius(0.5), celsius(ranks)/2)
				reduce(t, comm, rma.Min, -0.25*float64(me), -0.25*float64(last))
				ok(t, rma.Allreduce(ctx, comm, rma.Sum, []int{}))
				ok(t, rma.Broadcast(ctx, comm, 0, []int(nil)))

				data := pattern.New(uint64(me), 0, 100_000)
				ok(t, rma.Broadcast(ctx, comm, last, data))
				ok(t, pattern.Check(data, uint64(last), 0))

				// Both sides of the length at which a second round is needed.
				for _, each := range []int{0, 1, 7, 8, 5000} {
					all, err := rma.Allgather(ctx, comm, slices.Repeat([]int{me}, each*me))
					ok(t, err)
					equal(t, len(all), ranks)
					for rank := range all {
						equal(t, all[rank], slices.Repeat([]int{rank}, each*rank))
					}
				}
				flags, err := comm.Agree(ctx, ^uint16(1<<me))
				ok(t, err)
				equal(t, flags, ^uint16(1<<ranks-1))

				mentions(t, rma.Broadcast(ctx, comm, ranks, data), "root")
				mentions(t, rma.Broadcast(ctx, comm, 0, []string{"x"}), "pointers")
				mentions(t, rma.Allreduce(ctx, comm, 9, []int{1}), "unknown operation")
			})
		})
	}
}

func TestCommunicators(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3}, func(t *testing.T, comm *rma.Comm) {
		_, err := comm.Subset([]int{0, 0})
		mentions(t, err, "twice")
		part, err := comm.Split([]int32{7, -1, 7}[comm.Rank()], -int32(comm.Rank()))
		ok(t, err)
		if equal(t, part == nil, comm.Rank() == 1); part != nil {
			equal(t, []int{part.Size(), int(part.WorldRank(0))}, []int{2, 2})
		}
		if comm.Rank() == 1 {
			return
		}
		pair, err := comm.Subset([]int{2, 0})
		ok(t, err)
		attached, err := rma.Attach(pair.FortranHandle())
		ok(t, err)
		equal(t, []rma.WorldRank{attached.WorldRank(0), attached.WorldRank(attached.Rank())}, []rma.WorldRank{2, rma.WorldRank(comm.Rank())})
		ok(t, attached.Free())
		is(t, attached.Barrier(ctx), rma.ErrClosed)
		ok(t, pair.Barrier(ctx))
	})
}

func TestErrorsKeepTheCallAndClass(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(t *testing.T, comm *rma.Comm) {
		// Rank 1 has too little room for what rank 0 sends.
		e, err := comm.StartExchange(0, []rma.Message{{Data: make([]byte, 8>>comm.Rank()), Peer: 1 - comm.Rank(), Send: comm.Rank() == 0}})
		ok(t, err)
		if err = e.Wait(ctx); comm.Rank() == 0 {
			ok(t, err)
			return
		}
		failure, _ := errors.AsType[*rma.Error](err)
		if failure == nil || failure.Call != "MPI_Irecv" || failure.Class == 0 || failure.Rank != 0 || errors.Is(err, rma.ErrRankFailed) {
			t.Fatalf("got %#v", err)
		}
		mentions(t, err, "truncated")
	})
}

func TestExchangeOfMoreThanIsPostedAtOnce(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3}, func(t *testing.T, comm *rma.Comm) {
		var messages []rma.Message
		seeds := map[int]uint64{}
		for seed := range uint64(9000) {
			from, to, length := int(seed%3), int(seed/3%3), seed%50*seed%20_000
			if from == comm.Rank() {
				messages = append(messages, rma.Message{Data: pattern.New(seed, 0, length), Peer: to, Send: true})
			}
			if to == comm.Rank() {
				seeds[len(messages)] = seed
				messages = append(messages, rma.Message{Data: make([]byte, length), Peer: from})
			}
		}
		e, err := comm.StartExchange(3, messages)
		ok(t, err)
		ok(t, e.Wait(ctx))
		for i, seed := range seeds {
			ok(t, pattern.Check(messages[i].Data, seed, 0))
		}
	})
}

func TestWindow(t *testing.T) {
	for _, ranks := range []int{1, 4} {
		t.Run(fmt.Sprint(ranks), func(t *testing.T) {
			onRanks(t, mpitest.Job{Ranks: ranks}, func(t *testing.T, comm *rma.Comm) {
				const bytes = 1 << 20
				_, err := comm.Expose(ctx, make([]byte, 64))
				mentions(t, err, "not from rma.Alloc")
				memory, err := rma.Alloc(bytes)
				ok(t, err)
				window, err := comm.Expose(ctx, memory)
				ok(t, err)
				next := (comm.Rank() + 1) % ranks
				ok(t, window.Put(rma.Access{Data: pattern.New(uint64(next), 0, bytes), Rank: next}))
				ok(t, window.Sync())
				ok(t, comm.Barrier(ctx))
				ok(t, window.Sync())
				ok(t, pattern.Check(memory, uint64(comm.Rank()), 0))

				// A context that can end makes the gets watched ones.
				for _, ctx := range []context.Context{ctx, t.Context()} {
					for length := uint64(1); length < bytes; length = length*3 + 1 {
						gets := make([]rma.Access, ranks)
						for rank := range gets {
							gets[rank] = rma.Access{Data: make([]byte, length), Rank: rank, Offset: bytes - length}
						}
						ok(t, window.Get(ctx, gets...))
						for rank, get := range gets {
							ok(t, pattern.Check(get.Data, uint64(rank), get.Offset))
						}
					}
				}
				mentions(t, window.Get(ctx, rma.Access{Data: make([]byte, 2), Rank: next, Offset: bytes - 1}), "past the")
				mentions(t, window.Put(rma.Access{Rank: ranks}), "not one of")
				ok(t, comm.Barrier(ctx))
				ok(t, window.Free())
				is(t, window.Get(ctx), rma.ErrClosed)
				ok(t, rma.Free(memory))
				mentions(t, rma.Free(memory), "freed already")
			})
		})
	}
}

func TestOnlyTheOwnerMayCall(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(t *testing.T, comm *rma.Comm) {
		result := make(chan error)
		go func() { result <- comm.Barrier(ctx) }()
		is(t, <-result, rma.ErrWrongThread)
		ok(t, comm.Barrier(ctx))
		_, err := rma.Init(rma.AnyGoroutine)
		mentions(t, err, "MPI_THREAD_MULTIPLE")
	})
}

func TestAnyGoroutine(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(t *testing.T, comm *rma.Comm) {
		var group sync.WaitGroup
		for i := range 4 {
			own, err := comm.Dup()
			ok(t, err)
			group.Go(func() {
				sum := []int{i}
				if err := rma.Allreduce(ctx, own, rma.Sum, sum); err != nil || sum[0] != 2*i {
					t.Errorf("goroutine %d got %v, %v", i, sum, err)
				}
			})
		}
		group.Wait()
	}, rma.AnyGoroutine)
}

func TestACancelledCollectiveRevokes(t *testing.T) {
	mpitest.NeedSurvival(t) // the job ends without MPI_Finalize
	onRanks(t, mpitest.Job{Ranks: 2}, func(t *testing.T, comm *rma.Comm) {
		other, err := comm.Dup()
		ok(t, err)
		if comm.Rank() == 0 {
			short, cancel := context.WithTimeout(ctx, 10*time.Millisecond)
			defer cancel()
			is(t, other.Barrier(short), context.DeadlineExceeded)
			is(t, other.Barrier(ctx), rma.ErrRankFailed)
			equal(t, rma.Damaged(), true)
		}
		ok(t, comm.Barrier(ctx))
		ok(t, other.Revoke())
	})
}

func TestULFM(t *testing.T) {
	mpitest.NeedULFM(t)
	onRanks(t, mpitest.Job{Ranks: 3, Dies: []int{1}}, func(t *testing.T, comm *rma.Comm) {
		memory, err := rma.Alloc(8)
		ok(t, err)
		memory[0] = byte(10 + comm.Rank())
		window, err := comm.Expose(ctx, memory)
		ok(t, err)
		_, err = comm.Agree(ctx, 0)
		if ok(t, err); comm.Rank() == 1 {
			mpitest.Die()
		}
		is(t, comm.Barrier(ctx), rma.ErrRankFailed)
		flags, err := comm.Agree(ctx, 6|uint16(comm.Rank()/2))
		ok(t, err)
		equal(t, flags, uint16(6))
		shrunk, err := comm.Shrink()
		ok(t, err)
		equal(t, []rma.WorldRank{shrunk.WorldRank(0), shrunk.WorldRank(1)}, []rma.WorldRank{0, 2})

		got := make([]byte, 1)
		is(t, window.Get(ctx, rma.Access{Data: got, Rank: 1}), rma.ErrRankFailed)
		failed, err := comm.Failed()
		ok(t, err)
		equal(t, failed, []int{1})
		ok(t, window.Get(ctx, rma.Access{Data: got, Rank: 2 - comm.Rank()}))
		equal(t, got[0], byte(12-comm.Rank()))
		_, err = shrunk.Agree(ctx, 0)
		ok(t, err)
	})
}

func TestADeathInsideFinalizeIsNoError(t *testing.T) {
	mpitest.NeedULFM(t)
	job := mpitest.Job{Ranks: 4, Dies: []int{1}}
	if !mpitest.InRank() {
		job.Env = []string{"LD_PRELOAD=" + mpitest.Compile(t, "-shared", "-fPIC", "testdata/die_in_finalize.c")}
	}
	mpitest.Run(t, job, func(t *testing.T) {
		_, err := rma.Init()
		ok(t, err)
		ok(t, rma.Finalize())
	})
}
