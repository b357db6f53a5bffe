package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/bench/bare"
	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

// A restart is measured in a job of its own, which a supervisor starts again
// each time that rank 0 has killed itself. The times so far cross over as the
// data does: in resident copies, of a second store.

// Restarts is how often to kill the job of [RunRestart]; 0 if that is left out.
func (s Settings) Restarts() int {
	if !s.wants(partRestart) {
		return 0
	}
	return s.slowRepeats()
}

// A RestartResult is what the launches of a job have measured so far.
type RestartResult struct {
	Samples map[Op][]float64
	// Refusal says why the copies could not be made resident.
	Refusal string
}

// A ledger is the one block that a launch leaves for the next.
type ledger struct {
	KilledAt         int64 // in Unix nanoseconds
	Restart, Restore [maxSlowRepeats]float64
}

// RunRestart is one rank's part in the launch of that number, from 0. All but the
// last return only with an error. Rank 0 gets the result.
func RunRestart(ctx context.Context, world *rma.Comm, s Settings, attempt int) (result *RestartResult, err error) {
	r := newRun(ctx, s)
	err = r.on(world, func(r *run) (err error) {
		result, err = r.relaunched(attempt)
		return err
	})
	if world.Rank() != 0 {
		result = nil
	}
	return result, err
}

func (r *run) relaunched(attempt int) (*RestartResult, error) {
	var (
		l            ledger
		store, notes *engine.Store
	)
	text := make([]byte, binary.Size(l))
	open := func() (err error) {
		if store, err = engine.Open(r.comm, r.config()); err == nil {
			notes, err = store.Sibling(engine.Config{BlockSize: len(text)})
		}
		return err
	}
	if attempt == 0 {
		err := open()
		if err == nil {
			err = r.submit(store)
		}
		if errors.Is(err, engine.ErrNoMemory) || errors.Is(err, engine.ErrDisk) {
			return &RestartResult{Refusal: err.Error()}, nil
		} else if err != nil {
			return nil, err
		}
	} else {
		var loadedAt time.Time
		mine := []engine.Range{r.dataOf(r.me)}
		ms, err := timeOn(r.comm, func() error {
			err := open()
			if err == nil {
				_, err = store.Restore(untimed)
			}
			if err == nil {
				err = r.load(store, mine, 1)
			}
			return err
		}, func() error {
			loadedAt = time.Now()
			return r.consumeRanges(mine)
		})
		if err == nil {
			_, err = notes.Restore(untimed)
		}
		if err == nil {
			err = notes.Load(untimed, text, engine.Range{Count: 1})
		}
		if err == nil {
			_, err = binary.Decode(text, binary.LittleEndian, &l)
		}
		if err != nil {
			return nil, fmt.Errorf("%s: %w", Restart, err)
		}
		// Rank 0's count, since the clock was its own.
		l.Restart[attempt-1], l.Restore[attempt-1] = milliseconds(loadedAt.Sub(time.Unix(0, l.KilledAt))), ms
		if attempt == r.Restarts() {
			return &RestartResult{Samples: map[Op][]float64{Restart: l.Restart[:attempt], Restore: l.Restore[:attempt]}}, store.Close()
		}
		if err := r.submit(store); err != nil {
			return nil, err
		}
	}
	return nil, r.endLaunch(notes, l)
}

// endLaunch leaves the ledger, and kills rank 0.
func (r *run) endLaunch(notes *engine.Store, l ledger) error {
	var blocks []engine.Blocks
	if r.me == 0 {
		l.KilledAt = time.Now().UnixNano()
		text, _ := binary.Append(nil, binary.LittleEndian, l) // its size is fixed
		blocks = []engine.Blocks{{Data: text}}
	}
	if _, err := notes.Submit(untimed, blocks...); err != nil {
		return err
	}
	// For the others, rank 0 may die before the barrier has ended.
	if err := bare.Barrier(r.comm); r.me == 0 {
		return errors.Join(err, syscall.Kill(os.Getpid(), syscall.SIGKILL), errors.New("outlived SIGKILL"))
	}
	<-r.ctx.Done() // the supervisor ends them
	return r.ctx.Err()
}

// AddRestart adds the outcome of [RunRestart] to the report.
func (r *Report) AddRestart(result RestartResult) {
	if result.Refusal != "" {
		r.Notes = append(r.Notes, fmt.Sprintf("A restart was not measured: %s.", result.Refusal))
	}
	for op, samples := range result.Samples {
		r.MedianMS[op] = median(samples)
	}
}
