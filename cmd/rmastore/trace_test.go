package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/drill"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// traceDocument has the keys that are promised.
type traceDocument struct {
	MPI struct {
		GetCalls uint64 `json:"get_calls"`
		GetBytes uint64 `json:"get_bytes"`
	} `json:"mpi"`
	Links  []any `json:"links"`
	Phases []struct {
		Name string `json:"name"`
	} `json:"phases"`
	RoCE []struct {
		Direction string `json:"direction"`
		ReadBytes uint64 `json:"read_bytes"`
	} `json:"roce"`
}

func traceJSON(t *testing.T, args ...string) (document traceDocument, stderr string) {
	t.Helper()
	if os.Geteuid() != 0 {
		mpitest.Unavailable(t, "probing needs root")
	}
	args = append([]string{"trace", "--json"}, args...)
	status, stdout, stderr := launchOutcome(t, launchCommand(t, mpitest.Build(t, "./cmd/rmastore"), args...))
	if err := json.Unmarshal([]byte(stdout), &document); status != 0 || err != nil || document.Links == nil {
		t.Fatalf("status %d, %v\n%s\n%s", status, err, stdout, stderr)
	}
	return document, stderr
}

func TestTraceWritesReportsThatMerge(t *testing.T) {
	binary, program, dir := mpitest.Build(t, "./cmd/rmastore"), mpitest.Compile(t, "../../trace/testdata/known.c"), t.TempDir()
	for range 2 {
		document, stderr := traceJSON(t, "--out", dir+"/{host}-{pid}.json", "--",
			binary, "run", "-n", "2", "--", "sh", "-c", `echo hello; "$0" plain`, program)
		if document.MPI.GetCalls != 222 || document.MPI.GetBytes != 200_480 || !strings.Contains(stderr, "hello") {
			t.Errorf("%+v, and on standard error %q", document.MPI, stderr)
		}
	}
	files, _ := filepath.Glob(dir + "/*")
	if merged, _ := traceJSON(t, append([]string{"--merge", "--html", dir + "/report.html"}, files...)...); merged.MPI.GetCalls != 444 {
		t.Errorf("%v merge to %+v", files, merged.MPI)
	}
	if page, err := os.ReadFile(dir + "/report.html"); !strings.Contains(string(page), "444 gets") {
		t.Errorf("the report lacks the total; %v", err)
	}
}

func TestTraceStatusAndMessages(t *testing.T) {
	binary := mpitest.Build(t, "./cmd/rmastore")
	for _, c := range []struct {
		args   string
		status int
		says   string
		leaves string
	}{
		{"", 2, "nothing to trace", ""},
		{"--pid 0", 2, "not a process id", ""},
		{"--pid 5 -- true", 2, "not both", ""},
		{"--merge", 2, "needs the files", ""},
		{"--merge a.json --html b", 2, "flags before", ""},
		{"--out a --html ./a -- true", 2, "same file", ""},
		{"--pid 1073741824", 1, "no process has pid", ""},
		{"--merge /dev/null", 1, "/dev/null: not a whole trace file", ""},
		{"--out a -- no-such-program", 1, "no-such-program", ""},
		{"--device nosuch0 -- touch ran", 1, `no device is named "nosuch0"`, ""},
		{"--html missing/a -- touch ran", 1, "missing", ""},
		{"--out a -- false", 1, "false ended with exit status 1", "a"},
	} {
		cmd := launchCommand(t, binary, strings.Fields("trace "+c.args)...)
		cmd.Dir = t.TempDir()
		status, _, stderr := launchOutcome(t, cmd)
		left := ""
		files, _ := os.ReadDir(cmd.Dir)
		for _, file := range files {
			left += file.Name()
		}
		if status != c.status || !strings.Contains(stderr, c.says) || strings.Count(stderr, "\n") != 1 || left != c.leaves {
			t.Errorf("trace %s: status %d, left %q, said %q", c.args, status, left, stderr)
		}
	}
}

func TestSoftRoCETraceOfADrillShowsItsReads(t *testing.T) {
	mpitest.NeedSoftRoCE(t)
	file := filepath.Join(t.TempDir(), "data")
	if err := os.WriteFile(file, make([]byte, 4<<20), 0o600); err != nil {
		t.Fatal(err)
	}
	// Under --json the drill's own report arrives on standard error.
	document, stderr := traceJSON(t, "--", mpitest.Build(t, "./cmd/rmastore"), "drill", file, "--ranks", "3", "--replicas", "2", "--kill", "1", "--json")
	var report drill.Report
	if err := json.NewDecoder(strings.NewReader(stderr[max(strings.Index(stderr, "{\n"), 0):])).Decode(&report); err != nil || !report.Verified {
		t.Fatalf("%v\n%s", err, stderr)
	}
	var remote, asked uint64
	for _, reads := range append(report.Recoveries[0].Loads, report.ReadBack) {
		for _, from := range reads.From {
			if from.Rank != reads.Rank {
				remote += from.Bytes
			}
		}
	}
	for _, row := range document.RoCE {
		if row.Direction == "received" {
			asked += row.ReadBytes
		}
	}
	got := document.MPI.GetBytes
	t.Logf("%d bytes loaded remotely, %d got, %d asked for by READ requests; phases %v", remote, got, asked, document.Phases)
	// Gets add checksums and each window's test of its transport; READs add retries.
	if remote < 1<<20 || got < remote || got > remote+1<<20 || asked < got || asked > got+got/4 || len(document.Phases) < 3 {
		t.Error("these do not agree")
	}
}
