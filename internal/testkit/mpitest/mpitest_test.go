package mpitest_test

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func touch(t *testing.T, name string) {
	t.Helper()
	if err := os.WriteFile(filepath.Join(mpitest.Dir(t), name), nil, 0o600); err != nil {
		t.Error(err)
	}
}

func TestBodyAndCleanupsRunOnEveryRank(t *testing.T) {
	// The first name is a prefix of the second, and the third is no regular expression.
	for _, name := range []string{"a", "a b", "r=(2/[x+"} {
		t.Run(name, func(t *testing.T) {
			dir := mpitest.Dir(t)
			mpitest.Run(t, mpitest.Job{Ranks: 2, Env: []string{"WORD=body"}}, func(t *testing.T) {
				rank := strconv.Itoa(mpitest.Rank())
				t.Cleanup(func() { touch(t, "cleanup"+rank) })
				touch(t, os.Getenv("WORD")+rank)
			})
			touch(t, "after"+strconv.Itoa(mpitest.Rank()))

			entries, err := os.ReadDir(dir)
			var names []string
			for _, entry := range entries {
				names = append(names, entry.Name())
			}
			if want := []string{"after-1", "body0", "body1", "cleanup0", "cleanup1"}; !slices.Equal(names, want) {
				t.Errorf("files %v (%v), want %v", names, err, want)
			}
		})
	}
}

func TestPlannedDeaths(t *testing.T) {
	mpitest.Run(t, mpitest.Job{Ranks: 3, Dies: []int{0, 2}}, func(*testing.T) {
		if mpitest.Rank() != 1 {
			mpitest.Die()
		}
		time.Sleep(200 * time.Millisecond)
	})
}

func stuckForEver() { time.Sleep(time.Hour) }

// misbehaviours are what rank 1 does in jobs that must not pass.
var misbehaviours = map[string]struct {
	job  mpitest.Job
	act  func(t *testing.T)
	want string
}{
	"error":    {act: func(t *testing.T) { t.Error("wrong byte") }, want: "wrong byte"},
	"cleanup":  {act: func(t *testing.T) { t.Cleanup(func() { t.Error("leak") }) }, want: "rank 1 failed"},
	"subtest":  {act: func(t *testing.T) { t.Run("inner", func(t *testing.T) { t.Fail() }) }, want: "rank 1 failed"},
	"panic":    {act: func(*testing.T) { panic("boom") }, want: "[rank 1] panic: boom"},
	"exit":     {act: func(*testing.T) { os.Exit(0) }, want: "rank 1 exited without reaching the end"},
	"death":    {act: func(*testing.T) { mpitest.Die() }, want: "rank 1 died by SIGKILL"},
	"one-skip": {act: func(t *testing.T) { t.Skip() }, want: "rank 0 passed while ranks [1] skipped"},
	"hang":     {job: mpitest.Job{Timeout: time.Second}, act: func(*testing.T) { stuckForEver() }, want: "stuckForEver"},
	"survival": {job: mpitest.Job{Dies: []int{1}}, act: func(*testing.T) {}, want: "rank 1 was to die by SIGKILL but exited"},
	"error-then-death": {
		job: mpitest.Job{Dies: []int{1}}, act: func(t *testing.T) { t.Error("last words"); mpitest.Die() }, want: "last words",
	},
}

// TestMisbehaviour fails by design, so it runs only for TestFailuresReachTheParent.
func TestMisbehaviour(t *testing.T) {
	c, ok := misbehaviours[os.Getenv("MISBEHAVIOUR")]
	if !ok {
		t.Skip("a helper of TestFailuresReachTheParent")
	}
	c.job.Ranks = 2
	mpitest.Run(t, c.job, func(t *testing.T) {
		if mpitest.Rank() == 1 {
			c.act(t)
		}
	})
}

func TestUnavailable(t *testing.T) {
	if os.Getenv("MISBEHAVIOUR") != "" {
		mpitest.Unavailable(t, "no such device")
	}
	for ci, want := range map[string]string{"true": "--- FAIL", "": "--- SKIP"} {
		if output, _ := rerun(t, "TestUnavailable", "MISBEHAVIOUR=1", "CI="+ci); !strings.Contains(output, want) {
			t.Errorf("CI=%s: %s", ci, output)
		}
	}
}

func rerun(t *testing.T, test string, env ...string) (string, error) {
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(time.Minute))
	defer cancel()
	cmd := exec.CommandContext(ctx, os.Args[0], "-test.v", "-test.run=^"+test+"$")
	cmd.Env = append(os.Environ(), env...)
	output, err := cmd.CombinedOutput()
	return string(output), err
}

func TestFailuresReachTheParent(t *testing.T) {
	mpitest.Launcher(t)
	for name, c := range misbehaviours {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			if len(c.job.Dies) > 0 {
				mpitest.NeedSurvival(t)
			}
			if output, err := rerun(t, "TestMisbehaviour", "MISBEHAVIOUR="+name); err == nil || !strings.Contains(output, c.want) {
				t.Errorf("got %v, want a failure with %q:\n%s", err, c.want, output)
			}
		})
	}
}

func TestBuildAndCompile(t *testing.T) {
	for name, c := range map[string]struct {
		build func(t *testing.T) string
		want  string
	}{
		"Go":      {func(t *testing.T) string { return mpitest.Build(t, "./internal/testkit/mpitest/testdata/hello") }, strings.Repeat(string(mpitest.Launcher(t).Kind), 2)},
		"Fortran": {func(t *testing.T) string { return mpitest.Compile(t, "testdata/hello.f90") }, "2\n"},
	} {
		t.Run(name, func(t *testing.T) {
			program := c.build(t)
			ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(time.Minute))
			defer cancel()
			var stdout strings.Builder
			result, err := launch.Run(ctx, launch.Job{Ranks: 2, Program: []string{program}, Stdout: &stdout})
			if err != nil || !result.Success() || stdout.String() != c.want {
				t.Errorf("%v, %v; printed %q, want %q", err, result, &stdout, c.want)
			}
		})
	}
}
