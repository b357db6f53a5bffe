package main

import (
	"context"
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/hwtest"
)

// The command as a whole is tested in package hwtest.

func TestDoctorKnowsEveryFinding(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	cancel() // so that no check begins
	report, _ := hwtest.Run(ctx, hwtest.Config{})
	var names []string
	for _, f := range report.Findings {
		names = append(names, f.Name)
	}
	if !slices.Equal(names, doctorFindings) {
		t.Errorf("a report has %v, and --require accepts %v", names, doctorFindings)
	}
}

func TestDoctorPassesOnWhatRanksPrint(t *testing.T) {
	var stderr strings.Builder
	steps := 0
	followDoctor(strings.NewReader("warning\n[1,0]<stdout>:"+doctorStepPrefix+"starting MPI\nunfinished"), &stderr, func() { steps++ })
	if got := stderr.String(); steps != 1 || !strings.HasPrefix(got, "warning\n") || !strings.Contains(got, "unfinished") || strings.Contains(got, "<stdout>") {
		t.Errorf("%d steps, and %q", steps, got)
	}
}
