package trace

import (
	"slices"
	"strconv"
	"strings"
)

// rankVariables are the names under which launchers pass a process its rank, and
// the size of its world. The first that is set counts, since a launcher that runs
// under another hands on its daemon's: Hydra's or mpirun's under srun, say.
var rankVariables = []struct{ rank, size string }{
	{"OMPI_COMM_WORLD_RANK", "OMPI_COMM_WORLD_SIZE"},
	{"MV2_COMM_WORLD_RANK", "MV2_COMM_WORLD_SIZE"},
	{"PMI_ID", ""}, // Hydra's with -pmi-port
	{"PMI_RANK", "PMI_SIZE"},
	{"PMIX_RANK", ""},
	{"PALS_RANKID", ""},
	{"SLURM_PROCID", "SLURM_STEP_NUM_TASKS"},
}

// An environment is a process's, as NAME=VALUE.
type environment []string

func (e environment) get(name string) string {
	for _, pair := range e {
		if value, ok := strings.CutPrefix(pair, name+"="); ok {
			return value
		}
	}
	return ""
}

// rank returns what a launcher said: a rank or -1, and a size or 0.
func (e environment) rank() (rank, size int) {
	for _, v := range rankVariables {
		if rank, err := strconv.ParseUint(e.get(v.rank), 10, 31); err == nil {
			size, _ := strconv.ParseUint(e.get(v.size), 10, 31)
			return int(rank), int(size)
		}
	}
	return -1, 0
}

// world labels the MPI_COMM_WORLD of a rank that MPI_Comm_spawn started, by the
// launcher's own count of jobs. It is empty for any other rank. proxy gives the
// command line of the Hydra proxy that started it.
func (e environment) world(proxy func() []string) string {
	const label = "spawn"
	switch {
	case e.get("OMPI_PARENT_PORT") != "":
		// "prterun-HOST-PID@2", or before 5.0 a number with the 2 in its low half.
		name := e.get("PMIX_NAMESPACE")
		if job, err := strconv.ParseUint(name[strings.LastIndexByte(name, '@')+1:], 10, 32); err == nil {
			name = strconv.Itoa(int(job&0xffff) - 1)
		}
		return strings.TrimSpace(label + " " + name)
	case e.get("PMI_SPAWNED") == "1":
		args := proxy()
		// Newer proxies start every world themselves, and show no number for it.
		if i := slices.Index(args, "--pgid"); i >= 0 && i+1 < len(args) && args[i+1] != "0" {
			return label + " " + args[i+1]
		}
		return label
	}
	return ""
}

// hydraProxy returns the command line of the nearest ancestor that is one. Intel's
// has its arguments in its parent, the bootstrap proxy, or in its environment.
func hydraProxy(pid int) []string {
	for s, ok := readStat(pid); ok; s, ok = readStat(s.parent) {
		if !strings.HasPrefix(s.name, "hydra_") {
			continue
		}
		if args := procStrings(s.pid, "cmdline"); slices.Contains(args, "--pgid") {
			return args
		}
		if id := environment(procStrings(s.pid, "environ")).get("HYDRA_BSTRAP_PGID"); id != "" {
			return []string{"--pgid", id}
		}
	}
	return nil
}
