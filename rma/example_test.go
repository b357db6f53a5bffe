package rma_test

import (
	"context"
	"fmt"
	"log"

	"github.com/rmastore/rmastore/rma"
)

// Each rank reads a byte from its neighbour's memory. Start it with
// "rmastore run -n 4 -- PROGRAM".
func Example() {
	check := func(err error) {
		if err != nil {
			log.Fatal(err)
		}
	}
	ctx := context.Background()
	comm, err := rma.Init()
	check(err)
	memory, err := rma.Alloc(1)
	check(err)
	memory[0] = byte(comm.Rank())
	window, err := comm.Expose(ctx, memory)
	check(err)

	got := make([]byte, 1)
	check(window.Get(ctx, rma.Access{Data: got, Rank: (comm.Rank() + 1) % comm.Size()}))
	fmt.Println("my neighbour is", got[0])

	check(window.Free())
	check(rma.Finalize())
}
