package examples

import (
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func TestHelloByRestart(t *testing.T) {
	o := run{program: "hello", ranks: 3, restarts: 1}.do(t)
	want := []string{"rank 0 holds [100]\n", "rank 1 holds [101]\n", "rank 2 holds [102]\n"}
	if !o.Success() || len(o.Restarts) != 1 || !slices.Equal(slices.Sorted(strings.Lines(o.stdout)), want) {
		t.Errorf("%v after %d restarts\n%s%s", o.Result, len(o.Restarts), o.stdout, o.stderr)
	}
}

func TestHello(t *testing.T) {
	mpitest.NeedSurvival(t)
	for _, transport := range []launch.Transport{mpitest.SharedMemory, mpitest.TCP} {
		o := run{program: "hello", ranks: 4, transport: transport}.do(t)
		if !o.Success() || !slices.Equal(o.Killed(), []int{1}) {
			t.Fatalf("%v: %v\n%s", transport, o.Result, o.stderr)
		}
		var held []float64
		for line := range strings.Lines(o.stdout) {
			_, list, _ := strings.Cut(line, "[")
			held = append(held, numbers(strings.Trim(list, "]\n"))...)
		}
		if slices.Sort(held); !slices.Equal(held, []float64{100, 101, 102, 103}) {
			t.Errorf("%v: want each rank's number on one survivor, got\n%s", transport, o.stdout)
		}
	}
}
