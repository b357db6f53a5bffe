package hwtest

import (
	"fmt"
	"slices"
	"strconv"

	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/rma"
)

// A launcher is what the environment says about whoever started this process.
type launcher struct {
	rank, size int // -1 if it does not say
	// tolerant is set if the launcher lets the job go on after a rank is killed.
	tolerant bool
}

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
	return l
}

func judgeMPI(ranks []rma.Info, nodes int, l launcher) Finding {
	first := ranks[0]
	if len(ranks) == 1 && l.size > 1 {
		return critical(fail(nameMPI, fmt.Sprintf("%d processes were launched, but %s made each a job of its own", l.size, first.Version), fixLaunch))
	}
	if i := slices.IndexFunc(ranks, func(r rma.Info) bool { return r.Version != first.Version }); i >= 0 {
		return critical(fail(nameMPI, fmt.Sprintf("%s runs %s, but %s runs %s", first.Host, first.Version, ranks[i].Host, ranks[i].Version),
			"Load the same MPI on every node."))
	}
	return pass(nameMPI, fmt.Sprintf("%s, %s on %s", first.Version, words.Count(len(ranks), "rank"), words.Count(nodes, "node")))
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
