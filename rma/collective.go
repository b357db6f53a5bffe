package rma

// #include <stdlib.h>
// #include "collective.h"
import "C"

import (
	"context"
	"fmt"
	"slices"
	"time"
	"unsafe"

	"github.com/rmastore/rmastore/internal/base/plain"
)

// pollBudget is how long a wait stays in C before it looks at its context.
const pollBudget = C.int64_t(200 * time.Microsecond)

// maxCollectiveBytes splits a large broadcast or reduction, to bound its copy.
const maxCollectiveBytes = 64 << 20

// Number is what [Allreduce] can combine.
type Number interface {
	~int | ~int8 | ~int16 | ~int32 | ~int64 | ~uint | ~uint8 | ~uint16 | ~uint32 | ~uint64 | ~float32 | ~float64
}

// Op is how [Allreduce] combines values.
type Op int

// The operations of [Allreduce].
const (
	Sum Op = iota
	Min
	Max
)

var ops = map[Op]C.int{Sum: C.RMA_SUM, Min: C.RMA_MIN, Max: C.RMA_MAX}

// collective is one operation together with its C copy of the data.
type collective struct {
	c     *C.rma_collective
	bytes []byte
}

func newCollective(kind C.int, bytes int) (collective, error) {
	c := C.rma_collective_new(C.size_t(bytes))
	if c == nil {
		return collective{}, errNoMemory
	}
	c.kind = kind
	return collective{c, unsafe.Slice((*byte)(c.data), bytes)}, nil
}

func (op collective) free() { C.free(unsafe.Pointer(op.c)) }

func (op collective) start(c *Comm) error {
	err := check(C.rma_collective_start(c.c.handle, op.c))
	if err != nil {
		op.free()
	}
	return c.spread(err)
}

// run starts op and waits for it. On success it hands the data to result and
// frees it; after a failure MPI may still write there, so it is never freed.
func (op collective) run(ctx context.Context, c *Comm, result func([]byte)) error {
	if err := c.usable(); err != nil {
		op.free()
		return err
	}
	if err := op.start(c); err != nil {
		return err
	}
	for {
		state := C.rma_collective_wait(op.c, pollBudget)
		switch {
		case state.code == 0:
			result(op.bytes)
			op.free()
			return nil
		case state.code != C.RMA_PENDING:
			return c.spread(failure(state))
		case ctx.Err() != nil:
			c.giveUp()
			return ctx.Err()
		}
		c.inherit()
	}
}

// Barrier returns once every rank has called it.
//
// If ctx ends first, this and every other collective returns its error and
// revokes c.
func (c *Comm) Barrier(ctx context.Context) error {
	op, err := newCollective(C.RMA_BARRIER, 0)
	if err != nil {
		return err
	}
	return op.run(ctx, c, func([]byte) {})
}

// inPlace runs a collective over data, a bounded part at a time.
func inPlace(ctx context.Context, c *Comm, kind C.int, data []byte, describe func(collective)) error {
	if len(data) == 0 {
		return c.Err()
	}
	for part := range slices.Chunk(data, maxCollectiveBytes) {
		op, err := newCollective(kind, len(part))
		if err != nil {
			return err
		}
		describe(op)
		copy(op.bytes, part)
		if err := op.run(ctx, c, func(result []byte) { copy(part, result) }); err != nil {
			return err
		}
	}
	return nil
}

// Broadcast overwrites values on every rank with root's. It is collective.
// The slices must be equally long, and T free of pointers.
func Broadcast[T any](ctx context.Context, c *Comm, root int, values []T) error {
	if root < 0 || root >= c.Size() {
		return fmt.Errorf("broadcast: root %d is not one of the %d ranks", root, c.Size())
	}
	data, err := plain.Bytes(values)
	if err != nil {
		return err
	}
	return inPlace(ctx, c, C.RMA_BROADCAST, data, func(op collective) {
		op.c.root, op.c.count = C.int(root), C.int(len(op.bytes))
	})
}

// Allreduce replaces each of values with its combination over all ranks. It is
// collective, and the slices must be equally long. If it fails, a slice of up
// to 64 MiB is unchanged.
func Allreduce[T Number](ctx context.Context, c *Comm, how Op, values []T) error {
	code, known := ops[how]
	if !known {
		return fmt.Errorf("allreduce: unknown operation %d", how)
	}
	data, err := plain.Bytes(values)
	if err != nil {
		return err
	}
	var zero T
	number, width := C.int(C.RMA_UNSIGNED), int(unsafe.Sizeof(zero))
	if one := zero + 1; one/2 != 0 {
		number = C.RMA_FLOAT
	} else if zero-1 < 0 {
		number = C.RMA_SIGNED
	}
	return inPlace(ctx, c, C.RMA_ALLREDUCE, data, func(op collective) {
		op.c.op, op.c.number, op.c.width, op.c.count = code, number, C.int(width), C.int(len(op.bytes)/width)
	})
}
