package hosts

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

// Allocation returns the hosts that Slurm, PBS, Grid Engine or LSF has given
// this job, or none outside of a job.
func Allocation(getenv func(string) string) ([]Host, error) {
	if nodes := cmp.Or(getenv("SLURM_JOB_NODELIST"), getenv("SLURM_NODELIST")); nodes != "" {
		return slurm(nodes, cmp.Or(getenv("SLURM_TASKS_PER_NODE"), getenv("SLURM_JOB_CPUS_PER_NODE")))
	}
	if path := cmp.Or(getenv("PBS_NODEFILE"), getenv("PE_HOSTFILE")); path != "" {
		return ReadFile(path)
	}
	var list builder
	for pairs := strings.Fields(getenv("LSB_MCPU_HOSTS")); len(pairs) >= 2; pairs = pairs[2:] {
		if err := list.add(pairs[0], pairs[1], true); err != nil {
			return nil, fmt.Errorf("LSB_MCPU_HOSTS: %w", err)
		}
	}
	return list.hosts, nil
}

var repeated = regexp.MustCompile(`^(\d{1,6})(?:\(x(\d{1,7})\))?$`)

// slurm reads a node list, and counts such as "48(x3),24".
func slurm(nodes, counts string) ([]Host, error) {
	hosts, err := Parse(nodes)
	if err != nil {
		return nil, fmt.Errorf("SLURM_JOB_NODELIST: %w", err)
	}
	if counts == "" {
		return hosts, nil
	}
	rest := hosts
	for item := range strings.SplitSeq(counts, ",") {
		match := repeated.FindStringSubmatch(item)
		if match == nil {
			return nil, fmt.Errorf("SLURM_TASKS_PER_NODE: %q is not a count", item)
		}
		slots, _ := strconv.Atoi(match[1])
		times, _ := strconv.Atoi(cmp.Or(match[2], "1"))
		for ; times > 0 && len(rest) > 0; times, rest = times-1, rest[1:] {
			rest[0].Slots = slots
		}
	}
	return hosts, nil
}
