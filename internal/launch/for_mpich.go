//go:build mpich

package launch

// BuiltFor is the MPI that this binary's build tags select.
const BuiltFor = MPICH
