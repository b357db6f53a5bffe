// A user's program: rank 1 dies, and the survivors load its numbers. With an
// argument, for an MPI that a death would end, rank 0 loads them with nobody dead.
package main

import (
	"context"
	"fmt"
	"log"
	"os"
	"syscall"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func main() {
	ctx := context.Background()
	comm, err := rma.Init()
	check(err)
	store, err := engine.Open(comm, engine.Config{BlockSize: 8, Replicas: 2})
	check(err)
	first := uint64(100 * comm.Rank())
	numbers := make([]uint64, 100)
	for i := range numbers {
		numbers[i] = first + uint64(i)
	}
	_, err = store.Submit(ctx, engine.BlocksOf(first, numbers))
	check(err)

	if len(os.Args) > 1 {
		if comm.Rank() == 0 {
			theirs, err := engine.LoadAppend[uint64](ctx, store, nil, engine.Range{First: 100, Count: 100})
			check(err)
			fmt.Println("rank 1 has the numbers", theirs[0], "to", theirs[99])
		}
		check(store.Close())
		check(rma.Finalize())
		return
	}
	if comm.Rank() == 1 {
		check(syscall.Kill(os.Getpid(), syscall.SIGKILL))
		select {}
	}
	change, err := store.Recover(ctx, 1)
	check(err)
	share, err := engine.LoadAppend[uint64](ctx, store, nil, change.MyShare...)
	check(err)
	sum := []uint64{0}
	for _, n := range share {
		sum[0] += n
	}
	check(rma.Allreduce(ctx, change.Comm, rma.Sum, sum))
	if change.Comm.Rank() == 0 {
		fmt.Println("the dead rank's numbers add up to", sum[0])
	}
	check(store.Close())
	check(rma.Finalize())
}
