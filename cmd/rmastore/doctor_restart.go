package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"os"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/hwtest"
	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/rma"
)

// The trial of a restart is a job of its own, after the suite's: a rank dies,
// and the next launch reads what the first one submitted.

const (
	// restartRole is the value of envDoctorSupervised in that job.
	restartRole       = "restart"
	restartRankBlocks = 64 << 10 // of 8 bytes
)

// tryRestart returns the finding "restart", given all the others.
func (o *doctorOptions) tryRestart(cmd *cobra.Command, report hwtest.Report) hwtest.Finding {
	f := hwtest.Finding{Name: "restart", Status: hwtest.Unknown}
	switch {
	case !report.OK():
		f.Detail, f.Fix = "not tried: the suite found the store unreliable", "Deal with the critical finding, and run again."
	case finding(report, "resident").Figures["unusable_nodes"] > 0:
		f.Detail, f.Fix = "not tried: it needs resident copies", "See the finding resident."
	case o.noKill:
		f.Detail, f.Fix = "not tried: killing a rank was not allowed", "Run without --no-kill."
	}
	if f.Detail != "" {
		return f
	}

	// An allocation's other jobs must not meet the trial's copies.
	env := []string{resident.JobVariable + "=doctor-" + fmt.Sprint(os.Getpid(), "-", time.Now().UnixNano())}
	result, err := o.runRanks(cmd, restartRole, launch.Job{Restarts: 1, Env: env})
	if err == nil {
		err = result.Err()
	}
	switch {
	case err == nil && len(result.Restarts) == 1 && string(result.Document) == restartRole:
		f.Status = hwtest.Pass
		f.Detail = fmt.Sprintf("rank %d died by SIGKILL; a new job started after %.2f s, and loaded %s from resident copies",
			o.ranks-1, result.Restarts[0].Took.Seconds(), humanize.IBytes(uint64(o.ranks)*restartRankBlocks*8))
		f.Figures = map[string]float64{"restart_seconds": result.Restarts[0].Took.Seconds()}
		return f
	case cmd.Context().Err() != nil:
		f.Critical, f.Detail, f.Fix = true, "interrupted", "Run again."
		return f
	case len(result.Restarts) == 0:
		f.Detail = "the job was not started again"
		f.Fix = "A restart needs a way to each host, srun or ssh without a password, and rmastore at the same path there."
	case len(result.Document) > 0 && string(result.Document) != restartRole:
		f.Detail, err = "the new job did not get the data back", errors.New(string(result.Document))
		f.Critical = err.Error() == errWrongBytes.Error()
		f.Fix = "The resident directory must keep its files from one launch to the next. Some containers give each launch its own /dev/shm: " +
			"share the node's, or set " + resident.DirVariable + "."
	default:
		f.Detail, f.Fix = "the new job did not finish", "See its messages above. If it is merely slow, raise --timeout."
	}
	if f.Status = hwtest.Fail; err != nil {
		f.Detail += ": " + err.Error()
	}
	return f
}

var errWrongBytes = errors.New("a load returned the wrong bytes")

func restartBlocks(rank int) engine.Blocks {
	blocks := engine.Blocks{First: uint64(rank) * restartRankBlocks}
	for i := range uint64(restartRankBlocks) {
		blocks.Data = binary.LittleEndian.AppendUint64(blocks.Data, (blocks.First+i+1)*0x9e3779b97f4a7c15)
	}
	return blocks
}

// runRestartRank is a rank of the trial. The second launch delivers restartRole, or what went wrong.
func (o *doctorOptions) runRestartRank(cmd *cobra.Command) error {
	ctx := cmd.Context()
	comm, err := rma.Init(o.rmaOptions()...)
	if err != nil && len(o.rmaOptions()) > 0 { // the finding threads has said so
		comm, err = rma.Init()
	}
	if err != nil {
		return err
	}
	if comm.Rank() == 0 {
		fmt.Fprintln(cmd.OutOrStdout(), doctorStepPrefix+"trying a restart")
	}
	store, err := engine.Open(comm, engine.Config{BlockSize: 8, Replicas: min(2, comm.Size())})
	if err != nil {
		return err
	}
	if os.Getenv(launch.AttemptVariable) == "0" {
		return submitAndDie(ctx, comm, store)
	}

	var mine []byte
	if err := restoreAndVerify(ctx, comm, store); err != nil {
		mine = []byte(err.Error())
	}
	verdicts, err := rma.Allgather(ctx, comm, mine)
	if err == nil && comm.Rank() == 0 {
		verdict := []byte(restartRole)
		for _, other := range verdicts {
			if len(other) > 0 && string(verdict) != errWrongBytes.Error() {
				verdict = other
			}
		}
		err = launch.Deliver(verdict)
	}
	return errors.Join(err, store.Close(), rma.Finalize())
}

func submitAndDie(ctx context.Context, comm *rma.Comm, store *engine.Store) error {
	if _, err := store.Submit(ctx, restartBlocks(comm.Rank())); err != nil {
		return err
	}
	err := comm.Barrier(ctx)
	if err == nil && comm.Rank() == comm.Size()-1 {
		return fmt.Errorf("outlived SIGKILL: %w", syscall.Kill(os.Getpid(), syscall.SIGKILL))
	}
	<-ctx.Done() // the supervisor ends the others
	return err
}

// restoreAndVerify loads the next rank's blocks.
func restoreAndVerify(ctx context.Context, comm *rma.Comm, store *engine.Store) error {
	if _, err := store.Restore(ctx); err != nil {
		return err
	}
	want := restartBlocks((comm.Rank() + 1) % comm.Size())
	got := make([]byte, len(want.Data))
	if err := store.Load(ctx, got, engine.Range{First: want.First, Count: restartRankBlocks}); err != nil {
		return err
	}
	if !bytes.Equal(got, want.Data) {
		return errWrongBytes
	}
	return nil
}
