package drill

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

// In a drill by restart, each round of deaths ends the job, and a supervisor
// starts it again. What the new ranks must know crosses over as the file does:
// in resident copies, of a second store.

const (
	ledgerBlockBytes = 4096
	// maxLedgerCopies bounds the cost of giving every rank the ledger.
	maxLedgerCopies = 64
)

// A ledger is what one launch leaves for the next.
type ledger struct {
	Report Report
	Parts  []part
	Dying  Recovery // the round that ends the launch
}

func (r *rank) openLedger() (err error) {
	r.ledger, err = r.store.Sibling(engine.Config{BlockSize: ledgerBlockBytes, Replicas: min(r.world.Size(), maxLedgerCopies)})
	return err
}

func (r *rank) writeLedger(ctx context.Context, dying Recovery) error {
	var runs []engine.Blocks
	if r.me == r.conductor() {
		dying.KilledAt = time.Now()
		text, err := json.Marshal(ledger{r.report, r.parts, dying})
		if runs = []engine.Blocks{{Data: text, ShortLast: true}}; err != nil {
			runs[0] = engine.Refusal(err)
		}
	}
	_, err := r.ledger.Submit(ctx, runs...)
	return err
}

func (r *rank) readLedger(ctx context.Context) (l ledger, err error) {
	restored, err := r.ledger.Restore(ctx)
	if err != nil {
		return l, fmt.Errorf("the restarted job cannot find what the last one left: %w", err)
	}
	text := make([]byte, restored.Blocks*ledgerBlockBytes)
	if err = r.ledger.Load(ctx, text, engine.Range{Count: restored.Blocks}); err == nil {
		err = json.Unmarshal(text[:restored.Bytes], &l)
	}
	return l, r.store.Agree(ctx, err)
}

// endLaunch carries out a round of deaths, and returns only with an error.
func (r *rank) endLaunch(ctx context.Context, victims []int) error {
	type fate struct {
		Dies   bool
		Daemon string
	}
	nodeDies := slices.ContainsFunc(r.KillNodes, func(node string) bool { return sameHost(node, rma.Library().Host) })
	mine, daemon := fate{Dies: nodeDies || slices.Contains(victims, r.me)}, 0
	if nodeDies {
		daemon, mine.Daemon = launchDaemon()
	}
	fates, err := gather(ctx, r.world, mine, nil)
	if err != nil {
		return err
	}
	dying := Recovery{Promoted: RankList{}, Nodes: r.KillNodes}
	for rank, f := range fates {
		if f.Dies {
			dying.Killed = append(dying.Killed, rank)
		}
		if f.Daemon != "" {
			dying.Daemon = f.Daemon
		}
	}
	if len(r.KillNodes) > 0 {
		r.report.Killed = dying.Killed
	}
	r.meter.clear()
	if err := r.writeLedger(ctx, dying); err != nil {
		return err
	}
	if mine.Dies {
		err = dropCopies()
	}
	if _, err := gather(ctx, r.world, struct{}{}, err); err != nil && !errors.As(err, new(*rma.Error)) {
		return err // An error of MPI's means that the victims have not waited for this rank.
	}
	if mine.Dies {
		dieWith(daemon)
	}
	return awaitEnd()
}

// resume is the drill in a job that a round of deaths has restarted.
func (r *rank) resume(ctx context.Context) error {
	l, err := r.readLedger(ctx)
	if err != nil {
		return err
	}
	r.report, r.parts = l.Report, l.Parts
	if len(r.report.Recoveries)+1 != r.Attempt {
		return errors.New("the job was restarted by a failure that the drill did not cause")
	}
	r.showProgress()
	_, err = r.store.Restore(ctx)
	lost, partly := errors.AsType[*engine.LostError](err)
	if err != nil && !partly && !errors.Is(err, engine.ErrNoVersion) {
		return err
	}
	recovery := l.Dying
	recovery.Workers, recovery.Loads = r.Ranks, []Reads{}
	recovery.LaunchMS = max(milliseconds(r.began.Sub(recovery.KilledAt)), 0)
	recovery.AgreementMS = milliseconds(time.Since(r.began))
	switch {
	case partly:
		for _, blocks := range lost.Ranges {
			r.noteLoss(blocks)
		}
	case err != nil:
		r.noteLoss(engine.Range{Count: r.report.Blocks})
	default:
		return r.reload(ctx, recovery)
	}
	r.addRestart(recovery)
	return nil
}

func (r *rank) addRestart(recovery Recovery) {
	recovery.TotalMS = recovery.LaunchMS + recovery.AgreementMS + recovery.LoadMS
	r.report.Recoveries = append(r.report.Recoveries, recovery)
}

// reload has each rank load its blocks, as a resumed program would, and goes on with the drill.
func (r *rank) reload(ctx context.Context, recovery Recovery) error {
	type account struct {
		Reads
		Loss bool
	}
	var mine account
	before, start := r.store.Stats(), time.Now()
	err := r.allocate()
	if err == nil {
		err = r.loadPieces(ctx, r.store.Owned(), func(_ []byte, lost []engine.Range) error {
			mine.Loss = mine.Loss || len(lost) > 0
			return nil
		})
	}
	mine.Reads = r.readsSince(before, time.Since(start))
	accounts, err := gather(ctx, r.world, mine, err)
	if err != nil {
		return err
	}
	for _, a := range accounts {
		recovery.addLoad(a.Reads)
	}
	rounds := r.rounds()[r.Attempt:]
	if slices.ContainsFunc(accounts, func(a account) bool { return a.Loss }) {
		rounds = nil // the read-back lists what is lost
	} else if r.OneByOne {
		if recovery.Repair, err = r.repair(ctx); err != nil {
			return err
		}
	}
	r.addRestart(recovery)
	return r.finish(ctx, rounds)
}
