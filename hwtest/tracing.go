package hwtest

import (
	"cmp"
	"os"
	"os/exec"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/features"
	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/probing"
)

// tracing is what a node's trials show of its means to trace.
type tracing struct {
	BPFError string // why a trial program did not load
	Links    probing.MultiUprobes

	Tracer      string // the privileged copy that "rmastore run --trace" would start
	Granted     uint64 // its capabilities
	TracerError string // why it cannot have any
}

func probeTracing() (t tracing) {
	if err := features.HaveProgramType(ebpf.Kprobe); err != nil {
		t.BPFError = err.Error()
	}
	t.Links = probing.TryMultiUprobes()
	if t.Tracer = os.Getenv(probing.TracerVariable); t.Tracer == "" {
		return t
	}
	found, _ := exec.LookPath(t.Tracer) // Granted says what is wrong with it
	var err error
	if t.Granted, err = probing.Granted(cmp.Or(found, t.Tracer)); err != nil {
		t.TracerError = err.Error()
	}
	return t
}

// lacking names what probes need beyond a set of capabilities.
func lacking(capabilities uint64) string {
	var missing []string
	for _, c := range []struct {
		name  string
		anyOf uint64
	}{
		{"CAP_BPF", 1<<unix.CAP_BPF | 1<<unix.CAP_SYS_ADMIN},
		{"CAP_PERFMON", 1<<unix.CAP_PERFMON | 1<<unix.CAP_SYS_ADMIN},
		{"CAP_SYS_PTRACE", 1 << unix.CAP_SYS_PTRACE},
		{"CAP_NET_ADMIN", 1 << unix.CAP_NET_ADMIN},
	} {
		if capabilities&c.anyOf == 0 {
			missing = append(missing, c.name)
		}
	}
	return strings.Join(missing, ", ")
}

func (n node) judgeEBPF() Finding {
	const (
		cost  = ", so a trace shows no transfers"
		grant = "Have an administrator run \"setcap " + probing.Grant + " COPY\" on a copy of rmastore, at one path on every node " +
			"and neither on NFS nor on a nosuid mount. Then set " + probing.TracerVariable + "=COPY for run --trace, or call COPY trace."
		loads = "probes load, so a trace can see every layer"
		slow  = ", so probes are placed and removed one by one, which can take seconds a rank"
	)
	t, own := n.Tracing, lacking(n.Capabilities)
	tracer := probing.TracerVariable + " is " + t.Tracer
	switch {
	case !n.BTF || !n.Uprobes:
		return fail(nameEBPF, "the kernel lacks BTF or uprobes"+cost, "Use Linux 5.15 or later with CONFIG_DEBUG_INFO_BTF and CONFIG_UPROBE_EVENTS.")
	case n.Lockdown == "confidentiality":
		return fail(nameEBPF, "the kernel is locked down"+cost, "Boot with lockdown=integrity or none.")
	case t.TracerError != "":
		return fail(nameEBPF, tracer+": "+t.TracerError, grant)
	case own != "" && t.Tracer == "":
		return fail(nameEBPF, "rmastore lacks "+own+cost, grant)
	case own != "" && lacking(t.Granted) != "":
		return fail(nameEBPF, tracer+", which lacks "+lacking(t.Granted)+cost, grant)
	case own != "" && n.NoNewPrivileges:
		return fail(nameEBPF, tracer+", but the job's processes may gain no privileges"+cost,
			"Whatever starts the ranks sets no_new_privs, as containers do; switch that off.")
	case own != "":
		return pass(nameEBPF, tracer+", which has the capabilities for probes; doctor has none, and tried no probe")
	case t.BPFError != "":
		return fail(nameEBPF, "a trial program did not load ("+t.BPFError+")"+cost, "Allow the bpf system call in the container's or the site's security policy.")
	case t.Links == probing.FirstThreadOnly:
		return pass(nameEBPF, loads+". This kernel's multi-uprobe links miss every thread but the first (fixed in Linux 6.10) and are not used"+slow)
	case t.Links == probing.Absent:
		return pass(nameEBPF, loads+". This kernel has no multi-uprobe links (Linux 6.6)"+slow)
	}
	return pass(nameEBPF, loads)
}
