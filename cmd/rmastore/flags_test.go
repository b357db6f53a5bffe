package main

import (
	"encoding/json"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func TestFlagsAreReadAsTyped(t *testing.T) {
	cmd := &cobra.Command{}
	flags := cmd.Flags()
	count, wait, names := flags.Int("count", 0, ""), flags.Duration("wait", 0, ""), flags.StringSlice("names", []string{"default"}, "")
	readAsTyped(cmd)
	readAsTyped(cmd)
	err := flags.Parse([]string{"--count", "010", "--wait", "5", "--names", "a, a, a, b", "--names", "n[1-2]"})
	if got := fmt.Sprintf("%q", *names); err != nil || *count != 10 || *wait != 5*time.Second || got != `["a" "a" "a" "b" "n1" "n2"]` {
		t.Errorf("count %d, wait %v, names %s, error %v", *count, *wait, got, err)
	}
	if usage := flags.FlagUsages(); strings.Count(usage, "(default") != 1 {
		t.Errorf("only --names has a default to show:\n%s", usage)
	}
}

func TestRespell(t *testing.T) {
	for line, want := range map[string]string{
		"--version --json":                           "version --json",
		"export D --version 3":                       "export D --version 3",
		"run -np 4 ./p -np 2":                        "run --ranks 4 ./p -np 2",
		"run --grace 5 --np=4 -- -np":                "run --grace 5 --ranks=4 -- -np",
		"run --mpirun-arg -np -n 2 ./p":              "run --mpirun-arg -np -n 2 ./p",
		"drill F --json -np 4":                       "drill F --json --ranks 4",
		"trace --json mpirun -np 4 ./p":              "trace --json mpirun -np 4 ./p",
		"run -n 2 rmastore run -np 2 prog --version": "run -n 2 rmastore run -np 2 prog --version",
	} {
		if got := strings.Join(respell(root, strings.Fields(line)), " "); got != want {
			t.Errorf("%q becomes %q, want %q", line, got, want)
		}
	}
}

func TestTypedCommandLines(t *testing.T) {
	binary := mpitest.Build(t, "./cmd/rmastore")
	for _, c := range []struct {
		args   []string
		status int
		says   string
	}{
		{[]string{"--version"}, 0, "rmastore "},
		{[]string{"plan", "-np", "4", "--per-rank", "1,5GiB", "--json"}, 0, "1610612736"},
		{[]string{"plan", "-n", "4", "--per-rank", "16M", "--json"}, 0, "16777216"},
		{[]string{"plan", "-n", "4", "--per-rank", "1,500GiB"}, 2, "could be 1500 or 1.500"},
		{[]string{"run", "-np", "2", "--grace", "5", "echo", "-np"}, 0, "-np\n-np\n"},
	} {
		if status, stdout, stderr := launchOutcome(t, launchCommand(t, binary, c.args...)); status != c.status || !strings.Contains(stdout+stderr, c.says) {
			t.Errorf("%q: status %d, want %d and %q:\n%s%s", c.args, status, c.status, c.says, stdout, stderr)
		}
	}
}

func TestDashIsStandardOutput(t *testing.T) {
	s, spills := newDrillSite(t, 0), t.TempDir()
	want, _ := spillFixture(t, spills, 1, 50_000)
	_, rotten := spillFixture(t, spills, 2, 3<<20)
	flipSpillByte(t, rotten+"/part-000002", 900_000) // found only after much has been read
	stdout, stderr := s.run(0, "export "+spills+" --out -")
	if wantPhrases(t, stderr, "skipping version 2", "Wrote version 1 to standard output"); stdout != string(want) {
		t.Errorf("export wrote %d bytes that are not the %d of version 1", len(stdout), len(want))
	}

	stdout, stderr = s.run(0, "trace --out - -- echo chatter")
	if wantPhrases(t, stderr, "chatter"); !json.Valid([]byte(stdout)) {
		t.Errorf("trace wrote: %.200s", stdout)
	}

	stdout, stderr = s.run(0, "bench -n 2 --per-rank 1MB --repeats 1 --svg -")
	if wantPhrases(t, stderr, "977 KiB a rank", "were right"); !strings.HasPrefix(stdout, "<svg") {
		t.Errorf("bench wrote: %.200s", stdout)
	}
	s.wantFiles("F")
}
