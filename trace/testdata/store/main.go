// Command store uses the store, for the tracer to watch.
//
// "store recover" kills rank 1, recovers, repairs, and has
// each rank print its own count of gets, their bytes, and the bytes read directly.
// "store verified FILE" and "store unverified FILE" answer each line of input
// with the median nanoseconds that a bulk load takes per 256 KiB.
package main

import (
	"bufio"
	"context"
	"fmt"
	"log"
	"os"
	"slices"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/rma"
)

const blockBytes = 64

var ctx = context.Background()

func check(err error) {
	if err != nil {
		log.Fatal(err)
	}
}

func must[T any](value T, err error) T {
	check(err)
	return value
}

func main() {
	comm := must(rma.Init())
	if os.Args[1] == "recover" {
		recoverOnce(comm)
	} else {
		timeLoads(comm, os.Args[1] == "verified")
	}
	check(rma.Finalize())
}

func fill(comm *rma.Comm, config engine.Config, bytes int) *engine.Store {
	config.BlockSize = blockBytes
	store := must(engine.Open(comm, config))
	must(store.Submit(ctx, engine.Blocks{First: uint64(comm.Rank() * bytes / blockBytes), Data: make([]byte, bytes)}))
	return store
}

func recoverOnce(comm *rma.Comm) {
	const bytes = 1 << 20
	store := fill(comm, engine.Config{Replicas: 2}, bytes)
	report := func() {
		stats := store.Stats()
		fmt.Println(stats.GetCalls, stats.GetBytes, stats.DirectBytes)
	}
	if comm.Rank() == 1 {
		report()
		time.Sleep(200 * time.Millisecond) // for the others to finish submitting
		check(syscall.Kill(os.Getpid(), syscall.SIGKILL))
	}
	change := must(store.Recover(ctx, 1))
	check(store.Load(ctx, make([]byte, bytes), engine.Range{First: bytes / blockBytes, Count: bytes / blockBytes}))
	check(store.Repair(ctx))
	check(change.Comm.Barrier(ctx))
	report()
	check(store.Close())
}

func timeLoads(comm *rma.Comm, verify bool) {
	const bytes, loads = 16 << 20, 51
	store := fill(comm, engine.Config{Replicas: 1, Placement: layout.Plain, NoChecksums: !verify}, bytes)
	finished := os.Args[2] // a file: waiting inside MPI would take a core
	if comm.Rank() == 0 {
		buffer := must(rma.Alloc(bytes))
		for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
			times := make([]time.Duration, loads)
			for i := range times {
				start := time.Now()
				check(store.Load(ctx, buffer, engine.Range{First: bytes / blockBytes, Count: bytes / blockBytes}))
				times[i] = time.Since(start)
			}
			slices.Sort(times)
			fmt.Println(float64(times[loads/2]) / (bytes >> 18))
		}
		check(os.WriteFile(finished, nil, 0o600))
	}
	for _, err := os.Stat(finished); err != nil; _, err = os.Stat(finished) {
		time.Sleep(20 * time.Millisecond)
	}
	check(store.Close())
}
