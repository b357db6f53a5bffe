package main

import (
	"context"
	"encoding/json"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/drill"
	"github.com/rmastore/rmastore/internal/testkit/hosts"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// newRealDrillSite has a file that is not random bytes: this test's own binary.
func newRealDrillSite(t *testing.T) drillSite {
	s := newDrillSite(t, 0)
	self, err := os.Executable()
	if err == nil {
		s.content, err = os.ReadFile(self)
	}
	if err != nil {
		t.Fatal(err)
	}
	s.write("F", s.content)
	return s
}

// recoversOn is recovers on the login host of a cluster, where it must leave nothing behind.
func (s drillSite) recoversOn(cluster *hosts.Cluster, flags string) (report drill.Report) {
	s.Helper()
	binary := mpitest.Build(s.T, "./cmd/rmastore")
	ctx, cancel := context.WithTimeout(s.Context(), mpitest.Scale(2*time.Minute))
	defer cancel()
	cmd := cluster.Command(ctx, binary, strings.Fields("drill F --out G --json "+flags)...)
	cmd.Dir = s.dir
	status, stdout, stderr := launchOutcome(s.T, cmd)
	if err := json.Unmarshal([]byte(stdout), &report); status != 0 || err != nil || !report.Verified {
		s.Fatalf("status %d, %v\n%s%s", status, err, stdout, stderr)
	}
	s.wantCopy("G")
	s.wantFiles("F", "G")
	if left := cluster.Leftovers(mpitest.Scale(10 * time.Second)); len(left) > 0 {
		s.Errorf("left behind: %v", left)
	}
	return report
}

func TestDrillRecoversAcrossThreeHosts(t *testing.T) {
	for name, flags := range map[string]string{"at once": "--replicas 3", "one by one": "--replicas 2 --one-by-one"} {
		t.Run(name, func(t *testing.T) {
			cluster := mpitest.Cluster(t, 3)
			report := newRealDrillSite(t).recoversOn(cluster, "--hosts "+cluster.Slots(2)+" --kill 0,3 "+flags)
			if report.Ranks != 6 || report.Domains != report.Replicas || report.Detected != mpitest.Launcher(t).ULFM {
				t.Errorf("report: %+v", report)
			}
			var killed drill.RankList
			acrossHosts := false
			for _, recovery := range report.Recoveries {
				killed = append(killed, recovery.Killed...)
				for _, reads := range recovery.Loads {
					for _, source := range reads.From {
						acrossHosts = acrossHosts || source.Rank/2 != reads.Rank/2
					}
				}
			}
			if killed.String() != "0,3" || !acrossHosts {
				t.Errorf("want two deaths, and loads from other hosts: %+v", report.Recoveries)
			}
		})
	}
}
