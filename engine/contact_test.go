package engine

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/base/quirk"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

// A cue lets ranks wait for each other outside MPI.
type cue string

func (c cue) give(r *rank) { r.ok(os.WriteFile(string(c), nil, 0o600)) }

func (c cue) await() {
	for _, err := os.Stat(string(c)); err != nil; _, err = os.Stat(string(c)) {
		time.Sleep(time.Millisecond)
	}
}

// In a large job, ranks meet only as they need each other. Open MPI waits for that
// inside the get, and under ULFM it waits for the first rank of the holder's node.
func TestRanksThatMeetLate(t *testing.T) {
	mpitest.NeedSurvival(t)
	if quirk.Identify(rma.LibraryVersion()).Family != quirk.OpenMPI {
		t.Skip("first contact blocks in Open MPI only")
	}
	const blocks, leader, follower = 30_000, 4, 3
	dir := mpitest.Dir(t)
	job := mpitest.Job{Ranks: 6, Dies: []int{follower, leader}, Env: append(mpitest.Nodes(t, 2, 2, 2), "RMASTORE_EAGER_RANKS=0"), Transport: mpitest.TCP}
	onRanks(t, job, func(r *rank) {
		r.open(Config{BlockSize: 64, Replicas: 2, RangeBytes: 4096})
		// A contact gets one byte, and all else that Open gets is whole pages.
		r.equal("Open met at most one rank", r.Stats().GetBytes%4096 <= 1, true)
		r.submit(1, blocks)
		buffer := make([]byte, blocks*64)
		cueOf := func(name string) cue { return cue(filepath.Join(dir, name)) }

		// While the other hosts compute, a load ends with its context. The next one succeeds.
		must(r.world.Agree(background, 0))(r)
		switch r.id {
		case 2, 3, 4, 5:
			cueOf(fmt.Sprint("away", r.id)).give(r)
			cueOf("given up").await()
		case 0:
			for id := 2; id < job.Ranks; id++ {
				cueOf(fmt.Sprint("away", id)).await()
			}
			ctx, cancel := context.WithTimeout(background, 200*time.Millisecond)
			defer cancel()
			r.fails(r.Load(ctx, buffer, all(blocks)), context.DeadlineExceeded)
			cueOf("given up").give(r)
			r.expect(r.Store, 1, all(blocks))
		}
		must(r.world.Agree(background, 0))(r)

		windows := uint64(1)
		if rma.Library().ULFM {
			// A load may now fail, but it returns, and does not call living copies lost.
			load := func() {
				if err := r.Load(background, buffer, all(blocks)); !errors.Is(err, rma.ErrRankFailed) {
					r.ok(err)
					r.expect(r.Store, 1, all(blocks))
				}
			}
			switch r.id {
			case leader: // dies while rank 1 waits for it
				cueOf("dying").give(r)
				cueOf("loading").await()
				time.Sleep(200 * time.Millisecond)
				mpitest.Die()
			case 1:
				cueOf("dying").await()
				cueOf("loading").give(r)
				load()
			}
			r.fails(r.world.Barrier(background), rma.ErrRankFailed)
			load()
			must(r.world.Agree(background, 0))(r)
			r.recoverFrom(leader)
			windows++
		} else {
			r.lose(leader)
		}
		r.ok(r.Repair(background))
		r.lose(follower)
		r.expect(r.Store, 1, all(blocks))
		r.equal("windows", r.Stats().Windows, windows)
	})
}
