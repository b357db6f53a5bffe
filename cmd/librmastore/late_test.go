package main

import (
	"testing"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func TestLongMessagesUnderWayAtAFailure(t *testing.T) {
	mpitest.NeedULFM(t)
	program := compile(t, "testdata/late.c", "-ldl")
	for name, dies := range map[string][]int{"collective": nil, "halo": nil, "dead sender": {2}} {
		t.Run(name, func(t *testing.T) {
			run(t, launch.Job{
				Ranks: 3, Program: []string{program, name}, Transport: launch.TCP,
				Env: []string{"OMPI_MCA_coll_tuned_use_dynamic_rules=1", "OMPI_MCA_coll_tuned_allgather_algorithm=ring"},
			}, dies...)
		})
	}
}
