package fabric

import (
	"context"
	"errors"
)

// Agree starts an agreement and waits for it. If ctx ends first this rank is
// out of step for good, so it revokes comm.
func Agree(ctx context.Context, comm Comm, flags uint16) (uint16, error) {
	agreement, err := comm.StartAgree(flags)
	if err != nil {
		return 0, err
	}
	flags, err = agreement.Wait(ctx)
	if err != nil && errors.Is(err, ctx.Err()) {
		comm.Revoke()
	}
	return flags, err
}

// Swap starts an exchange and waits for it. If ctx ends first, it is dropped.
func Swap(ctx context.Context, comm Comm, tag int, messages []Message) error {
	exchange, err := comm.StartExchange(tag, messages)
	if err != nil {
		return err
	}
	err = exchange.Wait(ctx)
	if ctx.Err() != nil {
		_ = exchange.Drop(-1) // the caller reports the context's error
	}
	return err
}
