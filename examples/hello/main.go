// Hello stores a number from each rank, kills rank 1, and gets its number back.
//
//	rmastore run -n 4 -- bin/hello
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

func main() {
	ctx := context.Background()
	comm, err := rma.Init()
	check(err)
	store, err := engine.Open(comm, engine.Config{BlockSize: 8}) // a block is one int64
	check(err)

	rank := comm.Rank()
	mine := []int64{100 + int64(rank)}
	_, err = store.Submit(ctx, engine.BlocksOf(uint64(rank), mine))
	check(err)

	if rank == 1 {
		check(syscall.Kill(os.Getpid(), syscall.SIGKILL))
	}

	change, err := store.Recover(ctx, 1) // under ULFM the dead need not be named
	check(err)
	mine, err = engine.LoadAppend(ctx, store, mine, change.MyShare...) // one-sided gets
	check(err)
	check(store.Repair(ctx)) // rebuilds the copies that died
	fmt.Println("rank", rank, "holds", mine)

	check(store.Close())
	check(rma.Finalize())
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
