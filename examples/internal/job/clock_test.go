package job

import (
	"testing"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// Rank 1 waits in Open for rank 0, whose own clock has not started yet.
func TestStoreTimeIsPartOfTheTotal(t *testing.T) {
	mpitest.Run(t, mpitest.Job{Ranks: 2}, func(t *testing.T) {
		j := Start("test")
		if j.Comm().Rank() == 0 {
			time.Sleep(500 * time.Millisecond)
		}
		j.Open(engine.Config{BlockSize: 8})
		if err := j.Finish(t.Context(), func() error { return nil }); err != nil {
			t.Fatal(err)
		}
		j.close()
		if total, store := j.times(); store <= 0 || store > total {
			t.Errorf("%v in the store, of %v in all", store, total)
		}
	})
}
