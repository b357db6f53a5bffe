package main

import (
	"strings"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/outlook"
	"github.com/rmastore/rmastore/internal/launch"
)

// A planMPI is an MPI with its launcher, as far as failures are concerned.
type planMPI struct {
	flag, name string
	inPlace    outlook.InPlace
}

var planMPIs = []planMPI{
	{"openmpi5", "Open MPI 5", outlook.Told},
	{"openmpi4", "Open MPI 4.1", outlook.Untold},
	{"mpich", "MPICH", outlook.Never},
	{"mvapich", "MVAPICH", outlook.Never},
	{"intel", "Intel MPI", outlook.Never},
	{"srun", "any MPI under srun", outlook.Never},
}

func planMPIFlags() (flags []string) {
	for _, mpi := range planMPIs {
		flags = append(flags, mpi.flag)
	}
	return flags
}

// findPlanMPI returns the MPI that --mpi names, or else the one that run would use.
func findPlanMPI(flag string) (planMPI, error) {
	if flag == "" {
		launcher, err := launch.Detect()
		if err != nil {
			return planMPI{name: "any MPI (no launcher was found; name one with --mpi)"}, nil
		}
		return planMPI{name: launcher.String(), inPlace: inPlaceUnder(launcher)}, nil
	}
	for _, mpi := range planMPIs {
		if strings.NewReplacer(" ", "", "-", "").Replace(strings.ToLower(flag)) == mpi.flag {
			return mpi, nil
		}
	}
	return planMPI{}, usagef("--mpi %q: want one of %s", flag, strings.Join(planMPIFlags(), ", "))
}

func inPlaceUnder(launcher launch.Launcher) outlook.InPlace {
	switch {
	case launcher.ULFM:
		return outlook.Told
	case launcher.Survives():
		return outlook.Untold
	}
	return outlook.Never
}
