package checkpoint_test

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/checkpoint"
	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

// onRanks runs body on every rank of a job.
func onRanks(t *testing.T, job mpitest.Job, body func(t *testing.T, world *rma.Comm, dir string)) {
	dir := mpitest.Dir(t)
	mpitest.Run(t, job, func(t *testing.T) {
		world, err := rma.Init()
		must(t, err)
		body(t, world, dir)
		must(t, rma.Finalize())
	})
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// refused checks an error's kind and text.
func refused(t *testing.T, err, kind error, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v; want %v with %q", err, kind, text)
	}
}

// A series is jobs that follow each other in the same processes, on any of them.
type series struct {
	t       *testing.T
	world   *rma.Comm
	options checkpoint.Options
	log     strings.Builder
	warned  bool
}

// newSeries keeps its checkpoints in resident copies, and with spills also on disk.
func newSeries(t *testing.T, world *rma.Comm, dir, name string, spills bool) *series {
	s := &series{t: t, world: world}
	s.options = checkpoint.Options{Every: "1000000", Log: &s.log, Warned: func() bool { return s.warned }}
	if s.options.Store = (engine.Config{Resident: name, ResidentDir: dir}); spills {
		s.options.Store = engine.Config{SpillDir: filepath.Join(dir, name)}
	}
	return s
}

// launch runs body on the first ranks, and closes the checkpoint. It returns the error of Open.
func (s *series) launch(ranks int, body func(c *checkpoint.Checkpoint, rank int)) (err error) {
	s.t.Helper()
	s.log.Reset()
	s.warned = false
	comm, color := s.world, int32(0)
	if s.world.Rank() >= ranks {
		color = -1
	}
	if ranks < s.world.Size() {
		comm, err = s.world.Split(color, 0)
		must(s.t, err)
	}
	if comm != nil {
		var c *checkpoint.Checkpoint
		if c, err = checkpoint.Open(s.t.Context(), comm, s.options); err == nil {
			body(c, comm.Rank())
			must(s.t, c.Close())
		}
	}
	must(s.t, s.world.Barrier(s.t.Context()))
	return err
}

// job is launch where Open must succeed.
func (s *series) job(ranks int, body func(c *checkpoint.Checkpoint, rank int)) {
	s.t.Helper()
	must(s.t, s.launch(ranks, body))
}

// leave saves so that the next job finds it.
func (s *series) leave(c *checkpoint.Checkpoint) {
	s.t.Helper()
	s.warned = c.Comm().Rank() == c.Comm().Size()-1
	refused(s.t, c.Save(s.t.Context()), checkpoint.ErrStopped, "")
}

func (s *series) said(text string) {
	s.t.Helper()
	if s.world.Rank() == 0 && !strings.Contains(s.log.String(), text) {
		s.t.Errorf("the notes lack %q:\n%s", text, &s.log)
	}
}

// onFirst changes files while no rank uses them.
func (s *series) onFirst(do func() error) {
	s.t.Helper()
	if s.world.Rank() == 0 {
		must(s.t, do())
	}
	must(s.t, s.world.Barrier(s.t.Context()))
}

// noise returns bytes that depend on everything in seed.
func noise(bytes int, seed ...any) []byte {
	var key [32]byte
	for i, b := range fmt.Appendln(nil, seed...) {
		key[i%len(key)] += b
	}
	data := make([]byte, bytes)
	_, _ = rand.NewChaCha8(key).Read(data)
	return data
}

func same[T comparable](t *testing.T, what string, got, want []T) {
	t.Helper()
	if !slices.Equal(got, want) {
		t.Errorf("%s: %d values differ from the %d that were saved", what, len(got), len(want))
	}
}

func spillsIn(dir string) []string {
	found, _ := filepath.Glob(filepath.Join(dir, "v*"))
	return found
}

func removeAll(paths []string) (err error) {
	for _, path := range paths {
		err = errors.Join(err, os.RemoveAll(path))
	}
	return err
}
