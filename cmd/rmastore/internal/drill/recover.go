package drill

import (
	"context"
	"slices"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

// survive kills the victims, and takes a survivor through the recovery.
func (r *rank) survive(ctx context.Context, victims []int) (Recovery, error) {
	ordered, err := r.kill(ctx, victims)
	if err != nil {
		return Recovery{}, err
	}
	declared, err := r.notice(ctx, victims)
	if err != nil {
		return Recovery{}, err
	}
	noticed := time.Now()
	change, err := r.store.Recover(ctx, declared...)
	if err != nil {
		return Recovery{}, err
	}
	agreed := time.Now()
	if !slices.Equal(victims, ints(change.Lost)) {
		return Recovery{}, rma.ErrRankFailed
	}
	recovery, err := r.takeOver(ctx, change, agreed.Sub(noticed), nil)
	// Only durations cross between ranks, whose clocks may differ.
	recovery.DetectionMS = milliseconds(agreed.Sub(ordered)) - recovery.AgreementMS
	recovery.TotalMS = recovery.DetectionMS + recovery.AgreementMS + recovery.LoadMS
	return recovery, err
}

// takeOver loads this rank's share of the dead ranks' blocks, and repairs if
// more deaths may follow. recovering is how long its Recover call took, or 0 on
// a spare; trouble is an error that the others have yet to hear of.
func (r *rank) takeOver(ctx context.Context, change engine.Change, recovering time.Duration, trouble error) (Recovery, error) {
	before, start := r.store.Stats(), time.Now()
	if trouble == nil {
		// The store has verified what it returns, and the read-back lists losses.
		trouble = r.loadPieces(ctx, change.MyShare, func([]byte, []engine.Range) error { return nil })
	}
	type account struct {
		Reads
		Recovering time.Duration
	}
	accounts, err := gather(ctx, change.Comm, account{r.readsSince(before, time.Since(start)), recovering}, trouble)
	if err != nil {
		return Recovery{}, err
	}
	recovery := Recovery{Killed: ints(change.Lost), Promoted: ints(change.Promoted), Workers: change.Comm.Size(), Loads: []Reads{}}
	for _, a := range accounts {
		// The last rank to learn of the deaths waited for nobody: its call is
		// the agreement alone, and all before it is detection.
		if a.Recovering > 0 {
			recovering = min(recovering, a.Recovering)
		}
		recovery.addLoad(a.Reads)
	}
	recovery.AgreementMS = milliseconds(recovering)
	if r.OneByOne {
		recovery.Repair, err = r.repair(ctx)
	}
	return recovery, err
}

func (r *rank) repair(ctx context.Context) (*Repair, error) {
	before, start := r.store.Stats().RepairedBytes, time.Now()
	if err := r.store.Repair(ctx); err != nil {
		return nil, err
	}
	took := time.Since(start)
	bytes := []uint64{r.store.Stats().RepairedBytes - before}
	err := rma.Allreduce(ctx, r.store.Comm(), rma.Sum, bytes)
	return &Repair{Bytes: bytes[0], MS: milliseconds(took)}, err
}
