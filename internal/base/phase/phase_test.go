package phase

import (
	"runtime"
	"testing"
)

// That the marks reach a tracer is tested in package trace.

func TestUntracedMarksStayInGo(t *testing.T) {
	before := runtime.NumCgoCall()
	Begin(Load)
	End(Load)
	if calls := runtime.NumCgoCall() - before; calls != 0 {
		t.Errorf("%d cgo calls with no tracer attached", calls)
	}
}

func TestTracedMarksDoNotAllocate(t *testing.T) {
	for p := range Phase(len(names)) {
		if allocs := testing.AllocsPerRun(10, func() { begin(p); end(p) }); allocs != 0 {
			t.Errorf("%v: %v allocations", p, allocs)
		}
	}
}

func BenchmarkUntraced(b *testing.B) {
	for b.Loop() {
		Begin(Load)
		End(Load)
	}
}

func Example() {
	Begin(Load)
	defer End(Load)
}
