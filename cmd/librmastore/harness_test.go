package main

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/buildcache"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

var buildLibrary = sync.OnceValues(func() (string, error) {
	script, err := filepath.Abs("../../scripts/build-library")
	if err != nil {
		return "", err
	}
	dir, launcher, err := buildcache.Dir("test-lib", script)
	if err != nil {
		return "", err
	}

	ctx, cancel := context.WithTimeout(context.Background(), mpitest.Scale(8*time.Minute))
	defer cancel()
	cmd := exec.CommandContext(ctx, script, dir)
	cmd.Env, cmd.WaitDelay = append(os.Environ(), "VERSION=under-test", "TAGS="), time.Second
	if launcher.Kind == launch.MPICH {
		cmd.Env = append(cmd.Env, "TAGS=mpich")
	}
	if output, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("%v: %w\n%s", cmd, err, output)
	}
	return dir, nil
})

func libraryDir(t testing.TB) string {
	t.Helper()
	mpitest.Launcher(t)
	dir, err := buildLibrary()
	if err != nil {
		t.Fatal(err)
	}
	return dir
}

// compile builds a C or Fortran program against the library, with warnings as errors.
func compile(t testing.TB, source string, flags ...string) string {
	t.Helper()
	dir := libraryDir(t)
	args := []string{"-I.", "-pthread", source}
	if strings.HasSuffix(source, ".f90") {
		args = []string{"-std=f2018", "-fcheck=bounds,pointer", "-Wno-function-elimination", "fortran/rmastore.f90", source}
	}
	return mpitest.Compile(t, slices.Concat(flags, args, []string{"-Wall", "-Wextra", "-Werror", "-L" + dir, "-Wl,-rpath," + dir, "-lrmastore"})...)
}

// run returns a job's output. Exactly the ranks in dies must die by SIGKILL, and
// all others succeed.
func run(t testing.TB, job launch.Job, dies ...int) string {
	t.Helper()
	output, _ := runForBoth(t, job, dies...)
	return output
}

// runForBoth also returns the job's standard error.
func runForBoth(t testing.TB, job launch.Job, dies ...int) (output, messages string) {
	t.Helper()
	if len(dies) > 0 {
		mpitest.NeedSurvival(t)
	}
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(40*time.Second))
	defer cancel()
	var stdout, stderr bytes.Buffer
	job.Stdout, job.Stderr = &stdout, &stderr
	result, err := launch.Run(ctx, job)
	if err != nil || !result.Success() || !slices.Equal(result.Killed(), dies) {
		t.Fatalf("%v: %v (error: %v); expected to die: %v\n%s%s", job.Program, result, err, dies, &stdout, &stderr)
	}
	return strings.TrimSpace(stdout.String()), stderr.String()
}
