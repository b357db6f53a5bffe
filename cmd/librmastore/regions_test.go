package main

import (
	"context"
	"fmt"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/checkpoint"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func skipIfShort(t *testing.T) {
	if t.Helper(); testing.Short() {
		t.Skip("make test-long runs this test")
	}
}

func TestRegions(t *testing.T) {
	program := compile(t, "testdata/regions.c")
	if !testing.Short() {
		run(t, launch.Job{Ranks: 2, Program: []string{program, "returned", t.TempDir()}})
	}

	// Jobs that check no return code, one after the other.
	env := []string{"RMASTORE_SPILL_DIR=" + t.TempDir(), "RMASTORE_EVERY=10"}
	for _, job := range []struct {
		scene         string
		ranks, status int
		says          string
	}{
		{"usr1", 2, checkpoint.ExitStopped, "stopping on a warning; step 1 is saved in"},
		{"misfit", 2, 1, `rank 1: the checkpoint does not fit this program: region "words" has 16 bytes, and was saved with 8`},
		{"whole", 1, 1, "private regions or streams of 2 ranks, and the job has 1"},
		{"term", 2, checkpoint.ExitStopped, "began at 1"},
		{"no end", 2, 0, "began at 2"},
	} {
		ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(40*time.Second))
		var stdout, stderr strings.Builder
		result, err := launch.Run(ctx, launch.Job{Ranks: job.ranks, Program: []string{program, job.scene, ""}, Env: env, Stdout: &stdout, Stderr: &stderr})
		cancel()
		wentOn := job.status == 1 && stdout.Len() > 0
		if output := stdout.String() + stderr.String(); err != nil || result.ExitCode() != job.status || strings.Count(output, job.says) != 1 || wentOn {
			t.Fatalf("%s: %v (error: %v); want status %d, and once %q\n%s", job.scene, result, err, job.status, job.says, output)
		}
		if testing.Short() {
			break // only who has SIGUSR1 depends on the MPI
		}
	}
}

func TestRegionsInFortran(t *testing.T) {
	skipIfShort(t)
	run(t, launch.Job{Ranks: 2, Program: []string{compile(t, "testdata/regions.f90", "-O2"), t.TempDir()}})
}

func TestVectors(t *testing.T) {
	skipIfShort(t)
	program := compile(t, "testdata/vectors.cpp", "-std=c++11", "-Wl,--no-as-needed", "-lstdc++")
	run(t, launch.Job{Ranks: 2, Program: []string{program, t.TempDir()}})
}

func TestRegionsRecoverInPlace(t *testing.T) {
	mpitest.NeedULFM(t)
	run(t, launch.Job{Ranks: 5, Program: []string{compile(t, "testdata/settle.c")}}, 1)
}

// BenchmarkRegions is a job for each case, whatever b.N is. It has a rank for each of two cores.
func BenchmarkRegions(b *testing.B) {
	program := compile(b, "testdata/overhead.c", "-O2")
	for _, transport := range []launch.Transport{launch.SharedMemory, launch.TCP} {
		for _, mib := range []int{4, 64} {
			for _, regions := range []string{"1", "1000", "1000 parts"} {
				b.Run(fmt.Sprintf("%v/%dMiB/%s", transport, mib, regions), func(b *testing.B) {
					job := launch.Job{Ranks: 2, Transport: transport, Restarts: 1, Program: append([]string{program, strconv.Itoa(mib)}, strings.Fields(regions)...)}
					var submit, save, ratio, step float64
					if _, err := fmt.Sscan(run(b, job), &submit, &save, &ratio, &step); err != nil {
						b.Fatal(err)
					}
					for unit, value := range map[string]float64{"ns/op": 0, "ms/submit": submit, "ms/save": save, "save/submit": ratio, "ns/step": step} {
						b.ReportMetric(value, unit)
					}
				})
			}
		}
	}
}
