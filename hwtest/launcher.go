package hwtest

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/internal/base/quirk"
	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/rma"
)

// A launcher is what the environment says about whoever started this process.
type launcher struct {
	name       string // empty if there is none, or an unknown one
	rank, size int    // -1 if it does not say
	// tolerant is set if the launcher lets the job go on after a rank is killed.
	tolerant bool
}

// The launchers that leave a mark of their own.
const (
	mpirun4 = "Open MPI 4's mpirun"
	mpirun5 = "Open MPI 5's mpirun"
	hydra   = "Hydra"
	srun    = "srun"
)

func readLauncher(getenv func(string) string) launcher {
	number := func(names ...string) int {
		for _, name := range names {
			if n, err := strconv.Atoi(getenv(name)); err == nil {
				return n
			}
		}
		return -1
	}
	on := func(name string) bool {
		yes, _ := strconv.ParseBool(getenv(name))
		return yes
	}
	l := launcher{
		rank: number("OMPI_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK", "PMI_ID", "SLURM_PROCID"),
		size: number("OMPI_COMM_WORLD_SIZE", "PMI_SIZE"),
	}
	// Open MPI's mpirun passes its options on; srun would pass on variables that it ignores.
	if getenv("OMPI_COMM_WORLD_RANK") != "" {
		l.tolerant = on("OMPI_MCA_orte_enable_recovery") && getenv("PRTE_LAUNCHED") == "" || on("OMPI_MCA_mpi_ft_enable")
	}
	if l.size < 0 && getenv("SLURM_PTY_PORT") == "" {
		l.size = number("SLURM_STEP_NUM_TASKS")
	}
	// The others may run inside a step of srun's.
	switch {
	case getenv("OMPI_COMM_WORLD_RANK") != "" && getenv("PRTE_LAUNCHED") != "":
		l.name = mpirun5
	case getenv("OMPI_COMM_WORLD_RANK") != "":
		l.name = mpirun4
	case getenv("MPI_LOCALRANKID") != "":
		l.name = hydra
	case getenv("SLURM_STEP_NUM_TASKS") != "" && getenv("SLURM_PTY_PORT") == "":
		l.name = srun
	}
	return l
}

var launchingPrograms = []string{"orterun", "orted", "prte", "prted", "prterun", "hydra_pmi_proxy", "slurmstepd", "flux-shell", "palsd"}

// launchingProgram returns the file of the nearest process, from pid upwards,
// that is known to start ranks. It is empty if there is none that can be read.
func launchingProgram(proc string, pid int) string {
	for parent := strconv.Itoa(pid); parent != "" && parent != "0"; {
		if path, _ := os.Readlink(filepath.Join(proc, parent, "exe")); slices.Contains(launchingPrograms, filepath.Base(path)) {
			return path
		}
		status, _ := os.ReadFile(filepath.Join(proc, parent, "status"))
		parent = field(string(status), "PPid:")
	}
	return ""
}

// libraryName falls back on the first line of an MPI that is not known here.
func libraryName(banner string) string {
	if mpi := quirk.Identify(banner); mpi.Family != "" {
		return mpi.String()
	}
	line, _, _ := strings.Cut(banner, "\n")
	return line
}

func withPath(name, path string) string {
	if path == "" {
		return name
	}
	return name + " (" + path + ")"
}

// judgeLauncher refuses another MPI's launcher even for one rank, which would work.
func (u setup) judgeLauncher(path string) Finding {
	name, suits := u.launcher.name, true
	switch name {
	case "":
		if u.launcher.rank < 0 && path == "" {
			return unknown(nameLauncher, "none can be seen", "Start the ranks with mpirun, srun or rmastore run.")
		}
		name = "one that is not known here"
	case mpirun4, mpirun5:
		suits = u.openMPI() && (u.mpi.Version == quirk.Version{} || u.openMPI4() == (name == mpirun4))
	case hydra:
		suits = !u.openMPI()
	}
	if !suits && u.mpi.Family != "" {
		return critical(fail(nameLauncher, fmt.Sprintf("%s started the ranks, but they link %v", withPath(name, path), u.mpi), "")).advised(u.adviseLaunch())
	}
	return pass(nameLauncher, withPath(name, path))
}

func (u setup) judgeMPI(ranks []rma.Info, nodes int, path string) Finding {
	first, l := ranks[0], u.launcher
	if len(ranks) == 1 && l.size > 1 {
		return critical(fail(nameMPI, fmt.Sprintf("%d processes were launched, but %s made each a job of its own", l.size, first.Version), "")).advised(u.adviseLaunch())
	}
	if i := slices.IndexFunc(ranks, func(r rma.Info) bool { return r.Version != first.Version }); i >= 0 {
		return critical(fail(nameMPI, fmt.Sprintf("%s runs %s, but %s runs %s", first.Host, first.Version, ranks[i].Host, ranks[i].Version),
			"Load the same MPI on every node."))
	}
	name := first.Version
	if u.mpi.Family != "" {
		name = u.mpi.String()
	}
	return pass(nameMPI, fmt.Sprintf("%s, %s on %s", withPath(name, path), words.Count(len(ranks), "rank"), words.Count(nodes, "node")))
}

// judgeThreads is given the level that MPI granted, and why that did not do for the options.
func judgeThreads(level string, refusal error) Finding {
	switch {
	case refusal != nil:
		return fail(nameThreads, refusal.Error(), "Use an MPI that was built with support for MPI_THREAD_MULTIPLE.")
	case level == "multiple":
		return pass(nameThreads, "level multiple: any goroutine may call MPI")
	}
	return pass(nameThreads, "level "+level+": calls must come from the goroutine that started MPI")
}
