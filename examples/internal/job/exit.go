package job

import (
	"errors"
	"fmt"
	"os"

	"github.com/rmastore/rmastore/rma"
)

type everywhere struct{ error }

func (e everywhere) Unwrap() error { return e.error }

// Everywhere marks an error, or nil, as one that all ranks have, such as that of
// a collective call of the store. [Job.Exit] then shows it once.
func Everywhere(err error) error {
	if err == nil {
		return nil
	}
	return everywhere{err}
}

// Exit ends the program. Without an error it reports the store's share of the
// time. An error that is not [Everywhere] aborts the job, because the other
// ranks may be waiting for this one.
func (j *Job) Exit(err error) {
	if _, shared := errors.AsType[everywhere](err); shared {
		j.Logf("%v", err)
		j.close()
		leave(1)
	}
	if err != nil {
		fmt.Fprintf(os.Stderr, "%s: rank %d: %v\n", j.name, j.world.Rank(), err)
		rma.Abort(1)
	}
	j.close()
	j.report()
	leave(0)
}

// close only warns of a failure, which cannot change the outcome any more.
func (j *Job) close() {
	if j.Store == nil {
		return
	}
	defer j.InStore()()
	if err := j.Store.Close(); err != nil {
		j.Logf("warning: closing the store: %v", err)
	}
}

func (j *Job) report() {
	var lost []rma.WorldRank
	for rank := range rma.WorldRank(j.world.Size()) {
		if j.rankOf(rank) < 0 {
			lost = append(lost, rank)
		}
	}
	for _, k := range j.kills {
		if j.rankOf(k.rank) >= 0 {
			j.Logf("--kill %v did not happen: the run ended before that step", k)
		}
	}
	if len(lost) > 0 {
		j.Logf("finished on %d of %d ranks; lost %v", j.Comm().Size(), j.world.Size(), lost)
	}
	total, store := j.times()
	j.Logf("%.3f s in all, %.4f s (%.2f%%) in the store", total.Seconds(), store.Seconds(), 100*store.Seconds()/total.Seconds())
}

func leave(status int) {
	if err := rma.Finalize(); err != nil {
		fmt.Fprintf(os.Stderr, "warning: %v\n", err)
	}
	os.Exit(status)
}
