package main

import (
	"encoding/json"
	"errors"
	"math"
	"regexp"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func runPlanCommand(t *testing.T, args string) (string, error) {
	t.Helper()
	var out strings.Builder
	cmd := newPlanCommand()
	cmd.SilenceUsage, cmd.SilenceErrors = true, true
	cmd.SetOut(&out)
	cmd.SetArgs(append([]string{}, strings.Fields(args)...))
	err := cmd.ExecuteContext(t.Context())
	return out.String(), err
}

func TestPlanPrintsTheFixedJSONKeys(t *testing.T) {
	out, err := runPlanCommand(t, "--ranks 8 --trials 50 --json")
	if err != nil {
		t.Fatal(err)
	}
	var got struct {
		Expected float64 `json:"expected_failures_until_loss"`
		Ratio    float64 `json:"busiest_link_ratio"`
	}
	if err := json.Unmarshal([]byte(out), &got); err != nil {
		t.Fatal(err)
	}
	// Two groups of four: 9 · 4/5 · 8/9.
	if math.Abs(got.Expected-6.4) > 1e-9 || got.Ratio < 1 {
		t.Errorf("got %+v", got)
	}
	if again, _ := runPlanCommand(t, "--ranks 8 --trials 50 --json"); again != out {
		t.Error("the same seed gave another report")
	}
}

func TestPlanReportSaysWhatMatters(t *testing.T) {
	for args, want := range map[string]string{
		"--ranks 1":                                      "1 replica,",
		"--ranks 3 --per-rank 1GiB":                      "needs 3.0 GiB a rank",
		"--ranks 64 --placement plain":                   "Times are a model",
		"--ranks 8 --replicas 2 --ranks-per-node 5":      "only 6 ranks hold any",
		"--ranks 8 --ranks-per-node 4":                   "some copies share a node",
		"--ranks 8 --replicas 1 --fail-ranks 7":          "DATA IS LOST: 112 MiB",
		"--ranks 1000000 --replicas 2 --fail-ranks 4":    "Scaled down",
		"--ranks 16 --block-size 24 --range-size 100KiB": "ranges of 100 KiB",
		"--ranks 12":                                   "parity 4+2",
		"--ranks 12 --parity 4+2":                      "parity 4+2 (chosen)   24 MiB",
		"--ranks 6 --parity 4+2 --fail-ranks 3":        "cannot be rebuilt",
		"--ranks 12 --parity 4+2 --ranks-per-node 4":   "any 2 ranks, or any 1 whole node",
		"--ranks 12 --parity 4+2 --ranks-per-node 6":   "a node's loss loses data",
		"--ranks 100 --parity 4+2 --ranks-per-node 48": "only 12 ranks hold any",
		"--ranks 48 --parity 2+1 --ranks-per-node 16":  "exact, whole nodes         2.00",
		"--ranks 601 --parity 20+10 --fail-ranks 0":    "its figures are bounds",
		"--ranks 8 --parity 4+2 --json":                `"parity": "4+2"`,
	} {
		if out, err := runPlanCommand(t, args+" --trials 2"); err != nil || !strings.Contains(out, want) {
			t.Errorf("plan %s: want %q, got %v and\n%s", args, want, err, out)
		}
	}
}

func TestPlanSaysWhichFailuresAreSurvived(t *testing.T) {
	for args, want := range map[string]string{
		"--mpi Open-MPI-5":                  `(?s)with Open MPI 5.*a rank dies +in place or by restart.*cut off +by restart .*any 3 nodes`,
		"--mpi openmpi4":                    `a rank dies .*names the dead`,
		"--mpi intel --ranks-per-node 4":    `(?s)a rank dies +by restart.*any 1 node at once`,
		"--mpi srun --ranks-per-node 8":     `cut off +not survived`,
		"--mpi openmpi5 --parity 4+2":       `(?s)a rank dies +in place or.*any 2 nodes`,
		"--parity 4+2 --ranks-per-node 4":   `cut off +not survived +a node has more of a stripe`,
		"--mpi openmpi5 --replicas 1":       `(?s)a rank dies +by restart.*cut off +not survived`,
		"--mpi mpich --json --fail-ranks 0": `(?s)"mpi": "MPICH".*"failure": "node_lost",\s+"in_place": false,\s+"restart": true`,
		"--fail-ranks 0 --ranks-per-node 2": `(?s)no launcher was found.*a rank dies +by restart`,
	} {
		t.Setenv("RMASTORE_MPIRUN", "/no/such/mpirun")
		if out, err := runPlanCommand(t, "--ranks 8 --trials 2 "+args); err != nil || !regexp.MustCompile(want).MatchString(out) {
			t.Errorf("plan %s: want %s, got %v and\n%s", args, want, err, out)
		}
	}
}

func TestPlanGoesByThisMachinesMPI(t *testing.T) {
	launcher := mpitest.Launcher(t)
	out, err := runPlanCommand(t, "--ranks 8 --trials 2")
	if err != nil || !strings.Contains(out, "Failures, with "+launcher.String()) ||
		strings.Contains(out, "in place or") != launcher.Survives() || strings.Contains(out, "calls Recover") != launcher.ULFM {
		t.Errorf("with %v: got %v and\n%s", launcher, err, out)
	}
}

func TestPlanRefusesSillyInput(t *testing.T) {
	for args, want := range map[string]string{
		"":                                         "--ranks 1024",
		"--ranks 0":                                "--ranks 0",
		"--ranks 9223372036854775807":              "want 1 to 33554432",
		"--ranks 3 --replicas 4":                   "--replicas 4 needs as many ranks, but --ranks is 3",
		"--ranks 5 --parity 4+2":                   "--parity 4+2 needs 6 ranks, but --ranks is 5",
		"--ranks 8 --parity 4+2 --replicas 3":      "give one of them",
		"--ranks 8 --replicas 0":                   "--replicas 0",
		"--ranks 8 --ranks-per-node 0":             "--ranks-per-node 0",
		"--ranks 8 --fail-ranks 8":                 "--fail-ranks 8",
		"--ranks 8 --fail-ranks -1":                "--fail-ranks -1",
		"--ranks 8 --per-rank 0":                   "--per-rank",
		"--ranks 8 --per-rank 1PiB":                "--per-rank",
		"--ranks 8 --block-size 0":                 "--block-size 0",
		"--ranks 8 --range-size 1GiB":              "--range-size",
		"--ranks 8 --placement random":             "permuted or plain",
		"--ranks 8 --mpi lam":                      "want one of openmpi5,",
		"--ranks 8 --trials -1":                    "--trials -1",
		"--ranks 8 --per-rank 9GiB --range-size 1": "too many ranges",
	} {
		out, err := runPlanCommand(t, args)
		if _, usage := errors.AsType[usageError](err); !usage || !strings.Contains(err.Error(), want) || out != "" {
			t.Errorf("plan %s: got %v, want a usage error with %q", args, err, want)
		}
	}
}
