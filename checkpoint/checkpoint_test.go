package checkpoint_test

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"syscall"
	"testing"
	"time"

	. "github.com/rmastore/rmastore/checkpoint"
	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

const ranks = 3

// The scenarios share a job, since starting one costs more than any of them.
func TestRegions(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: ranks}, func(t *testing.T, world *rma.Comm, dir string) {
		for i, scenario := range []struct {
			play   func(*testing.T, *series)
			spills bool
		}{
			{randomRegions, false}, {anyRankCount, true}, {signals, true}, {randomRegions, true}, {misfits, false}, {mistakes, false}, {streams, true},
			{staticInput, true}, {parity, false}, {intervals, false}, {finishing, true}, {badPlaces, true}, {format1, true}, {loop, true},
		} {
			if testing.Short() && i >= 3 {
				break // the rest do not depend on the MPI
			}
			scenario.play(t, newSeries(t, world, dir, fmt.Sprint("scenario", i), scenario.spills))
		}
	})
}

// Regions of every kind and size, some empty, in a different order on each rank and in each job.
func randomRegions(t *testing.T, s *series) {
	const names = 24
	s.options.Store.Replicas = 2 // so that a rank holds only some of what it saves
	size := func(seed ...any) int {
		b := noise(3, seed...)
		return []int{0, 1 + int(b[1]), 4000 + int(b[1]), 300 * int(b[1])}[b[0]%4] + int(b[2])*int(b[0]%4/3)
	}
	// want returns a region's bytes in a generation, and how it is protected.
	want := func(name, generation, rank int) ([]byte, func(Region) Region) {
		flag := func(r Region) Region { return r }
		if name%2 == 1 {
			generation, flag = 0, Region.Static
		}
		switch name / 2 % 3 {
		case 0:
			return noise(size(name, generation, rank), name, generation, rank), flag
		case 1:
			return noise(size(name, generation), name, generation), func(r Region) Region { return flag(r.Shared()) }
		}
		cuts := []int{0, size(name, 1), size(name, 1) + size(name, 2), size(name, 1) + size(name, 2) + size(name, 3)}
		at := (rank + name) % ranks
		return noise(cuts[ranks], name, generation)[cuts[at]:cuts[at+1]], func(r Region) Region { return flag(r.Part(cuts[at])) }
	}
	for job := range 3 {
		s.job(ranks, func(c *Checkpoint, rank int) {
			var memory [names][]byte
			for _, name := range rand.Perm(names) {
				data, class := want(name, 2*job, rank)
				if memory[name] = make([]byte, 7); job == 0 || name/2%3 == 2 {
					memory[name] = make([]byte, len(data)) // the others get their sizes from the restore
				}
				c.Protect(fmt.Sprint("region ", name), class(Slice(&memory[name])))
			}
			must(t, c.Step(t.Context()))
			for generation := 2 * job; generation <= 2*job+2; generation++ {
				for name := range names {
					data, _ := want(name, generation, rank)
					if job > 0 && generation == 2*job {
						same(t, fmt.Sprint("region ", name), memory[name], data)
					}
					memory[name] = data
				}
				// With a context that cannot end, the store may put where it would send.
				s.warned = generation == 2*job+2
				if err := c.Save([]context.Context{context.Background(), t.Context()}[job%2]); errors.Is(err, ErrStopped) != s.warned {
					t.Fatal(err)
				}
			}
		})
	}
}

func anyRankCount(t *testing.T, s *series) {
	const length = 10_007
	for job, count := range []int{3, 1, 2, 3} {
		s.job(count, func(c *Checkpoint, rank int) {
			first, end := length*rank/count, length*(rank+1)/count
			u, input, jobs := make([]int32, end-first), make([]int64, end-first), 0
			if bytes, found := c.SavedSize("u"); found != (job > 0) || found != c.Restarting() || found && bytes != 4*length {
				t.Errorf("job %d finds %d bytes, %v", job, bytes, found)
			}
			for i := 0; job == 0 && i < len(input); i++ {
				input[i] = int64(first + i)
			}
			c.Protect("u", Slice(&u).Part(first))
			c.Protect("input", Slice(&input).Static().Part(first))
			c.Protect("jobs", Value(&jobs).Shared())
			c.Protect("empty and private", Bytes(nil))
			must(t, c.Step(t.Context()))
			for i := range u {
				if jobs != job || input[i] != int64(first+i) || u[i] != int32(job*(first+i)) {
					t.Fatalf("job %d has %d, %d and %d at %d", job, jobs, input[i], u[i], first+i)
				}
				u[i] += int32(input[i])
			}
			jobs++
			s.leave(c)
		})
	}
	s.said("resuming at step 3, which 2 ranks saved")
}

