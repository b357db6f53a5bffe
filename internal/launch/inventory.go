package launch

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"

	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/internal/launch/hosts"
)

// The launchers' options that name hosts, each with one operand.
var (
	hostOptions     = []string{"H", "host", "hosts", "hostlist", "w", "nodelist"}
	hostfileOptions = []string{"hostfile", "default-hostfile", "machinefile", "machine", "f"}
	rankfileOptions = []string{"rankfile", "rf"}
)

// placesRanks reports whether Run decides where the ranks go, and not the launcher.
func (j Job) placesRanks() bool { return len(j.Hosts) > 0 || j.Restarts > 0 || j.hasPlaceholder() }

// hostList returns the hosts on which ranks may run, each with its slots. It
// returns none if only the launcher needs to know them, and they cannot be read.
func (j Job) hostList() ([]Host, error) {
	list, err := j.namedHosts()
	switch {
	case !j.placesRanks():
		return list, nil //nolint:nilerr // what is wrong with them is then for the launcher to say
	case err != nil:
		return nil, err
	case list == nil || j.local() && len(j.Hosts) == 0:
		hostname, err := os.Hostname()
		return []Host{{Name: hostname, Slots: j.Ranks}}, err
	}
	if list = hosts.Share(list, j.Ranks); hosts.Slots(list) < j.Ranks {
		return nil, fmt.Errorf("the hosts have %s, too few for %s", words.Count(hosts.Slots(list), "slot"), words.Count(j.Ranks, "rank"))
	}
	return list, nil
}

// namedHosts returns the hosts that the user or the batch system has named, if any.
func (j Job) namedHosts() ([]Host, error) {
	switch {
	case len(j.Hosts) > 0:
		return hosts.Parse(hosts.Format(j.Hosts))
	case j.hasPlaceholder(): // its options are not known
		return hosts.Allocation(j.getenv)
	case j.hasOption(rankfileOptions...):
		return nil, errors.New("a rankfile cannot place the ranks of a restart: use --hosts")
	case j.hasOption(hostOptions...):
		return hosts.Parse(j.optionValue(hostOptions...))
	case j.hasOption(hostfileOptions...):
		return hosts.ReadFile(j.optionValue(hostfileOptions...))
	}
	if list, err := hosts.Allocation(j.getenv); list != nil || err != nil {
		return list, err
	}
	if path := j.defaultHostfile(); path != "" {
		return hosts.ReadFile(path)
	}
	return nil, nil
}

func (j Job) defaultHostfile() string {
	const debians = "/etc/openmpi/openmpi-default-hostfile"
	path := cmp.Or(j.mcaValue("orte_default_hostfile"), j.mcaValue("prte_default_hostfile"),
		j.getenv("HYDRA_HOST_FILE"), j.getenv("I_MPI_HYDRA_HOST_FILE"))
	if path == "" && len(configLines(debians)) > 0 {
		return debians
	}
	return path
}

// local reports whether every rank will run on this node: nothing names other hosts.
func (j Job) local() bool {
	if len(j.Hosts) > 0 {
		return !slices.ContainsFunc(j.Hosts, func(host Host) bool { return !j.isThisHost(host.Name) })
	}
	if j.hasOption(slices.Concat(hostOptions, hostfileOptions, rankfileOptions)...) || j.defaultHostfile() != "" ||
		j.getenv("PBS_NODEFILE")+j.getenv("PE_HOSTFILE")+j.getenv("LSB_MCPU_HOSTS") != "" {
		return false
	}
	// The shell of a one-node allocation may still be on the login node.
	return j.getenv("SLURM_JOB_ID") == "" || j.getenv("SLURM_JOB_NUM_NODES") == "1" && j.getenv("SLURMD_NODENAME") != ""
}

// withoutHostOptions returns a launcher's arguments less those that name hosts.
func withoutHostOptions(args []string) []string {
	var kept []string
	for i := 0; i < len(args); i++ {
		name, _, attached := strings.Cut(strings.TrimLeft(args[i], "-"), "=")
		switch {
		case !strings.HasPrefix(args[i], "-") || !slices.Contains(hostOptions, name) && !slices.Contains(hostfileOptions, name):
			kept = append(kept, args[i])
		case !attached:
			i++
		}
	}
	return kept
}
