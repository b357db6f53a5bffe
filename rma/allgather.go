package rma

// #include "collective.h"
import "C"

import (
	"context"
	"encoding/binary"
	"fmt"
	"math"
	"unsafe"

	"github.com/rmastore/rmastore/internal/base/plain"
)

// Allgather's first round has a cell for each rank, with its length. Up to
// maxRoomyRanks the cell also has room for a short contribution, which then
// needs no second round.
const (
	lengthBytes    = 8
	roomyCellBytes = 128
	maxRoomyRanks  = 512
)

// maxMergeBytes bounds the copies that one round of a merge needs.
const maxMergeBytes = 16 << 20

// Allgather returns every rank's values, indexed by rank. It is collective.
// The slices may differ in length, up to 2 GiB in all; T must be free of
// pointers. A rank's messages grow with the logarithm of the number of ranks.
func Allgather[T any](ctx context.Context, c *Comm, values []T) ([][]T, error) {
	mine, err := plain.Bytes(values)
	if err != nil {
		return nil, err
	}
	cellBytes := roomyCellBytes
	if c.Size() > maxRoomyRanks {
		cellBytes = lengthBytes
	}
	cell, cells := make([]byte, cellBytes), make([]byte, cellBytes*c.Size())
	binary.NativeEndian.PutUint64(cell, uint64(len(values)))
	copy(cell[lengthBytes:], mine)
	if err := merge(ctx, c, cells, cellBytes*c.Rank(), cell); err != nil {
		return nil, err
	}

	var (
		zero                   T
		width                  = int(unsafe.Sizeof(zero))
		total, longest, before int
	)
	length := func(rank int) int { return int(binary.NativeEndian.Uint64(cells[cellBytes*rank:])) }
	for rank := range c.Size() {
		if rank == c.Rank() {
			before = total
		}
		total, longest = total+length(rank), max(longest, length(rank))
	}
	if total*width > math.MaxInt32 {
		return nil, fmt.Errorf("allgather: %d bytes in all is past the limit of 2 GiB", total*width)
	}
	all, rest := make([][]T, c.Size()), make([]T, total)
	joined, _ := plain.Bytes(rest) // T has passed already
	short := longest*width <= cellBytes-lengthBytes
	for rank := range all {
		if short {
			copy(joined[(total-len(rest))*width:][:length(rank)*width], cells[cellBytes*rank+lengthBytes:])
		}
		all[rank], rest = rest[:length(rank):length(rank)], rest[length(rank):]
	}
	if !short {
		if err := merge(ctx, c, joined, before*width, mine); err != nil {
			return nil, err
		}
	}
	return all, nil
}

// merge fills whole with the ranks' parts, which do not overlap. It is an OR of
// buffers that are otherwise zero, because Open MPI's nonblocking allgather
// sends to every rank, and its nonblocking reduction to a logarithm of them.
func merge(ctx context.Context, c *Comm, whole []byte, offset int, mine []byte) error {
	const wordBytes = 8
	for at := 0; at < len(whole); at += maxMergeBytes {
		part := whole[at:min(at+maxMergeBytes, len(whole))]
		words := (len(part) + wordBytes - 1) / wordBytes
		op, err := newCollective(C.RMA_MERGE, 2*words*wordBytes)
		if err != nil {
			return err
		}
		op.c.count = C.int(words)
		given := op.bytes[words*wordBytes:]
		clear(given)
		if from, to := max(offset, at), min(offset+len(mine), at+len(part)); from < to {
			copy(given[from-at:], mine[from-offset:to-offset])
		}
		if err := op.run(ctx, c, func(result []byte) { copy(part, result) }); err != nil {
			return err
		}
	}
	return nil
}
