package engine

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"slices"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

type solverError struct{ step int }

func (e *solverError) Error() string { return fmt.Sprint("diverged in step ", e.step) }

// only returns err on one rank, and nil on the others.
func (r *rank) only(id int, err error) error {
	if r.id != id {
		return nil
	}
	return err
}

func TestErrorsKeepTheirTypeAndContents(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3}, func(r *rank) {
		r.open(Config{BlockSize: 8, SpillDir: mpitest.Dir(r.T)})
		sentinels := []error{
			ErrInvalid, ErrNoVersion, ErrVersionGone, ErrOutOfRange, ErrShortBuffer, ErrNoMemory, ErrDisk, ErrClosed, ErrReleased,
			ErrInterrupted, rma.ErrStalled, rma.ErrWrongThread, rma.ErrClosed,
		}
		for _, sent := range sentinels {
			err := r.Agree(background, r.only(1, fmt.Errorf("in step 7: %w", sent)))
			r.failsAlike(r.world, err, sent, "rank 1: in step 7")
			r.equal("what else it is", slices.IndexFunc(sentinels, func(s error) bool { return errors.Is(err, s) != errors.Is(sent, s) }), -1)
		}

		lost := &LostError{Corrupt: []Range{{First: 1 << 40, Count: 1}}}
		for i := range uint64(5000) {
			lost.Ranges = append(lost.Ranges, Range{First: i << 40, Count: i + 1})
		}
		err := r.Agree(background, r.only(2, errors.Join(ErrDisk, lost)))
		r.failsAlike(r.world, err, ErrDisk, "rank 2")
		r.equal("loss", r.loss(err), lost)

		_, missing := os.Open("/no/such/input")
		mine := r.blocks(1, r.share(30))
		if r.id == 1 {
			mine = Refusal(missing)
		}
		_, err = r.Submit(background, mine)
		r.failsAlike(r.world, err, ErrInvalid, "rank 1")
		path, _ := errors.AsType[*fs.PathError](err)
		r.equal("why a rank refused", error(path), missing)

		r.submit(1, 30)
		r.submit(2, 30)
		r.failsAlike(r.world, r.At(1).Spill(background), ErrVersionGone)

		// A type of the program's own stays on the ranks that gave that error.
		own := &solverError{7}
		r.failsAlike(r.world, r.Agree(background, own), own)
		err = r.Agree(background, []error{nil, own, &solverError{8}}[r.id])
		r.equal("outcome", []any{err.Error(), errors.Is(err, own)}, []any{"rank 1: diverged in step 7", r.id == 1})
	})
}
