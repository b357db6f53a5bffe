package launch

import (
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/internal/base/quirk"
)

// machine is what the settings depend on besides the job and the launcher.
type machine struct {
	root bool
	cpus int
	rdma bool // has an InfiniBand, RoCE or Omni-Path device
}

func thisMachine() machine {
	devices, _ := os.ReadDir("/sys/class/infiniband")
	return machine{root: os.Geteuid() == 0, cpus: runtime.NumCPU(), rdma: len(devices) > 0}
}

// settings collects the launcher's arguments and environment. docs/running.md
// lists them for people who call mpirun themselves; keep the two in step.
type settings struct {
	job     Job
	machine machine
	// scratch is a directory that is removed after the job. It is empty unless
	// every rank runs on this node.
	scratch string

	args, env []string
}

// commandLine returns the launcher's arguments up to the program, and what to
// add to its environment.
func commandLine(l Launcher, job Job, m machine, scratch string) (args, env []string) {
	s := settings{job: job, machine: m, scratch: scratch, env: slices.Clone(job.Env)}
	// UCX would take SIGSEGV and SIGHUP from the Go runtime.
	s.setenv("UCX_ERROR_SIGNALS", "")
	s.setenv("UCX_DEBUG_SIGNO", "0")
	// hwloc would look for X displays and GPUs at every start.
	s.setenv("HWLOC_COMPONENTS", "-gl,-opencl")

	if l.Kind == MPICH {
		s.hydra()
	} else {
		s.openMPI(l)
	}
	return slices.Concat(s.args, job.LauncherArgs, []string{"-n", strconv.Itoa(job.Ranks)}), s.env
}

func (s *settings) local() bool { return s.scratch != "" }

func (s *settings) crowded() bool { return s.local() && s.job.Ranks > s.machine.cpus }

func (s *settings) sharedMemory() bool {
	return s.job.Transport == SharedMemory || s.job.Transport == Auto && s.local()
}

func (s *settings) setenv(name, value string) {
	if !s.job.setsEnv(name) {
		s.env = append(s.env, name+"="+value)
	}
}

func (s *settings) option(name string, operands ...string) {
	if !s.job.hasOption(strings.TrimLeft(name, "-")) {
		s.args = append(append(s.args, name), operands...)
	}
}

func (s *settings) mca(name, value string) { s.parameter("--mca", name, value) }

func (s *settings) prteMCA(name, value string) { s.parameter("--prtemca", name, value) }

func (s *settings) parameter(option, name, value string) {
	if !s.job.setsMCA(name) {
		s.args = append(s.args, option, name, value)
	}
}

func (s *settings) hydra() {
	// Hydra would kill the slower ranks when one exits without MPI_Finalize.
	s.option("-disable-auto-cleanup")
	switch {
	case s.sharedMemory():
		s.setenv("UCX_TLS", "self,sm")
	case s.job.Transport == TCP:
		// This moves gets and puts. Messages within a node stay in shared memory.
		s.setenv("UCX_TLS", "self,tcp")
		s.setenv("FI_PROVIDER", "tcp")
		if s.local() {
			s.setenv("UCX_NET_DEVICES", "lo")
		}
	}
	if s.local() {
		s.setenv("FI_TCP_IFACE", "lo")
	}
}

func (s *settings) openMPI(l Launcher) {
	if s.machine.root {
		s.option("--allow-run-as-root")
	}
	if l.Major >= 5 {
		s.openMPI5(l.ULFM)
	} else {
		s.openMPI4()
	}

	if l.ULFM && l.MPI.Needs(quirk.Han) {
		s.mca("coll", "^han,hcoll,portals4") // ULFM itself leaves out the last two
	}
	if l.Survives() && l.MPI.Needs(quirk.UCXCMA) {
		s.setenv("UCX_TLS", "^cma")
	}

	// By default one or two ranks get one core each, the same cores in every
	// job, and share them with their own background threads.
	if (s.crowded() || s.local() && s.job.Ranks <= 2) &&
		!s.job.hasOption("map-by", "cpu-set", "cpu-list", "cpus-per-rank", "cpus-per-proc") &&
		!s.job.setsMCA("hwloc_base_binding_policy") && !s.job.setsMCA("hwloc_default_binding_policy") {
		s.option("--bind-to", "none")
	}
	if s.crowded() {
		s.mca("mpi_yield_when_idle", "1")
	}
	if (s.sharedMemory() || s.job.Transport == TCP) && !s.job.setsMCA("mtl") {
		s.mca("pml", "ob1") // the others spend 0.2 s looking for their fabrics
	}
	if s.job.Transport == TCP {
		s.mca("btl", "self,tcp")
	}
	if s.local() {
		if !s.job.setsMCA("btl_tcp_if_exclude") {
			s.mca("btl_tcp_if_include", "lo")
		}
		s.mca("osc_sm_backing_directory", s.scratch)
		s.mca("osc_rdma_backing_directory", s.scratch)
	}
	// Ranks on other nodes see only the variables that are named.
	for _, pair := range s.env {
		name, _, _ := strings.Cut(pair, "=")
		if !s.job.hasOperand(name, "x") {
			s.args = append(s.args, "-x", name)
		}
	}
}

func (s *settings) mayOversubscribe() bool {
	return !s.job.hasOption("oversubscribe", "nooversubscribe") && !s.job.setsMCA("rmaps_base_no_oversubscribe")
}

func (s *settings) openMPI4() {
	if !s.job.setsMCA("orte_enable_recovery") {
		s.option("--enable-recovery")
	}
	s.mca("orte_allowed_exit_without_sync", "1")
	s.mca("odls_base_sigkill_timeout", "0")
	if s.mayOversubscribe() {
		s.mca("rmaps_base_oversubscribe", "1")
	}
	// Only pt2pt makes windows over TCP, and Debian switches it off.
	switch {
	case s.sharedMemory():
		s.mca("btl", "self,vader")
		s.mca("osc", "^ucx")
	case s.job.Transport == TCP:
		s.mca("osc", "pt2pt")
	case !s.machine.rdma:
		s.mca("osc", "sm,pt2pt")
	}
	if s.local() {
		if !s.job.setsMCA("oob_tcp_if_exclude") {
			s.mca("oob_tcp_if_include", "lo")
		}
		s.mca("btl_vader_backing_directory", s.scratch)
		// Jobs that start together also race for the default session directory.
		s.mca("orte_tmpdir_base", s.scratch)
	}
}

func (s *settings) openMPI5(ulfm bool) {
	if ulfm && !s.job.setsMCA("mpi_ft_enable") {
		s.option("--with-ft", "ulfm")
	}
	s.mca("async_mpi_finalize", "1")
	if !ulfm {
		// Under ULFM such an exit counts as a death, so nobody waits for that rank.
		s.prteMCA("prte_allowed_exit_without_sync", "1")
	}
	// Otherwise unfinished lines are held back, and may come out on the wrong stream.
	if !s.job.hasOption("output", "output-filename", "tag-output", "timestamp-output", "merge-stderr-to-stdout", "xml") {
		s.option("--output", ":raw")
	}
	if s.mayOversubscribe() {
		s.prteMCA("rmaps_default_mapping_policy", ":oversubscribe")
	}
	if s.sharedMemory() {
		s.mca("btl", "self,sm")
	}
	if s.sharedMemory() || s.job.Transport == TCP {
		s.mca("osc", "^ucx")
	}
	if s.local() {
		s.mca("btl_sm_backing_directory", s.scratch)
		s.prteMCA("prte_tmpdir_base", s.scratch)
	}
}