func misfits(t *testing.T, s *series) {
	protect := func(c *Checkpoint, rank int, fill byte) (all []byte) {
		all = bytes.Repeat([]byte{fill}, 30)
		c.Protect("mine", Bytes(all[:10]))
		c.Protect("ours", Bytes(all[10:20]).Shared())
		c.Protect("array", Bytes(all[20:]).Part(10*rank))
		return all
	}
	s.job(ranks, func(c *Checkpoint, rank int) {
		protect(c, rank, 1)
		s.leave(c)
	})
	s.job(ranks, func(c *Checkpoint, rank int) {
		ten := make([]byte, 10)
		for _, m := range []struct {
			name   string
			region *Region // on the last rank
			says   string
		}{
			{"mine", nil, `rank 2: the checkpoint does not fit this program: region "mine" was saved with 10 bytes, but is not protected`},
			{"ours", nil, `region "ours" was saved with 10 bytes, but is not protected`},
			{"array", nil, `the array in region "array" has 20 bytes, and was saved with 30`},
			{"mine", new(Bytes(ten[:9])), `region "mine" has 9 bytes, and was saved with 10`},
			{"mine", new(Slice(new([]int64))), `region "mine" has 8 bytes, and was saved with 10`},
			{"mine", new(Bytes(ten).Static()), `"mine" was saved as private, and is now static and private`},
			{"array", new(Bytes(ten).Part(21)), `no rank has bytes 20 to 20 of the array`},
			{"array", new(Bytes(ten).Part(19)), `ranks 1 and 2 both have byte 19`},
			{"new", new(Bytes(ten)), `region "new" has 10 bytes, and is not in the checkpoint`},
		} {
			all := protect(c, rank, 0)
			if rank == ranks-1 {
				if c.Unprotect(m.name); m.region != nil {
					c.Protect(m.name, *m.region)
				}
			}
			refused(t, c.Step(t.Context()), ErrMismatch, m.says)
			same(t, "after a refusal", all, make([]byte, 30))
		}
		c.Unprotect("new")
		c.Unprotect("array")
		refused(t, c.Save(t.Context()), ErrMismatch, "no rank has a part of it")
		must(t, c.Finish(t.Context())) // which must leave what was never restored
	})
	if err := s.launch(ranks-1, func(*Checkpoint, int) {}); s.world.Rank() < ranks-1 {
		refused(t, err, ErrMismatch, "private regions or streams of 3 ranks, and the job has 2")
	}
	s.job(ranks, func(c *Checkpoint, rank int) {
		all := protect(c, rank, 0)
		must(t, c.Resume(t.Context()))
		same(t, "after all refusals", all, bytes.Repeat([]byte{1}, 30))
		must(t, c.Finish(t.Context()))
	})
}

func mistakes(t *testing.T, s *series) {
	ten := make([]byte, 10)
	s.job(ranks, func(c *Checkpoint, rank int) {
		for _, m := range []struct {
			regions [ranks]Region
			says    string
		}{
			{[...]Region{Bytes(ten).Shared(), Bytes(ten), Bytes(ten).Shared()}, "is shared on rank 0, but not on rank 1"},
			{[...]Region{Bytes(ten).Shared(), Bytes(ten).Shared(), Bytes(ten[:4]).Shared()}, "has 10 bytes on rank 0 and 4 on rank 2"},
			{[...]Region{Bytes(ten).Shared(), Bytes(ten).Part(0), {}}, "is shared on rank 0, but a part of an array on rank 1"},
			{[...]Region{Bytes(ten).Part(0), Bytes(ten).Part(0), {}}, "ranks 0 and 1 both have byte 0"},
			{[...]Region{{}, Bytes(ten).Part(5), {}}, "no rank has bytes 0 to 4"},
			{[...]Region{{}, Value(new(string)), {}}, `rank 1: invalid argument: region "x": type string holds pointers`},
		} {
			c.Protect("x", m.regions[rank])
			refused(t, c.Save(t.Context()), engine.ErrInvalid, m.says)
		}
		if got := c.Store().Versions(); len(got) > 0 {
			t.Errorf("something was saved: %v", got)
		}
	})
	s.job(ranks, func(c *Checkpoint, rank int) {
		if rank == 1 {
			refused(t, c.Finish(t.Context()), engine.ErrInvalid, "out of step")
			refused(t, c.Step(t.Context()), engine.ErrClosed, "")
		} else {
			refused(t, c.Save(t.Context()), engine.ErrInvalid, "out of step")
		}
	})
	for _, variable := range []string{"RMASTORE_EVERY", "RMASTORE_MTBF", "RMASTORE_SPILL_EVERY", "RMASTORE_REPLICAS"} {
		if s.world.Rank() == 0 {
			t.Setenv(variable, "soon")
		}
		_, err := Open(t.Context(), s.world, s.options)
		t.Setenv(variable, "")
		refused(t, err, engine.ErrInvalid, variable)
	}
}

