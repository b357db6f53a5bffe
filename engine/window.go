package engine

import (
	"context"
	"errors"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/rma"
)

// insider is what package rma's window offers to the store alone.
type insider interface {
	ReadVerified(ctx context.Context, accesses []rma.Access, copyOut func(access, at int, landed []byte)) (uint64, error)
	Settle() error
	Relays(rank int) bool
}

var _ fabric.Shortcuts = mpiWindow{}

func (w mpiWindow) Read(ctx context.Context, batch []fabric.Access, copyOut fabric.CopyOut) (uint64, error) {
	directBytes, err := w.ReadVerified(ctx, sameList[rma.Access](batch), copyOut)
	if err == nil {
		return directBytes, nil
	}
	if failure, byPeer := errors.AsType[*rma.Error](err); byPeer {
		err = &fabric.PeerError{Rank: failure.Rank, Err: err}
	}
	return directBytes, err
}
