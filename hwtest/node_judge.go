package hwtest

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/ports"
)

// judgeNodes returns the findings that need no traffic.
func judgeNodes(nodes []node) (findings []Finding) {
	fastest := map[string]float64{} // by the port's name
	for _, n := range nodes {
		for _, p := range n.Ports {
			if p.Active {
				fastest[p.String()] = max(fastest[p.String()], p.Gbps)
			}
		}
	}
	judgePorts := func(n node) Finding { return n.judgePorts(fastest) }
	for _, judge := range []func(node) Finding{judgePorts, node.judgeLockedMemory, node.judgeHugePages, node.judgeEBPF, node.judgeResidentPages} {
		findings = append(findings, overNodes(len(nodes), func(i int) (string, Finding) { return nodes[i].Name, judge(nodes[i]) }))
	}
	return append(findings, judgeResident(nodes))
}

// judgePorts compares each port with its namesakes on the other nodes. A port
// that is down on all of them is taken to have no cable.
func (n node) judgePorts(fastest map[string]float64) Finding {
	const fixDown = "A port that is DOWN needs its cable and switch port checked; one in INIT needs a subnet manager (opensm, opafm)."
	switch {
	case n.PortsError != "":
		return unknown(namePorts, n.PortsError, "Make /sys/class/infiniband readable.")
	case len(n.Hidden) > 0 && len(n.Fabrics) == 0:
		return fail(namePorts, "ranks cannot open "+strings.Join(n.Hidden, ", ")+": there is no device file",
			"Load the driver's interface for users, such as ib_uverbs; a container needs /dev/infiniband or /dev/cxi*.")
	case len(n.Ports) == 0 && len(n.Fabrics) > 0:
		return unknown(namePorts, "the links of "+string(n.Fabrics[0])+" adapters cannot be read here", "Check them with the maker's tools.")
	case len(n.Ports) == 0 && len(fastest) > 0:
		return fail(namePorts, "no RDMA adapter, unlike other nodes", "Load the adapter's driver there, or leave the node out.")
	case len(n.Ports) == 0:
		return unknown(namePorts, "no RDMA adapter", "If there should be one, load its driver; a container also needs /dev/infiniband.")
	}
	var states []string
	for _, p := range n.Ports {
		best, activeSomewhere := fastest[p.String()]
		state := cmp.Or(p.State, "in no known state")
		switch {
		case !p.Active && activeSomewhere:
			return fail(namePorts, fmt.Sprintf("%v is %s, but active on other nodes", p, state), fixDown)
		case p.Active && p.Gbps > 0 && p.Gbps < best:
			return fail(namePorts, fmt.Sprintf("%v runs at %g Gb/s, but at %g on other nodes", p, p.Gbps, best),
				"The link came up with fewer lanes or a lower speed: reseat or replace its cable.")
		case p.Active && p.Gbps > 0:
			state += fmt.Sprintf(" at %g Gb/s", p.Gbps)
		}
		if p.LinkLayer != "" {
			state += " (" + p.LinkLayer + ")"
		}
		states = append(states, fmt.Sprintf("%v %s", p, state))
	}
	if !slices.ContainsFunc(n.Ports, func(p ports.Port) bool { return p.Active }) {
		return fail(namePorts, "no port is active: "+strings.Join(states, ", "), fixDown)
	}
	return pass(namePorts, strings.Join(states, ", "))
}

func (n node) can(capability int) bool { return n.Capabilities>>capability&1 == 1 }

func (n node) judgeLockedMemory() Finding {
	const fix = "Set ulimit -l unlimited where the ranks start: memlock in /etc/security/limits.conf, " +
		"or for Slurm LimitMEMLOCK=infinity in slurmd's unit and PropagateResourceLimitsExcept=MEMLOCK."
	limit := "the limit is " + humanize.IBytes(n.LockedBytes.Value)
	switch {
	case !n.LockedBytes.Known:
		return unknown(nameLockedMemory, "/proc/self/limits cannot be read", "Mount /proc.")
	case n.LockedBytes.Value == unlimited:
		return pass(nameLockedMemory, "no limit")
	case len(n.Ports) == 0 && n.PortsError == "" && len(n.Fabrics) == 0:
		return pass(nameLockedMemory, limit+", but there is no adapter to pin memory")
	case n.can(unix.CAP_IPC_LOCK):
		return pass(nameLockedMemory, limit+", but CAP_IPC_LOCK lifts it")
	case n.MemoryBytes > 0 && n.LockedBytes.Value >= n.MemoryBytes/2:
		return pass(nameLockedMemory, limit+", at least half of the node's memory")
	}
	return fail(nameLockedMemory, limit+", and the adapter must pin every copy that a rank holds", fix)
}

func (n node) judgeHugePages() Finding {
	const cost = ", so a first submit is several times slower"
	switch {
	case n.GotHugePages:
		return pass(nameHugePages, "the store's memory gets transparent huge pages")
	case n.HugePageMode == "":
		return unknown(nameHugePages, "the kernel does not show transparent huge pages", "Use a kernel with CONFIG_TRANSPARENT_HUGEPAGE, and mount /sys.")
	case n.HugePageMode == "never":
		return fail(nameHugePages, "transparent huge pages are off"+cost, "As root: echo madvise >/sys/kernel/mm/transparent_hugepage/enabled")
	case n.HugePagesOff:
		return fail(nameHugePages, "transparent huge pages are off for this job"+cost,
			"Whatever starts the ranks calls prctl(PR_SET_THP_DISABLE); switch that off.")
	}
	return fail(nameHugePages, "transparent huge pages are on, but a trial allocation got none"+cost,
		"Memory is fragmented or short. As root: echo madvise >/sys/kernel/mm/transparent_hugepage/defrag")
}
