package launch

import (
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
)

// This file answers what the user has already chosen, so that it is left alone.

// hasOption reports whether LauncherArgs has one of the options, however many
// dashes it is written with.
func (j Job) hasOption(names ...string) bool {
	return slices.ContainsFunc(j.LauncherArgs, func(arg string) bool {
		name, _, _ := strings.Cut(strings.TrimLeft(arg, "-"), "=")
		return strings.HasPrefix(arg, "-") && slices.Contains(names, name)
	})
}

// hasOperand reports whether one of the options is followed by name or name=value.
func (j Job) hasOperand(name string, options ...string) bool {
	for i := 1; i < len(j.LauncherArgs); i++ {
		operand, _, _ := strings.Cut(j.LauncherArgs[i], "=")
		if operand == name && slices.Contains(options, strings.TrimLeft(j.LauncherArgs[i-1], "-")) {
			return true
		}
	}
	return false
}

// setsEnv reports whether the user gives ranks this environment variable.
func (j Job) setsEnv(name string) bool {
	_, set := j.lookupEnv(name)
	return set || j.hasOperand(name, "x", "env", "genv")
}

// setsMCA reports whether the user sets an Open MPI parameter: by argument,
// environment or the file in their home directory. The system's file does not
// count, because Debian's switches off what windows need.
func (j Job) setsMCA(name string) bool {
	if j.setsEnv("OMPI_MCA_"+name) || j.setsEnv("PRTE_MCA_"+name) ||
		j.hasOperand(name, "mca", "gmca", "omca", "gomca", "prtemca") {
		return true
	}
	file := filepath.Join(j.getenv("HOME"), ".openmpi", "mca-params.conf")
	return slices.ContainsFunc(configLines(file), func(line string) bool {
		key, _, _ := strings.Cut(line, "=")
		return strings.TrimSpace(key) == name
	})
}

// local reports whether every rank will run on this node: nothing names other hosts.
func (j Job) local() bool {
	if j.hasOption("H", "host", "hosts", "hostlist", "hostfile", "default-hostfile", "machinefile", "machine", "f", "rankfile", "rf") ||
		j.setsMCA("orte_default_hostfile") || j.setsMCA("prte_default_hostfile") ||
		len(configLines("/etc/openmpi/openmpi-default-hostfile")) > 0 {
		return false
	}
	for _, name := range []string{"PBS_NODEFILE", "PE_HOSTFILE", "LSB_MCPU_HOSTS", "HYDRA_HOST_FILE"} {
		if j.getenv(name) != "" {
			return false
		}
	}
	if j.getenv("SLURM_JOB_ID") == "" {
		return true
	}
	// The shell of a one-node allocation may still be on the login node.
	nodes, _ := strconv.Atoi(j.getenv("SLURM_JOB_NUM_NODES"))
	return nodes == 1 && j.getenv("SLURMD_NODENAME") != ""
}

// configLines returns a file's lines without comments and blanks; none if it is missing.
func configLines(path string) []string {
	text, _ := os.ReadFile(path)
	var lines []string
	for line := range strings.Lines(string(text)) {
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line != "" {
			lines = append(lines, line)
		}
	}
	return lines
}
