package engine

import (
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/spill"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/unprivileged"
	"github.com/rmastore/rmastore/rma"
)

// spilled lists the numbers of the spills in dir, newest first.
func (r *rank) spilled(dir string) (numbers []uint64) {
	r.Helper()
	for _, entry := range must(spill.List(dir))(r) {
		numbers = append(numbers, entry.Number)
	}
	return numbers
}

// split makes two jobs of one: its first ranks, and the others. It returns whether this is one of the first.
func (r *rank) split(first int) (comm *rma.Comm, isFirst bool) {
	return must(r.world.Split(int32(min(r.id/first, 1)), 0))(r), r.id < first
}

func (r *rank) openOn(comm *rma.Comm, config Config) {
	r.Helper()
	r.finish()
	r.Store, r.config = must(Open(comm, config))(r), config
}

// onRankZero lets one rank change files while the others wait.
func (r *rank) onRankZero(do func()) {
	r.ok(r.world.Barrier(background))
	if r.id == 0 {
		do()
	}
	r.ok(r.world.Barrier(background))
}

func (r *rank) post(event string) {
	r.ok(os.WriteFile(filepath.Join(mpitest.Dir(r.T), event), nil, 0o600))
}

func (r *rank) sleepUntil(event string) { sleepUntil(filepath.Join(mpitest.Dir(r.T), event)) }

func TestASecondWriterIsRefused(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4}, func(r *rank) {
		r.ok(os.Chdir(mpitest.Dir(r.T)))
		config, other := Config{BlockSize: 8, SpillDir: "spill"}, Config{BlockSize: 8, SpillDir: "other"}
		job, first := r.split(2)
		if first {
			r.openOn(job, config)
			_, err := r.Sibling(Config{BlockSize: 8, SpillDir: mpitest.Dir(r.T) + "/./spill/"})
			r.fails(err, ErrInvalid, "spill", "sibling")
			_, err = Open(job, config)
			r.failsAlike(job, err, ErrDisk, "in use")
			must(r.Sibling(other))(r)
			r.submit(1, 1000)
			r.spillNow(r.Store)
		}
		r.ok(r.world.Barrier(background))
		if !first {
			_, err := Open(job, config)
			r.failsAlike(job, err, ErrDisk, "in use", "opened by process")
			// Sibling cannot ask the other ranks, so the first use of the disk is refused.
			r.openOn(job, Config{BlockSize: 8})
			sibling := must(r.Sibling(other))(r)
			_, err = sibling.Restore(background)
			r.failsAlike(job, err, ErrDisk, "in use")
		}
		r.ok(r.world.Barrier(background))
		r.open(config)
		must(r.Restore(background))(r)
		r.expect(r.Store, 1, all(1000))
		r.finish()
		r.ok(r.world.Barrier(background))
		r.equal("files left beside the spill", len(must(os.ReadDir("spill"))(r)), 1)
	})
}

func TestTheDirectoryIsOwnedForAsLongAsAnyRankLives(t *testing.T) {
	mpitest.NeedSurvival(t)
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{0, 1, 2}}, func(r *rank) {
		config := Config{BlockSize: 8, SpillDir: filepath.Join(mpitest.Dir(r.T), "spill")}
		pids := must(rma.Allgather(background, r.world, []int{os.Getpid()}))(r)
		job, first := r.split(3)
		if first {
			r.openOn(job, config)
			r.submit(1, 1000)
			r.lose(0)
			r.post("recovered")
			r.sleepUntil("refused")
			r.spillNow(r.Store)
			r.post(fmt.Sprint("spilled ", r.id))
			r.sleepUntil("spilled 1")
			r.sleepUntil("spilled 2")
			mpitest.Die()
		}
		r.sleepUntil("recovered")
		_, err := Open(job, config)
		r.fails(err, ErrDisk, "in use")
		r.post("refused")
		for unix.Kill(pids[1][0], 0) == nil || unix.Kill(pids[2][0], 0) == nil {
			time.Sleep(time.Millisecond)
		}
		r.openOn(job, config)
		must(r.Restore(background))(r)
		r.expect(r.Store, 1, all(1000))
		r.ok(r.world.Revoke()) // so that MPI_Finalize does not wait for the dead
	})
}

