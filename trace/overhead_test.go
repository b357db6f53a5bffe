package trace

import (
	"bufio"
	"fmt"
	"io"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// BenchmarkOverhead times a load of 64 gets in two jobs, one of them traced,
// which take turns so that both meet the same noise. Run it with -benchtime 21x.
func BenchmarkOverhead(b *testing.B) {
	needProbes(b)
	program := mpitest.Compile(b, "-O2", "testdata/bulk.c")
	for _, c := range []struct {
		completion   string
		bytes, batch int
	}{
		{"flush", 256 << 10, 16}, {"testsome", 256 << 10, 16},
		{"flush", 256 << 10, 1}, {"test", 256 << 10, 16}, // a completing call for every get
		{"flush", 8, 64}, // little but the probe
	} {
		b.Run(fmt.Sprintf("%s/bytes=%d/batch=%d", c.completion, c.bytes, c.batch), func(b *testing.B) {
			job := func() *exec.Cmd {
				return mpiJob(b, 2, program, c.completion, strconv.Itoa(c.bytes), strconv.Itoa(c.batch))
			}
			compare(b, job(), job(), Config{})
		})
	}
}

// compare takes two commands that answer a line with their nanoseconds per get.
func compare(b *testing.B, plain, traced *exec.Cmd, config Config) {
	plainTurn, endPlain := converse(b, plain)
	tracedTurn, endTraced := converse(b, traced)
	wait := start(b, plain)
	finished := make(chan *Trace, 1)
	go func() { finished <- must(Run(b.Context(), traced, config)) }()
	plainTurn()
	tracedTurn()
	var without, added []float64
	for b.Loop() {
		ns := plainTurn()
		without, added = append(without, ns), append(added, tracedTurn()-ns)
	}
	endPlain()
	endTraced()
	wait()
	if s := summarize(b, <-finished); s.MPI.GetCalls+s.MPI.ReadCalls == 0 || s.Dropped.Events > 0 {
		b.Fatalf("%+v traced, and dropped %+v; the figures would flatter", s.MPI.Totals, s.Dropped)
	}
	median := func(values []float64) float64 { return slices.Sorted(slices.Values(values))[len(values)/2] }
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(median(without), "untraced-ns/get")
	b.ReportMetric(median(added), "added-ns/get")
	b.ReportMetric(100*median(added)/median(without), "overhead-%")
}

func converse(b *testing.B, cmd *exec.Cmd) (turn func() float64, end func()) {
	questions := must(cmd.StdinPipe())
	answers := bufio.NewReader(must(cmd.StdoutPipe()))
	cmd.Stderr = os.Stderr
	return func() (ns float64) {
		must(io.WriteString(questions, "\n"))
		if _, err := fmt.Fscanln(answers, &ns); err != nil {
			b.Fatal(err)
		}
		return ns
	}, func() { _ = questions.Close() }
}