func streams(t *testing.T, s *series) {
	text := func(rank, step int) []byte { return noise(rank*400_000, step) } // rank 0's is empty
	s.options.Every = "4"
	s.job(ranks, func(c *Checkpoint, rank int) {
		if _, found := c.OpenStream(t.Context(), "file"); found {
			t.Error("a first run has a stream")
		}
		for step := range 12 {
			due, err := c.Due(t.Context())
			if must(t, err); due != (step == 4 || step == 8) {
				t.Errorf("step %d: due is %v", step, due)
			}
			if due {
				w := c.CreateStream("file")
				_, err := io.Copy(w, bytes.NewReader(text(rank, step)))
				must(t, errors.Join(err, w.Close()))
			}
			must(t, c.Step(t.Context()))
		}
		refused(t, c.Step(t.Context()), engine.ErrInvalid, `stream "file" was not written for this save`)
		w := c.CreateStream("file")
		refused(t, c.Step(t.Context()), engine.ErrInvalid, `stream "file" is still open`)
		_, err := w.Write(text(rank, 12))
		must(t, errors.Join(err, w.Close()))
		s.leave(c)
	})
	s.job(ranks, func(c *Checkpoint, rank int) {
		refused(t, c.Step(t.Context()), ErrMismatch, `rank 1: the checkpoint does not fit this program: stream "file" was saved, but has not been read`)
		r, found := c.OpenStream(t.Context(), "file")
		if !found {
			t.Fatal("the stream is gone")
		}
		got, err := io.ReadAll(r) // in reads that grow from small to large
		must(t, err)
		same(t, "the stream", got, text(rank, 12))
		must(t, c.Step(t.Context()))
		refused(t, c.Save(t.Context()), engine.ErrInvalid, "was not written for this save")
	})
}

func staticInput(t *testing.T, s *series) {
	const size = 1 << 20
	static := filepath.Join(s.options.Store.SpillDir, "static")
	s.job(ranks, func(c *Checkpoint, rank int) {
		c.Protect("input", Bytes(noise(size, rank)).Static())
		must(t, c.Save(t.Context()))
		first := c.Store().Stats().SentBytes
		must(t, c.Save(t.Context()))
		if second := c.Store().Stats().SentBytes - first; first < size || second > size/100 {
			t.Errorf("the first save sent %d bytes, and the second %d", first, second)
		}
		c.Protect("late", Bytes(noise(100, rank)).Static())
		s.leave(c)
	})
	s.job(ranks, func(c *Checkpoint, rank int) {
		var input, late []byte
		c.Protect("input", Slice(&input).Static())
		c.Protect("late", Slice(&late).Static())
		must(t, c.Step(t.Context()))
		same(t, "the input", input, noise(size, rank))
		same(t, "the late input", late, noise(100, rank))
	})
	s.onFirst(func() error { return removeAll(spillsIn(static)) })
	refused(t, s.launch(ranks, nil), ErrMismatch, "its static regions are gone")
	// Those of another computation must not stand in.
	other := newSeries(t, s.world, s.options.Store.SpillDir, "other", true)
	other.job(ranks, func(c *Checkpoint, rank int) {
		c.Protect("input", Bytes(noise(size, "other")).Static())
		c.Protect("late", Bytes(noise(100, "other")).Static())
		other.leave(c)
	})
	s.onFirst(func() error {
		return os.CopyFS(static, os.DirFS(filepath.Join(other.options.Store.SpillDir, "static")))
	})
	refused(t, s.launch(ranks, nil), ErrMismatch, "another computation's")
}

