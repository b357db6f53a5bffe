package examples

import (
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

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
