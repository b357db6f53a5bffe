package systemtest

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/trial"
)

// documentedScript returns the first batch script of a page in docs.
func documentedScript(t *testing.T, name string) string {
	t.Helper()
	page, err := os.ReadFile("../../../docs/" + name)
	if err != nil {
		t.Fatal(err)
	}
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(string(page), -1) {
		if strings.Contains(block[1], "#SBATCH") {
			return block[1]
		}
	}
	t.Fatal(name, "has no batch script")
	return ""
}

// submit runs a batch script on three nodes of two tasks, with rmastore on PATH
// and the program as ./solver.
func (s scene) submit(script string) {
	s.t.Helper()
	solver := "#!/bin/sh\nexec '" + strings.Join(s.Program(), "' '") + "' \"$@\"\n"
	s.must(os.WriteFile(filepath.Join(s.Dir, "solver"), []byte(solver), 0o700))
	s.must(os.WriteFile(filepath.Join(s.Dir, "job.sh"), []byte(script), 0o600))
	s.must(s.Start(s.ctx, "sh", "-c", `PATH=$0:$PATH exec "$@"`, string(s.Kit),
		"sbatch", "--wait", "--nodes=3", "--ntasks-per-node=2", "--open-mode=append", "--output="+s.OutputPath(), "job.sh"))
	s.awaitAll(trial.Committed, 0)
}

// pmi returns the option with which srun starts this MPI.
func pmi(t *testing.T) string {
	if mpitest.Launcher(t).Kind == launch.OpenMPI {
		return "--mpi=pmix"
	}
	return "--mpi=pmi2"
}

func TestSlurmRunsTheDocumentedScript(t *testing.T) {
	s := newScene(t, mpitest.Slurm(t, 3, 2), 2)
	s.submit(documentedScript(t, "running.md"))
	s.must(s.Kill("node1"))
	s.resumes(1, 4, "node0", "node2")
	s.ends(trial.Finished)
	s.says("node1")
}

func TestSlurmLaunchesWithSrun(t *testing.T) {
	s := newScene(t, mpitest.Slurm(t, 3, 2), 2)
	s.submit("#!/bin/sh\n#SBATCH --no-kill\nexec rmastore run --launcher srun --restarts 1 -n 6 --min-ranks 4 -- ./solver\n")
	s.must(s.Kill("node2"))
	s.resumes(1, 4, "node0", "node1")
	s.ends(trial.Finished)
}

func TestSlurmRestoresInASecondSrun(t *testing.T) {
	s := newScene(t, mpitest.Slurm(t, 3, 2), 2)
	s.submit(`#!/bin/sh
export RMASTORE_JOB=slurm-$SLURM_JOB_ID OMPI_MCA_osc=sm,pt2pt
srun ` + pmi(t) + ` --kill-on-bad-exit ./solver attempt=0
srun ` + pmi(t) + ` --nodes=2 --ntasks=4 --exclude=node1 ./solver attempt=1
status=$?
srun --ntasks-per-node=1 --ntasks=3 sh -c 'rmastore clear && find /dev/shm -type f ! -path "*/rmastore*" -delete'
exit $status
`)
	s.must(syscall.Kill(s.Ranks("node1")[0].PID, syscall.SIGKILL))
	s.resumes(1, 4, "node0", "node2")
	s.ends(trial.Finished)
}
