package hwtest

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// expectSurvives lists the failures that doctor's table says are survived, each way.
func expectSurvives(t *testing.T, got outcome, inPlace, restart string) {
	t.Helper()
	var document struct {
		Survives []struct {
			Failure string
			InPlace bool `json:"in_place"`
			Restart bool
		}
	}
	must(t, json.Unmarshal([]byte(got.stdout), &document))
	var gotInPlace, gotRestart []string
	for _, row := range document.Survives {
		if row.InPlace {
			gotInPlace = append(gotInPlace, row.Failure)
		}
		if row.Restart {
			gotRestart = append(gotRestart, row.Failure)
		}
	}
	if len(document.Survives) == 0 || strings.Join(gotInPlace, " ") != inPlace || strings.Join(gotRestart, " ") != restart {
		t.Errorf("want %q in place and %q by restart, got %+v", inPlace, restart, document.Survives)
	}
}

func survivedInPlace(t *testing.T) string {
	return map[bool]string{true: "rank_dies"}[mpitest.Launcher(t).Survives()]
}

var doctorJSON = []string{"doctor", "--json", "--timeout", mpitest.Scale(time.Minute).String()}

func TestDoctorRestartsAcrossHosts(t *testing.T) {
	mpitest.Launcher(t)
	cluster := mpitest.Cluster(t, 2)
	got := finish(t, cluster.Command, nil, mpitest.Build(t, "./cmd/rmastore"), append(doctorJSON, "-n", "2", "--hosts", cluster.Slots(1), "--on-death", "restart")...)
	r := parseReport(t, 0, got)
	expectSound(t, r)
	expect(t, r, nameRestart, Pass, "rank 1 died")
	expect(t, r, nameULFM, Fail) // as --on-death asked
	expectSurvives(t, got, "", "rank_dies rank_freezes node_lost launcher_dies")
	if left := cluster.Leftovers(mpitest.Scale(10 * time.Second)); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestDoctorWithoutAResidentDirectory(t *testing.T) {
	got := rmastore(t, []string{"RMASTORE_RESIDENT_DIR=" + filepath.Join(t.TempDir(), "absent")}, append(doctorJSON, "-n", "2")...)
	r := parseReport(t, 0, got)
	expect(t, r, nameResident, Fail, "absent: no such file")
	expect(t, r, nameRestart, Unknown, "needs resident copies")
	expectSurvives(t, got, survivedInPlace(t), "")
}

func TestDoctorNoticesCopiesThatDoNotOutliveALaunch(t *testing.T) {
	if testing.Short() {
		t.Skip("starts three jobs")
	}
	dir, mpirun := t.TempDir(), filepath.Join(t.TempDir(), "mpirun")
	const script = "#!/bin/sh\nrm -f \"$RMASTORE_RESIDENT_DIR\"/*/*.committed \"$RMASTORE_RESIDENT_DIR\"/*/*.arena\nexec \"$REAL_MPIRUN\" \"$@\"\n"
	must(t, os.WriteFile(mpirun, []byte(script), 0o700))
	env := []string{"RMASTORE_RESIDENT_DIR=" + dir, "REAL_MPIRUN=" + mpitest.Launcher(t).Path}
	got := rmastore(t, env, append(doctorJSON, "-n", "2", "--launcher", mpirun, "--on-death", "restart", "--require", "restart")...)
	r := parseReport(t, 1, got)
	expect(t, r, nameLauncher, Pass, mpirun)
	expect(t, r, nameRestart, Fail, "did not get the data back", "from one launch to the next")
	expectSurvives(t, got, "", "")
}
