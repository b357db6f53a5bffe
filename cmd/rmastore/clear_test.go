package main

import (
	"encoding/json"
	"errors"
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/base/resident"
)

// residentFixture gives a job a page, a committed version 4 and a pending version 5.
func residentFixture(t *testing.T, job resident.Job, living bool) {
	t.Helper()
	depot, err := resident.Open(job, "state", nil)
	if err != nil {
		t.Fatal(err)
	}
	_, err = depot.Reserve(resident.PageBytes)
	if err = errors.Join(err, depot.Commit(0, resident.PageBytes), depot.Write(0, 4, true, nil), depot.Write(0, 5, false, nil)); err != nil {
		t.Fatal(err)
	}
	end := func() {
		if err := errors.Join(depot.Close(false), depot.Unmap()); err != nil {
			t.Error(err)
		}
	}
	if t.Cleanup(end); !living {
		end()
	}
}

func TestInspectAndClearResidentCopies(t *testing.T) {
	dir := t.TempDir()
	t.Setenv(resident.DirVariable, dir)
	const odd = "old\t\x1b[2J"
	for name, living := range map[string]bool{"running": true, "ended": false, odd: false} {
		residentFixture(t, resident.Job{Dir: dir, Name: name}, living)
	}
	wantJobs := func(want ...string) {
		t.Helper()
		out, _, err := runSpillCommand(t, newInspectCommand(), "--json")
		var report residentReport
		err = errors.Join(err, json.Unmarshal([]byte(out), &report))
		if err != nil || !slices.EqualFunc(report.Jobs, want, func(job residentJob, name string) bool { return job.Name == name }) {
			t.Fatalf("want jobs %q, got %v and\n%s", want, err, out)
		}
	}
	for _, args := range [][]string{{}, {dir}, {"--resident", dir}} {
		out, _, err := runSpillCommand(t, newInspectCommand(), args...)
		for _, row := range []string{`running +in use +2.0 MiB .* state/0 +4, 5 \(pending\)`, `ended +left over`, `"old\\t\\x1b\[2J" +left over`} {
			if err != nil || !regexp.MustCompile(row).MatchString(out) {
				t.Errorf("inspect %v: error %v, and no row %s in\n%s", args, err, row, out)
			}
		}
	}

	for _, step := range []struct {
		args          []string
		says, refusal string
		left          []string
	}{
		{[]string{"--dry-run"}, "would remove ended", "", []string{"ended", odd, "running"}},
		{[]string{"unknown"}, "nothing to clear", "", []string{"ended", odd, "running"}},
		{[]string{"--dir", dir + "/absent"}, "", "absent: no such file", []string{"ended", odd, "running"}},
		{[]string{"running", "ended"}, "removed ended, 2.0 MiB", "still running", []string{odd, "running"}},
		{[]string{}, "kept running", "", []string{"running"}},
		{[]string{"--json"}, `"removed": []`, "", []string{"running"}},
	} {
		out, _, err := runSpillCommand(t, newClearCommand(), step.args...)
		if !strings.Contains(out, step.says) || (err == nil) != (step.refusal == "") || err != nil && !strings.Contains(err.Error(), step.refusal) {
			t.Errorf("clear %v: error %v, and\n%s", step.args, err, out)
		}
		wantJobs(step.left...)
	}
	if left, err := os.ReadDir(dir); err != nil || len(left) != 1 {
		t.Errorf("left %v, error %v", left, err)
	}
}