func TestTheDirectoryIsFixedAtOpen(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		home := mpitest.Dir(r.T)
		r.ok(os.MkdirAll(filepath.Join(home, "elsewhere"), 0o777))
		r.ok(os.Chdir(home))
		for _, restart := range []bool{false, true} {
			r.open(Config{BlockSize: 8, SpillDir: "spill"})
			r.ok(os.Chdir("elsewhere"))
			if restart {
				must(r.Restore(background))(r)
			} else {
				r.submit(1, 1000)
				r.spillNow(r.Store)
			}
			r.expect(r.Store, 1, all(1000))
			r.equal("files in the new working directory", len(must(os.ReadDir("."))(r)), 0)
			r.ok(os.Chdir(home))
		}
	})
}

func TestSpillsThatCannotBeReadAreAnErrorAndStay(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		unprivileged.Thread(r.T)
		dir := filepath.Join(mpitest.Dir(r.T), "spill")
		config := Config{BlockSize: 8, SpillDir: dir}
		r.open(config)
		for seed := uint64(1); seed <= 2; seed++ {
			r.submit(seed, 1000)
			r.spillNow(r.Store)
		}
		r.finish()
		entries := must(spill.List(dir))(r)
		chmod := func(path string, mode fs.FileMode) { r.onRankZero(func() { r.ok(os.Chmod(path, mode)) }) }
		for _, path := range []string{dir, entries[0].Path, entries[0].Path + "/manifest", entries[0].Path + "/part-000001"} {
			chmod(path, 0)
			r.open(config)
			_, err := r.Restore(background)
			chmod(path, 0o700)
			r.failsAlike(r.world, err, ErrDisk, path)
			r.fails(err, fs.ErrPermission)
			r.equal("restored once it can be read", must(r.Restore(background))(r).Number, uint64(2))
			r.finish()
		}

		chmod(dir, 0o500)
		r.open(config)
		r.equal("restored from a directory that cannot be written", must(r.Restore(background))(r).Number, uint64(2))
		r.finish()

		// A store that could not see the spills has numbered its own below them.
		chmod(dir, 0)
		r.open(config)
		r.submit(7, 10)
		chmod(dir, 0o700)
		r.failsAlike(r.world, r.Spill(background), ErrDisk, "version 2")

		r.onRankZero(func() {
			for _, entry := range entries {
				r.ok(os.Truncate(entry.Path+"/part-000001", 200))
			}
		})
		r.open(config)
		_, err := r.Restore(background)
		r.failsAlike(r.world, err, ErrDisk, "truncated")

		r.onRankZero(func() {
			for _, entry := range entries {
				r.ok(os.Remove(entry.Path + "/manifest"))
			}
		})
		_, err = r.Restore(background)
		r.failsAlike(r.world, err, ErrNoVersion, "no good spill")
	})
}

func TestAnOlderVersionCanBeSpilledAfterNewerOnes(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		dir := mpitest.Dir(r.T)
		r.open(Config{BlockSize: 8, Keep: 3, SpillDir: dir})
		for seed := range uint64(3) {
			r.submit(seed, 1000)
		}
		for _, number := range []uint64{2, 3, 1} {
			r.spillNow(r.At(number))
		}
		r.equal("spills", r.spilled(dir), []uint64{3, 2, 1})
	})
}

func TestAfterADeathDuringASpillTheNextOneWrites(t *testing.T) {
	mpitest.NeedSurvival(t)
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{0, 2}}, func(r *rank) {
		config := Config{BlockSize: 64, Replicas: 3, SpillDir: mpitest.Dir(r.T)}
		r.open(config)
		r.submit(1, 9000)
		for _, victim := range []int{0, 2} {
			if r.id == victim { // its part never gets there
				signal.Ignore(unix.SIGXFSZ)
				r.ok(unix.Setrlimit(unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: 1000, Max: 1000}))
			}
			r.ok(r.Spill(background))
			r.lose(victim)
			if victim == 2 {
				r.failsAlike(r.Comm(), r.Flush(background), ErrDisk, "died")
			}
			r.spillNow(r.Store)
			r.submit(2, 9000)
		}
		config.Replicas = 2
		r.openOn(r.Comm(), config)
		r.equal("restored", must(r.Restore(background))(r), Restored{Version: Version{Number: 2, Blocks: 9000, Bytes: 9000 * 64}})
		r.expect(r.Store, 2, all(9000))
	})
}
