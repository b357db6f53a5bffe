package main

import (
	"context"
	"fmt"
	"math"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

const exampleRanks = 4

// eachRehearsal runs an example undisturbed, and with ranks killed. After a
// restart it must say resumed.
func eachRehearsal(t *testing.T, program, resumed string, check func(t *testing.T, output string, survivors int)) {
	for _, c := range []struct {
		name      string
		transport launch.Transport
		dies      []int
	}{{"no death", launch.Auto, nil}, {"rank 0 dies", launch.Auto, []int{0}}, {"rank 2 dies over TCP", launch.TCP, []int{2}}} {
		t.Run(c.name, func(t *testing.T) {
			job := launch.Job{Ranks: exampleRanks, Program: []string{program}, Transport: c.transport}
			for _, rank := range c.dies {
				job.Program = append(job.Program, strconv.Itoa(rank))
			}
			check(t, run(t, job, c.dies...), exampleRanks-len(c.dies))
		})
	}
	t.Run("restart", func(t *testing.T) {
		output, messages := runForBoth(t, launch.Job{Ranks: exampleRanks, Program: []string{program, "2"}, Restarts: 1})
		if check(t, output, exampleRanks); strings.Count(messages, resumed) != 1 {
			t.Errorf("it did not say %q once:\n%s", resumed, messages)
		}
	})
	t.Run("a second launch with fewer ranks", func(t *testing.T) {
		job := launch.Job{
			Ranks: exampleRanks, Program: []string{program, "2"}, OnDeath: launch.Restart,
			Env: []string{"RMASTORE_JOB=example", "RMASTORE_RESIDENT_DIR=" + t.TempDir()},
		}
		ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(40*time.Second))
		defer cancel()
		if result, _ := launch.Run(ctx, job); result.Success() || ctx.Err() != nil {
			t.Fatalf("the first job was to end with its rank: %v", result)
		}
		job.Ranks--
		output, messages := runForBoth(t, job)
		if check(t, output, job.Ranks); !strings.Contains(messages, resumed) {
			t.Errorf("it did not say %q:\n%s", resumed, messages)
		}
	})
}

func TestCExample(t *testing.T) {
	values := make([]int, exampleRanks*100_000)
	for id := range values {
		values[id] = id * id % 1_000_000_007
	}
	slices.Sort(values)
	eachRehearsal(t, compile(t, "../../examples/c/median.c", "-std=c99", "-pedantic"), "median: resumed", func(t *testing.T, output string, survivors int) {
		want := fmt.Sprintf("median %d of %d values, found by %d ranks", values[len(values)/2-1], len(values), survivors)
		if output != want {
			t.Errorf("got %q, want %q", output, want)
		}
	})
}

func TestFortranExample(t *testing.T) {
	// The example's recurrence, in closed form.
	const steps, kept = 50, 0.99
	var want float64
	for id := range exampleRanks * 10_000 {
		rate := 1 / float64(20+id/1000)
		want += rate * (math.Pow(kept, steps) - math.Pow(1-rate, steps)) / (kept - (1 - rate))
	}
	eachRehearsal(t, compile(t, "../../examples/fortran/decay.f90"), "decay: resumed at step 20", func(t *testing.T, output string, survivors int) {
		var (
			total float64
			ranks int
		)
		_, err := fmt.Sscanf(output, "daughters %f, computed by %d ranks", &total, &ranks)
		if err != nil || math.Abs(total-want) > 1e-3 || ranks != survivors {
			t.Errorf("got %q (%v), want %.4f by %d ranks", output, err, want, survivors)
		}
	})
}
