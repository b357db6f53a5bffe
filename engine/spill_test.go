package engine

import (
	"bytes"
	"fmt"
	"os"
	"os/signal"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/spill"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

func (r *rank) spillNow(s *Store) {
	r.Helper()
	r.ok(s.Spill(background))
	r.ok(s.Flush(background))
}

func TestLoadFallsBackToDiskForExactlyTheLostRanges(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{0, 2}}, func(r *rank) {
		const blocks = 20_000
		r.open(Config{BlockSize: 64, Replicas: 2, Keep: 2, SpillDir: mpitest.Dir(r.T)})
		r.submit(1, blocks)
		r.spillNow(r.Store)
		r.submit(2, blocks)
		doomed := r.doomed(0, 2)
		r.lose(0, 2)
		r.expect(r.At(1), 1, all(blocks))
		r.equal("bytes from disk", r.Stats().DiskBytes, countOf(doomed)*64)
		// Another version's spill is no substitute.
		r.equal("loss", r.loss(r.Load(background, make([]byte, blocks*64), all(blocks))).Ranges, doomed)
		r.equal("why it cannot be spilled", r.loss(r.Spill(background)).Ranges, doomed)
	})
}

// reopen makes a store on the first ranks only, as a new job would.
func (r *rank) reopen(ranks int, config Config) bool {
	r.finish()
	if r.id >= ranks {
		return false
	}
	r.Store = must(Open(must(r.world.Subset([]int{0, 1, 2, 3}[:ranks]))(r), config))(r)
	r.config = config
	return true
}

func TestRestartWithAnotherRankCount(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4}, func(r *rank) {
		config := Config{BlockSize: 64, SpillDir: filepath.Join(mpitest.Dir(r.T), "new")}
		variable := Config{BlockSize: VariableSize, SpillDir: filepath.Join(mpitest.Dir(r.T), "variable")}
		r.open(config)
		_, err := r.Restore(background)
		r.failsAlike(r.world, err, ErrNoVersion, "no good spill")
		sibling := must(r.Sibling(variable))(r)
		must(sibling.Submit(background, raggedBlocks(r.share(900))))(r)
		r.ok(sibling.Spill(background))
		for seed := uint64(1); seed <= 4; seed++ {
			r.submit(seed, 9000+seed)
			r.ok(r.Spill(background)) // the last is left for Close to finish
		}
		if !r.reopen(3, config) {
			return
		}
		r.equal("spills kept", len(must(spill.List(config.SpillDir))(r)), keptSpills)
		r.equal("restored", must(r.Restore(background))(r), Restored{Version: Version{Number: 4, Blocks: 9004, Bytes: 9004 * 64}})
		r.expectOwned(9004)
		r.expect(r.Store, 4, r.Owned()...)
		sibling = must(r.Sibling(variable))(r)
		must(sibling.Restore(background))(r)
		r.equal("ragged blocks", bytes.Equal(must(LoadAppend(background, sibling, []byte(nil), all(900)))(r), raggedBlocks(all(900)).Data), true)
		r.equal("next version", r.submit(5, 100).Number, uint64(5))

		config.BlockSize = 32
		if r.reopen(2, config) {
			_, err = r.Restore(background)
			r.failsAlike(r.Comm(), err, ErrInvalid, "BlockSize 64")
			r.equal("a job that does not restore numbers on", r.submit(6, 10).Number, uint64(5))
		}
	})
}

func TestADamagedSpillOrFullDiskLeavesTheOneBefore(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3}, func(r *rank) {
		config := Config{BlockSize: 64, SpillDir: mpitest.Dir(r.T)}
		r.open(config)
		for seed := uint64(1); seed <= 2; seed++ {
			r.submit(seed, 9000)
			r.spillNow(r.Store)
		}

		r.submit(3, 9000)
		var before unix.Rlimit
		r.ok(unix.Getrlimit(unix.RLIMIT_FSIZE, &before))
		if r.id == 1 {
			signal.Ignore(unix.SIGXFSZ)
			r.ok(unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 100_000, Max: before.Max}))
		}
		r.ok(r.Spill(background))
		err := r.Flush(background)
		r.ok(unix.Setrlimit(unix.RLIMIT_FSIZE, &before))
		r.failsAlike(r.world, err, ErrDisk, "rank 1", "file too large")

		var part string
		if r.id == 0 {
			part = must(filepath.Glob(filepath.Join(must(spill.List(config.SpillDir))(r)[0].Path, "part*")))(r)[2]
			data := must(os.ReadFile(part))(r)
			data[len(data)/2] ^= 1
			r.ok(os.WriteFile(part, data, 0o600))
		}
		r.open(config)
		restored := must(r.Restore(background))(r)
		r.equal("restored", []any{restored.Number, len(restored.Skipped)}, []any{uint64(1), 1})
		r.fails(fmt.Errorf("%w: %s", ErrDisk, restored.Skipped[0]), ErrDisk, "version 2", part)
		r.expect(r.Store, 1, all(9000))
	})
}

func TestRotIsNotSpilled(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		r.open(Config{BlockSize: 64, SpillDir: mpitest.Dir(r.T)})
		r.submit(1, 9000)
		holders, _, err := r.Holders(0)
		if r.ok(err); holders[0] == rma.WorldRank(r.id) {
			r.rot(0)
		}
		r.ok(r.Spill(background))
		r.failsAlike(r.world, r.Flush(background), ErrDisk, "corrupt")
		must(r.Scrub(background))(r)
		r.spillNow(r.Store)

		// Now the spill mends what is bad in every copy.
		r.rot(0)
		r.equal("mended", must(r.Scrub(background))(r).Mended, uint64(2))
	})
}

func TestRestoreWithNowhereToLookIsAFirstRun(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		r.open(Config{BlockSize: 64})
		_, err := r.Restore(background)
		r.failsAlike(r.world, err, ErrNoVersion, "resident copies")
		r.failsAlike(r.world, err, ErrInvalid, "SpillDir")
	})
}