// saves returns the steps at which a loop saved, having checked that all ranks agree on them.
func saves(t *testing.T, c *Checkpoint, until func(step int, saved []int) bool) (saved []int) {
	for step, last := 0, uint64(0); !until(step, saved); step++ {
		must(t, c.Step(t.Context()))
		if v := c.Store().Versions(); len(v) > 0 && v[0].Number != last {
			saved, last = append(saved, step), v[0].Number
		}
	}
	all, err := rma.Allgather(t.Context(), c.Comm(), saved)
	must(t, err)
	same(t, "the steps that saved", saved, all[0])
	must(t, c.Finish(t.Context()))
	return saved
}

func intervals(t *testing.T, s *series) {
	try := func(every string, mtbf time.Duration, until func(int, []int) bool) (saved []int) {
		s.options.Every, s.options.MTBF = every, mtbf
		s.job(ranks, func(c *Checkpoint, _ int) { saved = saves(t, c, until) })
		return saved
	}
	upTo := func(steps int) func(int, []int) bool { return func(step int, _ []int) bool { return step == steps } }
	same(t, "every step", try("1", 0, upTo(4)), []int{1, 2, 3})
	same(t, "every 700 steps", try("700", 0, upTo(2200)), []int{700, 1400, 2100})
	same(t, "every hour", try("1h", 0, upTo(2200)), nil)
	same(t, "automatic, with rare failures", try("auto", 200*365*24*time.Hour, upTo(2200)), []int{1})
	same(t, "automatic, with constant failures", try("auto", time.Nanosecond, upTo(4)), []int{1, 2, 3})

	began := time.Now()
	try("30ms", 0, func(_ int, saved []int) bool {
		time.Sleep(time.Duration(s.world.Rank()) * 100 * time.Microsecond) // each rank has its own pace
		return len(saved) == 3
	})
	if took := time.Since(began); took < 80*time.Millisecond {
		t.Errorf("three saves, 30 ms apart, took %v", took)
	}
}

func signals(t *testing.T, s *series) {
	s.options.Warned = nil
	stopped := 0
	for _, signal := range []syscall.Signal{syscall.SIGUSR1, syscall.SIGTERM} {
		s.job(ranks, func(c *Checkpoint, rank int) {
			step := 0
			c.Protect("step", Value(&step))
			if must(t, c.Step(t.Context())); step != stopped {
				t.Errorf("stopped at step %d, and resumed at %d", stopped, step)
			}
			if rank == 1 {
				must(t, syscall.Kill(os.Getpid(), signal))
			}
			var err error
			for err == nil {
				step++
				err = c.Step(t.Context())
			}
			refused(t, err, ErrStopped, "")
			refused(t, c.Step(t.Context()), ErrStopped, "")
			must(t, c.Finish(t.Context())) // which must leave it
			stopped = step
		})
		s.said(fmt.Sprintf("step %d is saved in", stopped))
	}
}

func finishing(t *testing.T, s *series) {
	dir := s.options.Store.SpillDir
	s.options.SpillEvery = time.Nanosecond
	s.job(ranks, func(c *Checkpoint, _ int) {
		c.Protect("x", Value(new(int)).Static().Shared())
		must(t, c.Save(t.Context()))
	})
	s.said("starting from the beginning")
	s.job(ranks-1, func(c *Checkpoint, _ int) { // the last rank does not learn that it has finished
		if !c.Restarting() {
			t.Error("the spill in the background is missing")
		}
		c.Protect("x", Value(new(int)).Static().Shared())
		must(t, c.Save(t.Context()))
		must(t, c.Finish(t.Context()))
	})
	if left := slices.Concat(spillsIn(dir), spillsIn(filepath.Join(dir, "static"))); len(left) > 0 {
		t.Errorf("a finished job has left %v", left)
	}
	// The next computation's checkpoint is not where a restarted first one would look.
	s.job(ranks, func(c *Checkpoint, _ int) { s.leave(c) })
	if len(spillsIn(dir)) > 0 || len(spillsIn(filepath.Join(dir, "computation-2"))) != 1 {
		t.Error("the second computation did not get its own directory")
	}
}

