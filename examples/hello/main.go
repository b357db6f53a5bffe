// Hello stores a number from each rank, kills rank 1, and gets its number back.
//
//	rmastore run -n 4 -- bin/hello               # in place, on Open MPI
//	rmastore run -n 4 --restarts 1 -- bin/hello  # by a restart, on any MPI
package main

import (
	"context"
	"errors"
	"fmt"
	"log"
	"os"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

func main() {
	ctx := context.Background()
	comm, err := rma.Init()
	check(err)
	store, err := engine.Open(comm, engine.Config{BlockSize: 8}) // a block is one int64
	check(err)

	// Under --restarts the copies outlive the job, which is then named by RMASTORE_JOB.
	restartable := os.Getenv("RMASTORE_JOB") != ""
	err = engine.ErrNoVersion
	if restartable {
		_, err = store.Restore(ctx)
	}
	var mine []int64
	if errors.Is(err, engine.ErrNoVersion) {
		mine = firstLaunch(ctx, store, comm.Rank(), restartable)
	} else {
		check(err)
		mine, err = engine.LoadAppend(ctx, store, mine, store.Owned()...)
		check(err)
	}
	fmt.Println("rank", comm.Rank(), "holds", mine)

	check(store.Close())
	check(rma.Finalize())
}

func firstLaunch(ctx context.Context, store *engine.Store, rank int, restartable bool) []int64 {
	mine := []int64{100 + int64(rank)}
	_, err := store.Submit(ctx, engine.BlocksOf(uint64(rank), mine))
	check(err)

	if rank == 1 {
		check(syscall.Kill(os.Getpid(), syscall.SIGKILL))
	}
	if restartable {
		time.Sleep(30 * time.Second) // stands for work, which the restart cuts short
	}

	change, err := store.Recover(ctx, 1) // under ULFM the dead need not be named
	check(err)
	mine, err = engine.LoadAppend(ctx, store, mine, change.MyShare...) // one-sided gets
	check(err)
	check(store.Repair(ctx)) // rebuilds the copies that died
	return mine
}

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}
