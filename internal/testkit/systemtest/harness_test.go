package systemtest

import (
	"context"
	"os"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/hosts"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/trial"
)

// A scene is a job that a test interferes with.
type scene struct {
	*trial.Job
	t   testing.TB
	ctx context.Context
}

// newScene prepares a job that goes on until it is told to finish. Of two
// settings with one name the first counts.
func newScene(t testing.TB, cluster *hosts.Cluster, replicas int, settings ...string) scene {
	t.Helper()
	mpitest.Launcher(t)
	kit, err := trial.Build()
	if err != nil {
		t.Fatal(err)
	}
	job := &trial.Job{Cluster: cluster, Kit: kit, Dir: t.TempDir(), Replicas: replicas, Settings: append(settings, "words=300007", "pause=20000")}
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(2*time.Minute))
	t.Cleanup(func() {
		if cancel(); t.Failed() {
			t.Log(job)
		}
	})
	return scene{job, t, ctx}
}

func (s scene) must(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// run starts the job on two slots of each host, and waits until it is under way.
func (s scene) run(flags ...string) {
	s.t.Helper()
	s.must(s.Run(s.ctx, append([]string{"--hosts", s.Cluster.Slots(2)}, flags...)...))
	s.awaitAll(trial.Committed, 0)
}

// awaitAll waits until every rank of an attempt, or of a later one, has told of
// that kind of event. It returns those events.
func (s scene) awaitAll(kind trial.Kind, attempt int) (found trial.Events) {
	s.t.Helper()
	if err := s.Await(func(all trial.Events) bool {
		found = all.Since(max(attempt, all.Last().Attempt)).Of(kind)
		found = found.Where(func(e trial.Event) bool { return e.Step == found[0].Step })
		return len(found) > 0 && len(found) == found[0].Ranks
	}); err != nil {
		s.t.Fatalf("waiting for %q in attempt %d: %v", kind, attempt, err)
	}
	return found
}

// resumes checks that an attempt restores on these ranks and hosts, and goes on.
func (s scene) resumes(attempt, ranks int, hosts ...string) {
	s.t.Helper()
	restored := s.awaitAll(trial.Restored, attempt)
	if e := restored[0]; e.Attempt != attempt || e.Ranks != ranks || !slices.Equal(restored.Hosts(), hosts) {
		s.t.Errorf("attempt %d restored on %d ranks of %v; want attempt %d on %d of %v", e.Attempt, e.Ranks, restored.Hosts(), attempt, ranks, hosts)
	}
	s.awaitAll(trial.Committed, attempt)
}

// ends lets the job finish, and compares the verdict: on every byte, on the step
// that each attempt resumed at, and on what is left on the hosts.
func (s scene) ends(want trial.Outcome) {
	s.t.Helper()
	s.must(s.Finish())
	if got, why := s.Verdict(mpitest.Scale(20 * time.Second)); got != want {
		s.t.Fatalf("the job %v, want %v: %s", got, want, why)
	}
}

// says checks that the output matches a regular expression.
func (s scene) says(pattern string) {
	s.t.Helper()
	if !regexp.MustCompile(pattern).MatchString(s.Output()) {
		s.t.Errorf("the output does not match %q", pattern)
	}
}

// byHand returns the words with which a user starts the launcher on two slots of each host.
func byHand(t testing.TB, ranks string, hosts ...string) []string {
	launcher, list := mpitest.Launcher(t), ""
	for _, host := range hosts {
		list += "," + host + ":2"
	}
	if launcher.Kind != launch.OpenMPI {
		return []string{launcher.Path, "-hosts", list[1:], "-n", ranks}
	}
	words := []string{launcher.Path, "--host", list[1:], "-n", ranks}
	if launcher.Major < 5 {
		words = append(words, "--mca", "osc", "sm,pt2pt") // as docs/running.md says for TCP
	}
	return words
}

// sweep does by hand what "rmastore run" would after a host is lost. Not every
// launcher ends by itself then, and none removes its own files from /dev/shm.
func (s scene) sweep() {
	s.t.Helper()
	for _, host := range append([]string{hosts.Login}, s.Cluster.Nodes()...) {
		for left := s.Cluster.Processes(host); len(left) > 0 && s.ctx.Err() == nil; left = s.Cluster.Processes(host) {
			for _, p := range left {
				_ = syscall.Kill(p.PID, syscall.SIGKILL) // it may have ended
			}
			time.Sleep(10 * time.Millisecond)
		}
		for _, path := range s.Cluster.Files(host) {
			if !strings.HasPrefix(path, "/dev/shm/rmastore") {
				s.must(os.RemoveAll(s.Cluster.Path(host, path)))
			}
		}
	}
	s.Wait()
}
