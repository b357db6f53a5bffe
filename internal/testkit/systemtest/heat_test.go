package systemtest

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/heattest"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/trial"
)

// heat builds examples/heat in one language, against the kit's library.
func heat(t *testing.T, language string) (trial.Kit, string) {
	t.Helper()
	mpitest.Launcher(t)
	kit, err := trial.Build()
	if err != nil {
		t.Fatal(err)
	}
	const library = "../../../cmd/librmastore"
	args := []string{"-O1", "-I" + library}
	if strings.HasPrefix(language, "f") {
		args = append(args, library+"/fortran/rmastore.f90")
	}
	dir := string(kit)
	return kit, mpitest.Compile(t, append(args, "../../../examples/heat/heat."+language, "-L"+dir, "-Wl,-rpath,"+dir, "-lrmastore")...)
}

func TestNodeLossInTheHeatExample(t *testing.T) {
	for language, redundancy := range map[string]string{"c": "RMASTORE_REPLICAS=3", "f90": "RMASTORE_PARITY=2+1"} {
		t.Run(language, func(t *testing.T) {
			if language == "f90" && mpitest.Launcher(t).ULFM && testing.Short() {
				t.Skip("Open MPI 4.1 and MPICH run the Fortran version")
			}
			_, program := heat(t, language)
			heattest.LoseHost(t, "env", redundancy, program)
		})
	}
}

// The first job has no end, and is warned as Slurm warns before the time limit. The
// one that the script puts in the queue ends a few steps after that.
func TestSlurmRequeuesTheDocumentedScript(t *testing.T) {
	kit, program := heat(t, "c")
	cluster, dir := mpitest.Slurm(t, 2, 1), t.TempDir()
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(2*time.Minute))
	defer cancel()
	output := func() string {
		text, _ := os.ReadFile(filepath.Join(dir, "output")) // the job makes it
		return string(text)
	}
	write := func(name, text string) {
		if err := os.WriteFile(filepath.Join(dir, name), []byte(text), 0o700); err != nil {
			t.Fatal(err)
		}
	}
	shell := func(script string) {
		t.Helper()
		cmd := cluster.Command(ctx, "sh", "-c", `PATH=$0:$PATH; await() { until eval "$1"; do sleep 0.05; done; }; `+script, string(kit))
		cmd.Dir = dir
		if text, err := cmd.CombinedOutput(); err != nil {
			t.Fatalf("%s: %v: %s\n%s", script, err, text, output())
		}
	}
	solver := func(steps int) {
		write("solver", fmt.Sprintf("#!/bin/sh\nexec '%s' %d %d %d plate\n", program, heattest.Rows, heattest.Columns, steps))
	}

	solver(1e9)
	write("job.sh", documentedScript(t, "regions.md"))
	shell(`sbatch --parsable --nodes=2 --ntasks-per-node=1 --output=output job.sh >id && await 'grep -qs "from the beginning" output' &&
		scancel --batch --signal=USR1 $(cat id) && await 'scontrol show job $(cat id) | grep -q "JobState=PENDING"'`)
	stop := regexp.MustCompile(`step (\d+) is saved in`).FindStringSubmatch(output())
	if stop == nil {
		t.Fatalf("the job was requeued without a checkpoint:\n%s", output())
	}
	step, _ := strconv.Atoi(stop[1])
	solver(step + 5)
	// Slurm would hold a requeued job back for two minutes.
	shell(`scontrol update JobId=$(cat id) StartTime=now && await 'scontrol show job $(cat id) | grep -Eq "JobState=(COMPLETED|FAILED)"' &&
		scontrol show job $(cat id) | grep ExitCode=0:0 && ! ls checkpoint-*/v*`)
	if heattest.Compare(t, filepath.Join(dir, "plate"), step+5); !strings.Contains(output(), "resuming at step "+stop[1]+",") {
		t.Errorf("the second job did not resume:\n%s", output())
	}
}