func badPlaces(t *testing.T, s *series) {
	dir := s.options.Store.SpillDir
	s.job(ranks, func(c *Checkpoint, rank int) {
		c.Protect("x", Bytes(noise(10_000, rank)))
		s.leave(c)
	})
	s.onFirst(func() error { return os.Truncate(filepath.Join(spillsIn(dir)[0], "part-000000"), 10) })
	refused(t, s.launch(ranks, nil), engine.ErrDisk, "the checkpoint cannot be restored")

	s.onFirst(func() error { return removeAll(spillsIn(dir)) })
	store, err := engine.Open(s.world, engine.Config{BlockSize: 1, SpillDir: dir})
	must(t, err)
	_, err = store.Submit(t.Context(), engine.Blocks{First: uint64(100 * s.world.Rank()), Data: noise(100)})
	must(t, errors.Join(err, store.Spill(t.Context()), store.Flush(t.Context()), store.Close()))
	refused(t, s.launch(ranks, nil), ErrMismatch, "not a checkpoint of regions")

	s.options.Store.SpillDir = filepath.Join(spillsIn(dir)[0], "manifest", "below a file")
	refused(t, s.launch(ranks, nil), engine.ErrDisk, "below a file")
}

func loop(t *testing.T, s *series) {
	run := func(at func(step int), failure error) error {
		s.warned = false
		return Run(t.Context(), s.world, s.options, func(c *Checkpoint) error { return cmp.Or(sums(t.Context(), c, at), failure) })
	}
	s.options.Every = "2"
	refused(t, run(func(step int) { s.warned = step >= 5 }, nil), ErrStopped, "")
	if !rma.Library().ULFM { // which would revoke the communicator that the scenarios share
		refused(t, run(func(int) {}, []error{nil, io.EOF, nil}[s.world.Rank()]), io.EOF, "rank 1")
	}
	must(t, run(func(step int) {
		if step < 6 {
			t.Errorf("step %d was made again", step)
		}
	}, nil))
}

// Every release must open testdata/format1. This scenario wrote it, into the
// directory that RMASTORE_TEST_WRITE_FORMAT named, as it can write a later format.
func format1(t *testing.T, s *series) {
	contents := func(what string, rank, count int) []byte {
		return bytes.Repeat(fmt.Appendf(nil, "%s %d.", what, rank), count)
	}
	whole := slices.Concat(contents("array", 0, 5), contents("array", 1, 5), contents("array", 2, 5))
	writing := os.Getenv("RMASTORE_TEST_WRITE_FORMAT") != ""
	if writing {
		s.options.Store.SpillDir = os.Getenv("RMASTORE_TEST_WRITE_FORMAT")
	} else {
		s.onFirst(func() error { return os.CopyFS(s.options.Store.SpillDir, os.DirFS("testdata/format1")) })
	}
	s.job(ranks, func(c *Checkpoint, rank int) {
		want := [][]byte{contents("small", rank, 2), contents("large", rank, 600*(rank%2)), contents("shared", 0, 1), whole[40*rank:][:40], contents("input", rank, 3), whole[40*rank:][:40]}
		got := slices.Clone(want)
		for i := 0; i < len(got) && !writing; i++ {
			got[i] = make([]byte, len(want[i]))
		}
		c.Protect("small", Bytes(got[0]))
		c.Protect("large", Bytes(got[1]))
		c.Protect("shared", Bytes(got[2]).Shared())
		c.Protect("array", Bytes(got[3]).Part(40*rank))
		c.Protect("input", Bytes(got[4]).Static())
		c.Protect("static array", Bytes(got[5]).Part(40*rank).Static())
		if writing {
			must(t, c.Step(t.Context()))
			w := c.CreateStream("file")
			_, err := w.Write(contents("stream", rank, 4))
			must(t, errors.Join(err, w.Close()))
			s.leave(c)
			return
		}
		r, found := c.OpenStream(t.Context(), "file")
		if !found {
			t.Fatal("the stream is missing")
		}
		text, err := io.ReadAll(r)
		must(t, errors.Join(err, c.Step(t.Context())))
		same(t, "format 1", slices.Concat(append(got, text)...), slices.Concat(append(want, contents("stream", rank, 4))...))
		s.said("resuming at step 1, which 3 ranks saved")
	})
}
