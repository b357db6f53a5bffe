package resident

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

func TestTheSchedulerNamesTheJob(t *testing.T) {
	for settings, want := range map[string]string{
		"":                                    "",
		"SLURM_JOB_ID=7":                      "slurm-7",
		"PBS_JOBID=8[2].head":                 "pbs-8[2].head",
		"LSB_JOBID=9 LSB_JOBINDEX=0":          "lsf-9",
		"LSB_JOBID=9 LSB_JOBINDEX=3":          "lsf-9.3",
		"SLURM_JOB_ID=7 FLUX_JOB_ID=f1":       "flux-f1",
		"FLUX_JOB_ID=f1 FLUX_ENCLOSING_ID=f0": "flux-f0",
	} {
		for _, name := range strings.Fields("SLURM_JOB_ID PBS_JOBID LSB_JOBID LSB_JOBINDEX FLUX_JOB_ID FLUX_ENCLOSING_ID") {
			t.Setenv(name, "")
		}
		for setting := range strings.FieldsSeq(settings) {
			name, value, _ := strings.Cut(setting, "=")
			t.Setenv(name, value)
		}
		if got := SchedulerJob(); got != want {
			t.Errorf("%s: got %q, want %q", settings, got, want)
		}
	}
}

func TestADirectoryThatIsNotPrivateIsRefused(t *testing.T) {
	for name, prepare := range map[string]func(path, elsewhere string) error{
		"link":   func(path, elsewhere string) error { return os.Symlink(elsewhere, path) },
		"file":   func(path, _ string) error { return os.WriteFile(path, nil, 0o600) },
		"public": func(path, _ string) error { return errors.Join(os.Mkdir(path, 0o700), os.Chmod(path, 0o777)) },
	} {
		job, elsewhere := newJob(t), newJob(t).Dir
		bystander := filepath.Join(elsewhere, "bystander")
		must(t, errors.Join(os.WriteFile(bystander, nil, 0o600), prepare(job.Path(), elsewhere)))
		if _, _, err := reserve(job, testKey); !errors.Is(err, errForeign) || !errors.Is(job.Clear(), errForeign) {
			t.Errorf("%s: got %v", name, err)
		}
		jobs, err := List(job.Dir)
		if left, _ := os.ReadDir(elsewhere); err != nil || len(jobs) != 0 || len(left) != 1 {
			t.Errorf("%s: listed %v, error %v, and the link's target holds %v", name, jobs, err, left)
		}
	}
	missing := Job{filepath.Join(t.TempDir(), "absent"), "job"}
	if _, _, err := reserve(missing, testKey); !errors.Is(err, os.ErrNotExist) || missing.Clear() != nil {
		t.Errorf("a missing directory: %v", err)
	}
}

func TestProgressMovesWithCommitsOnly(t *testing.T) {
	job := newJob(t)
	mark := func() uint64 {
		mark, err := job.Progress()
		must(t, err)
		return mark
	}
	seen := map[uint64]bool{mark(): true}
	d, _ := newDepot(t, job, testKey)
	for version := uint64(1); version < 20; version++ {
		before := mark()
		must(t, d.Write(0, version, false, nil))
		if mark() != before {
			t.Fatal("moved before the commit")
		}
		must(t, errors.Join(d.MarkCommitted(0, version), d.Remove(0, version-1)))
		if seen[mark()] {
			t.Fatalf("version %d repeats a mark", version)
		}
		seen[mark()] = true
	}
}

func TestListTellsLeftoversFromLivingJobs(t *testing.T) {
	running := newJob(t)
	ended, waiting := Job{running.Dir, "over"}, Job{running.Dir, "waiting"}
	owner := start(t, running, "owner")
	owner.line(t)
	d, _ := newDepot(t, ended, "b")
	must(t, errors.Join(d.Write(2, 10, false, nil), d.Write(2, 9, true, nil), d.Write(1, 3, true, nil)))
	abandon(t, d)
	newOrphan(t, ended, "a")
	release, err := waiting.Hold()
	must(t, err)

	jobs, err := List(running.Dir)
	must(t, err)
	var got []string
	for _, job := range jobs {
		got = append(got, fmt.Sprintln(job.Name, job.InUse, job.Bytes/PageBytes, job.Stores, job.Clear()))
	}
	const want = `job 1/α true 1 [{state 0 [7] []}] the job is still running
over false 1 [{a 0 [7] []} {b 1 [3] []} {b 2 [9] [10]}] <nil>
waiting true 0 [] the job is still running
`
	if got := strings.Join(got, ""); got != want {
		t.Errorf("got\n%swant\n%s", got, want)
	}
	release()
	must(t, running.Clear())
	wantEmpty(t, running)
}
