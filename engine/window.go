package engine

import (
	"context"
	"errors"

	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/rma"
)

var _ fabric.Shortcuts = mpiWindow{}

func (w mpiWindow) Read(ctx context.Context, batch []fabric.Access, copyOut fabric.CopyOut) (uint64, error) {
	directBytes, err := w.Window.Read(ctx, copyOut, sameList[rma.Access](batch)...)
	if err == nil {
		return directBytes, nil
	}
	if failure, byPeer := errors.AsType[*rma.Error](err); byPeer {
		err = &fabric.PeerError{Rank: failure.Rank, Err: err}
	}
	return directBytes, err
}
