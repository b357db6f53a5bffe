package engine

import (
	"bytes"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// A series is jobs that run one after another on the same resident directory.
// Whole jobs are killed for real in package systemtest, and at every step in
// the simulator. These end without Close, which leaves the same files.
type series struct {
	*testing.T
	dir, spills string
}

func newSeries(t *testing.T) series {
	if mpitest.InRank() {
		return series{t, os.Getenv(resident.DirVariable), os.Getenv("SPILLS")}
	}
	return series{t, t.TempDir(), t.TempDir()}
}

func (s series) job(name string, job mpitest.Job, body func(r *rank)) {
	job.Env = append(job.Env, resident.DirVariable+"="+s.dir, "SPILLS="+s.spills)
	if !s.Run(name, func(t *testing.T) { onRanks(t, job, body) }) {
		s.FailNow()
	}
}

// vanish leaves the store as a killed job would.
func (r *rank) vanish() {
	r.barrier()
	r.Store = nil
}

func (s series) files(pattern string) []string {
	found, err := filepath.Glob(filepath.Join(s.dir, "*", pattern))
	if err != nil {
		s.Fatal(err)
	}
	return found
}

// lose deletes so many of the arenas, as the loss of their nodes would.
func (s series) lose(arenas int) {
	if mpitest.InRank() {
		return
	}
	for _, arena := range s.files("*.arena")[:arenas] {
		for _, file := range s.files(strings.TrimSuffix(filepath.Base(arena), "arena") + "*") {
			if err := os.Remove(file); err != nil {
				s.Fatal(err)
			}
		}
	}
}

func (s series) expectNothingLeft() {
	if left, _ := os.ReadDir(s.dir); !mpitest.InRank() && len(left) > 0 {
		s.Fatalf("left behind: %v %v", left, s.files("*"))
	}
}

func TestRestoreFromResidentCopies(t *testing.T) {
	const blocks = 100_000
	jobs, config := newSeries(t), Config{BlockSize: 64, Replicas: 2, Resident: "state"}
	sibling := func(r *rank) *Store { return must(r.Sibling(Config{BlockSize: VariableSize, Replicas: 2}))(r) }
	uneven := func(r *rank) []Range {
		return [][]Range{{{First: 0, Count: 10}, {First: 500, Count: 500}}, {{First: 10, Count: 490}}, nil, {{First: 1000, Count: blocks - 1000}}}[r.id]
	}
	restore := func(r *rank, number uint64) *Store {
		r.open(config)
		input := sibling(r)
		r.equal("restored", must(r.Restore(background))(r).Number, number)
		r.expect(r.Store, number, all(blocks))
		r.equal("restored input", must(input.Restore(background))(r).Number, uint64(1))
		r.equal("input", bytes.Equal(must(LoadAppend(background, input, []byte(nil), all(900)))(r), raggedBlocks(all(900)).Data), true)
		r.equal("bytes sent", r.Stats().SentBytes, uint64(0))
		return input
	}

	jobs.job("first", mpitest.Job{Ranks: 4}, func(r *rank) {
		r.open(config)
		_, err := r.Restore(background)
		r.failsAlike(r.Comm(), err, ErrNoVersion)
		must(sibling(r).Submit(background, raggedBlocks(r.share(900))))(r)
		r.submit(1, blocks)
		r.submit(2, blocks)
		var mine []Blocks
		for _, run := range uneven(r) {
			mine = append(mine, r.blocks(3, run))
		}
		must(r.Submit(background, mine...))(r)
		r.vanish()
	})
	jobs.lose(1)
	jobs.job("as many ranks", mpitest.Job{Ranks: 4}, func(r *rank) {
		restore(r, 3)
		r.equal("owned", r.Owned(), uneven(r))
		r.vanish()
	})
	jobs.job("another job", mpitest.Job{Ranks: 2, Env: []string{resident.JobVariable + "=other"}}, func(r *rank) {
		r.open(config)
		_, err := r.Restore(background)
		r.fails(err, ErrNoVersion)
	})
	jobs.job("another block size", mpitest.Job{Ranks: 2}, func(r *rank) {
		r.open(Config{BlockSize: 32, Resident: "state"})
		_, err := r.Restore(background)
		r.failsAlike(r.Comm(), err, ErrInvalid, "BlockSize 64")
		r.vanish()
	})
	jobs.job("fewer ranks", mpitest.Job{Ranks: 2, Transport: mpitest.TCP}, func(r *rank) {
		restore(r, 3)
		r.equal("owned", r.Owned(), []Range{r.share(blocks)})
		r.equal("read with gets", r.sum(r.Stats().RemoteBytes) > 0, true) // one rank may have adopted a copy of everything
		r.ok(r.Repair(background))
		r.expectCopies(2)
		r.expect(r.Store, 3, all(blocks))
		r.vanish()
	})
	if !mpitest.InRank() && len(jobs.files("*.arena")) != 2 {
		t.Fatalf("after a repair, only that job's arenas should be left: %v", jobs.files("*"))
	}
	jobs.lose(1)
	jobs.job("more ranks", mpitest.Job{Ranks: 3}, func(r *rank) {
		restore(r, 3)
		for seed := uint64(4); seed <= 6; seed++ {
			r.equal("next version", r.submit(seed, blocks).Number, seed)
			r.expect(r.Store, seed, all(blocks))
		}
	})
	jobs.expectNothingLeft()
}

func TestResidentCopiesAndSpills(t *testing.T) {
	const blocks = 50_000
	jobs := newSeries(t)
	config := Config{BlockSize: 64, Replicas: 1, SpillDir: jobs.spills}
	three := mpitest.Job{Ranks: 3, Env: []string{resident.JobVariable + "=job"}}

	jobs.job("first", three, func(r *rank) {
		r.open(config)
		r.submit(1, blocks)
		r.spillNow(r.Store)
		r.submit(2, blocks)
		r.vanish()
	})
	jobs.lose(1)
	jobs.job("the spill fills holes", three, func(r *rank) {
		r.open(config)
		restored := must(r.Restore(background))(r)
		r.equal("restored", []any{restored.Number, len(restored.Skipped)}, []any{uint64(1), 1})
		r.expect(r.Store, 1, all(blocks))
		stats := r.Stats()
		r.equal("from disk and from memory", stats.DiskBytes > 0 && stats.DiskBytes < blocks*64/2, true)
		r.vanish()
	})
	jobs.job("a job without resident copies spills", mpitest.Job{Ranks: 2}, func(r *rank) {
		r.open(config)
		r.submit(0, 1)
		r.equal("version", r.submit(3, blocks).Number, uint64(3))
		r.spillNow(r.Store)
	})
	jobs.job("a newer spill wins", three, func(r *rank) {
		r.open(config)
		r.equal("restored", must(r.Restore(background))(r).Number, uint64(3))
		r.expect(r.Store, 3, all(blocks))
	})
	jobs.expectNothingLeft()
}

func TestLostResidentCopiesAreNoFirstRun(t *testing.T) {
	jobs, config := newSeries(t), Config{BlockSize: 64, Replicas: 1, RangeBytes: 6400}
	// Only rank 0's environment counts.
	job := func(ranks int) mpitest.Job {
		return mpitest.Job{Ranks: ranks, Env: []string{resident.JobVariable + "=job"}}
	}
	jobs.job("first", job(2), func(r *rank) {
		if r.id > 0 {
			r.Setenv(resident.JobVariable, "")
		}
		r.open(config)
		r.submit(1, 1000)
		r.submit(2, 1000)
		r.vanish()
	})
	jobs.lose(1)
	jobs.job("second", job(3), func(r *rank) {
		r.open(config)
		_, err := r.Restore(background)
		r.equal("blocks lost", countOf(r.loss(err).Ranges), uint64(500))
		r.equal("a job that starts afresh numbers on", r.submit(3, 1000).Number, uint64(3))
	})
	jobs.expectNothingLeft()
}

func TestRestoreRefusesCopiesThatAreInUse(t *testing.T) {
	if testing.Short() {
		t.Skip("waits for the other store to end")
	}
	newSeries(t).job("twins", mpitest.Job{Ranks: 2}, func(r *rank) {
		config := Config{BlockSize: 64, Resident: "state"}
		r.open(config)
		r.submit(1, 1000)
		twin := must(Open(r.world, config))(r)
		_, err := twin.Restore(background)
		r.failsAlike(r.world, err, ErrInvalid, "2 ranks", "in use")
		r.ok(twin.Close())
		r.expect(r.Store, 1, all(1000))
	})
}
