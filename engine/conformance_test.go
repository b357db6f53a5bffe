package engine

import (
	"context"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/conformance"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

// conform runs cases that the simulator passes on the adapter to real MPI.
func conform(t *testing.T, job mpitest.Job, suite func(*conformance.Rank)) {
	t.Helper()
	job.Ranks = conformance.Ranks
	for name, transport := range map[string]mpitest.Job{"shm": {}, "tcp": {Transport: mpitest.TCP}} {
		t.Run(name, func(t *testing.T) {
			if job.Transport = transport.Transport; name == "tcp" && mpitest.SoftRoCE() {
				t.Skip("the Soft-RoCE machine is for RDMA")
			}
			dir := mpitest.Dir(t)
			mpitest.Run(t, job, func(t *testing.T) {
				world, err := rma.Init()
				if err != nil {
					t.Fatal(err)
				}
				suite(&conformance.Rank{
					Host: machine{}, World: mpiComm{world}, Dir: dir, Die: mpitest.Die,
					Fail: func(err error) { t.Fatal(err) },
					WithTimeout: func(d time.Duration) (context.Context, context.CancelFunc) {
						return context.WithTimeout(context.Background(), d)
					},
				})
				if err := rma.Finalize(); err != nil {
					t.Fatal(err)
				}
			})
		})
	}
}

func TestConformance(t *testing.T) { conform(t, mpitest.Job{}, conformance.Healthy) }

func TestConformanceAfterADeath(t *testing.T) {
	conform(t, mpitest.Job{Dies: []int{conformance.Victim}}, conformance.Death)
}
