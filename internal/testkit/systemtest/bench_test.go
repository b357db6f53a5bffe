package systemtest

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/trial"
)

// BenchmarkRestart times, in turns, the way from a host's death until every rank
// of the new job has loaded its data, and an empty job of as many ranks on the
// same hosts, under the plain launcher. It reports medians, and of-target is the
// first as a share of 1.5 times the second plus 0.2 s.
func BenchmarkRestart(b *testing.B) {
	const bytesPerRank, survivors = 16 << 20, 4
	if mpitest.Launcher(b).Kind != launch.OpenMPI && strings.HasPrefix(mpitest.Launcher(b).Version, "4.0") {
		b.Skip("the empty job hangs in MPI_Finalize, as MPICH 4.0 does over TCP")
	}
	for _, c := range []struct {
		name  string
		ranks int
	}{{"spare-host", survivors}, {"fewer-ranks", 6}} {
		b.Run(c.name, func(b *testing.B) {
			var restarts, launches []float64
			for b.Loop() {
				s := newScene(b, mpitest.Cluster(b, 3), 2, fmt.Sprint("words=", c.ranks*bytesPerRank/8), "pause=100000")
				s.run("-n", fmt.Sprint(c.ranks), "--restarts", "1", "--min-ranks", fmt.Sprint(survivors))
				death := time.Now()
				s.must(s.Kill("node1"))
				restarts = append(restarts, s.awaitAll(trial.Loaded, 1).Last().Time.Sub(death).Seconds())
				s.ends(trial.Finished)

				words := append(byHand(b, fmt.Sprint(survivors), "node0", "node2"), s.Kit.Path("empty"))
				began := time.Now()
				if output, err := s.Cluster.Command(s.ctx, words[0], words[1:]...).CombinedOutput(); err != nil {
					b.Fatalf("the empty job: %v\n%s", err, output)
				}
				launches = append(launches, time.Since(began).Seconds())
			}
			restart, empty := median(restarts), median(launches)
			b.ReportMetric(0, "ns/op")
			b.ReportMetric(restart, "s/restart")
			b.ReportMetric(empty, "s/empty-job")
			b.ReportMetric(restart/(1.5*empty+0.2), "of-target")
		})
	}
}

func median(values []float64) float64 {
	slices.Sort(values)
	return (values[(len(values)-1)/2] + values[len(values)/2]) / 2
}
