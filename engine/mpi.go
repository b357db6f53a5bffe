package engine

import (
	"context"
	"errors"
	"unsafe"

	"github.com/rmastore/rmastore/internal/base/inside"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/rma"
)

// mpiComm is package rma's communicator as a [fabric.Comm].
type mpiComm struct{ *rma.Comm }

func rmaComm(c fabric.Comm) *rma.Comm {
	comm, _ := c.(mpiComm)
	return comm.Comm
}

// derived wraps a communicator that the store has made, or returns nil. The
// store decides for itself when that is revoked.
func derived(comm *rma.Comm, err error) (fabric.Comm, error) {
	if comm == nil {
		return nil, err
	}
	comm.Detach()
	return mpiComm{comm}, err
}

func convertRanks[To, From ~int](ranks []From) (converted []To) {
	for _, rank := range ranks {
		converted = append(converted, To(rank))
	}
	return converted
}

// These compile only while the types have the same fields, which lets a list of
// one be used as a list of the other with no copy.
var (
	_ = rma.Access(fabric.Access{})
	_ = rma.Message(fabric.Message{})
)

func sameList[To, From any](list []From) []To {
	return unsafe.Slice((*To)(unsafe.Pointer(unsafe.SliceData(list))), len(list))
}

func (c mpiComm) WorldRank(rank int) fabric.WorldRank {
	return fabric.WorldRank(c.Comm.WorldRank(rank))
}

// Failed and Revoke fail only on a communicator that the program has freed.
func (c mpiComm) Failed() []int {
	failed, _ := c.Comm.Failed()
	return failed
}

func (c mpiComm) Revoke() { _ = c.Comm.Revoke() }

func (c mpiComm) Allgather(ctx context.Context, mine []byte) ([][]byte, error) {
	return rma.Allgather(ctx, c.Comm, mine)
}

func (c mpiComm) Max(ctx context.Context, words []uint64) error {
	return rma.Allreduce(ctx, c.Comm, rma.Max, words)
}

func (c mpiComm) StartAgree(flags uint16) (fabric.Agreement, error) {
	agreement, err := c.Comm.StartAgree(flags)
	if err != nil {
		return nil, err
	}
	return agreement, nil
}

func (c mpiComm) StartExchange(tag int, messages []fabric.Message) (fabric.Exchange, error) {
	exchange, err := c.Comm.StartExchange(tag, sameList[rma.Message](messages))
	if err != nil {
		return nil, err
	}
	return exchange, nil
}

func (c mpiComm) Dup() (fabric.Comm, error) { return derived(c.Comm.Dup()) }

func (c mpiComm) Split(color, key int) (fabric.Comm, error) {
	return derived(c.Comm.Split(int32(color), int32(key)))
}

func (c mpiComm) Subset(ranks []int) (fabric.Comm, error) { return derived(c.Comm.Subset(ranks)) }

func (c mpiComm) Shrink() (fabric.Comm, error) { return derived(c.Comm.Shrink()) }

func (c mpiComm) Expose(ctx context.Context, memory []byte) (fabric.Window, error) {
	window, err := c.Comm.Expose(ctx, memory)
	if err != nil {
		return nil, err
	}
	return mpiWindow{window, inside.Window(window).(insider)}, nil
}

var _ fabric.Relayed = mpiWindow{}

// mpiWindow is package rma's window as a [fabric.Window].
type mpiWindow struct {
	*rma.Window
	insider
}

func (w mpiWindow) Get(ctx context.Context, batch []fabric.Access) error {
	err := w.Window.Get(ctx, sameList[rma.Access](batch)...)
	if err == nil {
		return nil
	}
	if failure, fromMPI := errors.AsType[*rma.Error](err); fromMPI {
		return &fabric.PeerError{Rank: failure.Rank, Err: err}
	}
	return err
}

func (w mpiWindow) Put(batch []fabric.Access) error {
	return w.Window.Put(sameList[rma.Access](batch)...)
}
