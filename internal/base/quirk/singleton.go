package quirk

import (
	"fmt"
	"os"
	"strconv"
)

// CheckWorldSize returns an error if MPI_COMM_WORLD has one rank although this
// process is one of several that a launcher started.
func (m MPI) CheckWorldSize(size int) error {
	if size != 1 || !m.Needs(Singletons) {
		return nil
	}
	variable, several := m.launched()
	if !several {
		return nil
	}
	return fmt.Errorf("this process is one of several ranks (%s=%s), but %v sees it alone: the launcher is another MPI's, or srun needs another --mpi. "+
		"Use the launcher of %v; if separate one-rank jobs are meant, set %s=%s", variable, os.Getenv(variable), m, m, SkipVariable, Singletons)
}

// launched goes by the innermost launcher that has left its mark. That is m's
// own if there is one, since it may have been run from any other.
func (m MPI) launched() (variable string, several bool) {
	sizes := []string{"PMI_SIZE", "MV2_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_SIZE"}
	if m.Family == OpenMPI {
		sizes[0], sizes[2] = sizes[2], sizes[0]
	}
	// A batch script has no step. The shell of salloc has one of the reserved
	// numbers near 2^32, and that of "srun --pty" has a terminal.
	if step, err := strconv.ParseUint(os.Getenv("SLURM_STEP_ID"), 10, 32); err == nil && step < 0xfffffff0 && os.Getenv("SLURM_PTY_PORT") == "" {
		sizes = append(sizes, "SLURM_STEP_NUM_TASKS")
	}
	for _, variable := range sizes {
		if size, err := strconv.Atoi(os.Getenv(variable)); err == nil {
			return variable, size > 1
		}
	}
	// PMIx gives only the rank, so here rank 0 cannot tell.
	rank, _ := strconv.Atoi(os.Getenv("PMIX_RANK"))
	return "PMIX_RANK", rank > 0
}
