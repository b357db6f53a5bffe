//go:build !mpich

package launch

// BuiltFor is the MPI that this binary's build tags select.
const BuiltFor = OpenMPI

const debianPackage = "openmpi-bin"

// The plain name is first so that a cluster's module wins over the system's MPI.
var launcherNames = []string{"mpirun", "mpirun.openmpi"}
