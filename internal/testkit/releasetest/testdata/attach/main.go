// Attach uses MPI through a binding of its own, as a gompi program does, and keeps
// its numbers in a store. With an argument, rank 1 dies; if that is "world", the
// survivors then try the binding's communicator.
package main

/*
#include <mpi.h>
static int barrier(void) { return MPI_Barrier(MPI_COMM_WORLD); }
*/
import "C"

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
	C.MPI_Init(nil, nil)
	comm, err := rma.Init()
	check(err)
	store, err := engine.Open(comm, engine.Config{BlockSize: 8, Replicas: 2})
	check(err)
	_, err = store.Submit(ctx, engine.BlocksOf(uint64(comm.Rank()), []int64{int64(100 + comm.Rank())}))
	check(err)

	if len(os.Args) == 1 {
		C.barrier()
	} else if comm.Rank() == 1 {
		check(syscall.Kill(os.Getpid(), syscall.SIGKILL))
		select {}
	} else {
		change, err := store.Recover(ctx, 1)
		check(err)
		comm = change.Comm
	}
	if comm.Rank() == 0 {
		number, err := engine.LoadAppend[int64](ctx, store, nil, engine.Range{First: 1, Count: 1})
		check(err)
		fmt.Println("loaded", number[0])
	}
	check(store.Close())
	if len(os.Args) > 1 && os.Args[1] == "world" && C.barrier() == C.MPI_SUCCESS {
		fmt.Println("the world's barrier worked")
	}
	check(rma.Finalize())
	if !rma.Damaged() {
		C.MPI_Finalize()
	}
}
