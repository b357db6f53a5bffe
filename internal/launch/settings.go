package launch

import (
	"cmp"
	"os"
	"runtime"
	"slices"
	"strconv"
	"strings"

	"github.com/rmastore/rmastore/internal/base/adapter"
	"github.com/rmastore/rmastore/internal/base/direct"
	"github.com/rmastore/rmastore/internal/base/quirk"
)

// machine is what the settings depend on besides the job and the launcher.
type machine struct {
	root bool
	cpus int
	rdma bool // has an adapter for InfiniBand or a like fabric
}

func thisMachine() machine {
	return machine{root: os.Geteuid() == 0, cpus: runtime.NumCPU(), rdma: len(adapter.Kinds("/")) > 0}
}

// site is where a job runs.
type site struct {
	machine machine
	local   bool // every rank runs on this node
	slots   int  // of the hosts, if they are known
	// scratch is a directory that is removed after the job. It is empty unless
	// every host has it.
	scratch string
	// sessions is where Open MPI 5's daemons keep their files, if not in their usual place.
	sessions string
	// placement is nil if that is the launcher's business. Otherwise hostfile holds it.
	placement []Host
	hostfile  string
}

// settings collects the launcher's arguments and environment. docs/running.md
// lists them for people who call mpirun themselves; keep the two in step.
type settings struct {
	site
	job      Job
	launcher Launcher

	args, env []string
}

// commandLine returns the launcher's arguments up to the program, and what to
// add to its environment.
func commandLine(l Launcher, library Library, job Job, where site) (args, env []string) {
	s := settings{site: where, job: job, launcher: l, env: slices.Clone(job.Env)}
	// UCX would take SIGSEGV and SIGHUP from the Go runtime.
	s.setenv("UCX_ERROR_SIGNALS", "")
	s.setenv("UCX_DEBUG_SIGNO", "0")
	if s.scratch != "" {
		// A rank that is killed as it starts would leave UCX's files behind.
		s.setenv("UCX_POSIX_DIR", s.scratch)
	}
	// hwloc would look for X displays and GPUs at every start.
	s.setenv("HWLOC_COMPONENTS", "-gl,-opencl")
	if job.Transport == TCP {
		// Direct reads would go round it within a node.
		s.setenv(direct.ForceGetsVariable, "1")
	}
	if job.Restarts > 0 && job.getenv("SLURM_JOB_ID") != "" {
		// A step that has lost a node keeps its processors until Slurm notices.
		s.setenv("SLURM_OVERLAP", "1")
	}

	switch {
	case l.Kind == OpenMPI:
		s.openMPIRanks(l.Major)
	case l.Kind == MPICH || library.Kind == MPICH:
		s.mpichRanks()
	case library.Kind == OpenMPI:
		s.openMPIRanks(cmp.Or(library.Major, 5))
	}
	switch l.Kind {
	case OpenMPI:
		s.openMPI()
	case MPICH:
		s.hydra()
	case Slurm:
		s.srun(library)
	case Other:
		return fillIn(job.LauncherArgs, job.Ranks, where), s.env
	}
	return slices.Concat(s.args, job.LauncherArgs, []string{"-n", strconv.Itoa(job.Ranks)}), s.env
}

// tolerant reports whether the launcher is to let the job go on after a death.
func (s *settings) tolerant() bool { return s.job.OnDeath != Restart && s.launcher.Survives() }

func (s *settings) crowded() bool { return s.local && s.job.Ranks > s.machine.cpus }

func (s *settings) sharedMemory() bool {
	return s.job.Transport == SharedMemory || s.job.Transport == Auto && s.local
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
	switch {
	case s.job.setsMCA(name):
	case s.launcher.Kind == OpenMPI:
		s.args = append(s.args, option, name, value)
	default:
		s.setenv("OMPI_MCA_"+name, value)
	}
}

// mpichRanks sets what MPICH and its descendants need, under any launcher.
func (s *settings) mpichRanks() {
	switch {
	case s.sharedMemory():
		s.setenv("UCX_TLS", "self,sm")
	case s.job.Transport == TCP:
		// This moves gets and puts. Messages within a node stay in shared memory.
		s.setenv("UCX_TLS", "self,tcp")
		s.setenv("FI_PROVIDER", "tcp")
		if s.local {
			s.setenv("UCX_NET_DEVICES", "lo")
		}
	}
	if s.local {
		s.setenv("FI_TCP_IFACE", "lo")
	}
}

func (s *settings) hydra() {
	// Hydra would kill the slower ranks when one exits without MPI_Finalize.
	s.option("-disable-auto-cleanup")
	if s.placement != nil {
		s.option("-machinefile", s.hostfile)
	}
	if s.launcher.MPI.Family != quirk.Intel {
		return
	}
	if s.local {
		s.setenv("I_MPI_HYDRA_IFACE", "lo")
	}
	if s.placement != nil {
		s.setenv("I_MPI_JOB_RESPECT_PROCESS_PLACEMENT", "0")
	}
}

func (s *settings) srun(library Library) {
	// Without the right one of these, each rank starts as a job of its own.
	if !s.job.hasOption("mpi") && !s.job.setsEnv("SLURM_MPI_TYPE") && !library.fromCray() {
		switch library.Kind {
		case OpenMPI:
			s.args = append(s.args, "--mpi=pmix")
		case MPICH:
			s.args = append(s.args, "--mpi=pmi2")
		}
	}
	// The script that runs a rank is in the environment.
	s.setenv("SLURM_EXPORT_ENV", "ALL")
	if s.placement != nil {
		s.env = append(s.env, "SLURM_HOSTFILE="+s.hostfile)
		s.args = append(s.args, "--distribution=arbitrary")
	}
}

// openMPIRanks sets what Open MPI needs, under any launcher.
func (s *settings) openMPIRanks(major int) {
	shm, tcp := s.sharedMemory(), s.job.Transport == TCP
	shmBTL := "sm"
	if major < 5 {
		shmBTL = "vader"
	} else {
		s.mca("async_mpi_finalize", "1")
		if !shm && (quirk.MPI{Family: quirk.OpenMPI, Version: quirk.Version{major}}).Needs(quirk.TCPFragments) {
			s.mca("btl_tcp_max_send_size", "262400") // a range and a header
		}
	}
	if (shm || tcp) && !s.job.setsMCA("mtl") {
		s.mca("pml", "ob1") // the others spend 0.2 s looking for their fabrics
	}
	if shm {
		s.mca("btl", "self,"+shmBTL)
	} else if tcp {
		s.mca("btl", "self,tcp")
	}
	// On 4.1 only pt2pt makes windows over TCP, and Debian switches it off.
	switch {
	case shm || tcp && major >= 5:
		s.mca("osc", "^ucx")
	case tcp:
		s.pt2pt("pt2pt")
	case major < 5 && !s.machine.rdma:
		s.pt2pt("sm,pt2pt")
	}
	if s.crowded() {
		s.mca("mpi_yield_when_idle", "1")
	}
	if s.local && !s.job.setsMCA("btl_tcp_if_exclude") {
		s.mca("btl_tcp_if_include", "lo")
	}
	if s.scratch != "" {
		for _, component := range []string{"osc_sm", "osc_rdma", "btl_" + shmBTL} {
			s.mca(component+"_backing_directory", s.scratch)
		}
	}
}

// pt2pt selects osc components among which is that one. It refuses
// MPI_THREAD_MULTIPLE, which mpi4py asks for unless told otherwise.
func (s *settings) pt2pt(components string) {
	s.mca("osc", components)
	if !s.job.setsMCA("osc") {
		s.setenv("MPI4PY_RC_THREAD_LEVEL", "serialized")
	}
}

func (s *settings) openMPI() {
	if s.machine.root {
		s.option("--allow-run-as-root")
	}
	if s.launcher.Major >= 5 {
		s.openMPI5()
	} else {
		s.openMPI4()
	}
	if s.tolerant() && s.launcher.MPI.Needs(quirk.UCXCMA) {
		s.setenv("UCX_TLS", "^cma")
	}
	if s.placement != nil {
		s.option("--hostfile", s.hostfile)
	}
	// By default one or two ranks get one core each, the same cores in every
	// job, and share them with their own background threads.
	if (s.crowded() || s.local && s.job.Ranks <= 2) && !s.choosesMapping() {
		s.option("--bind-to", "none")
	}
	// Ranks on other nodes see only the variables that are named.
	named := map[string]bool{}
	for _, pair := range s.env {
		name, _, _ := strings.Cut(pair, "=")
		if !named[name] && !s.job.hasOperand(name, "x") {
			s.args, named[name] = append(s.args, "-x", name), true
		}
	}
}

func (s *settings) choosesMapping() bool {
	return s.job.hasOption("map-by", "cpu-set", "cpu-list", "cpus-per-rank", "cpus-per-proc") ||
		s.job.setsMCA("hwloc_base_binding_policy") || s.job.setsMCA("hwloc_default_binding_policy")
}

// oversubscribe is false where the ranks fit the hosts' slots: with it, Open MPI 5
// puts all of them on the first host.
func (s *settings) oversubscribe() bool {
	return (s.local || s.placement == nil && s.job.Ranks > s.slots) &&
		!s.job.hasOption("oversubscribe", "nooversubscribe") && !s.job.setsMCA("rmaps_base_no_oversubscribe")
}

func (s *settings) openMPI4() {
	if s.tolerant() && !s.job.setsMCA("orte_enable_recovery") {
		s.option("--enable-recovery")
	}
	s.mca("orte_allowed_exit_without_sync", "1")
	s.mca("odls_base_sigkill_timeout", "0")
	if s.oversubscribe() {
		s.mca("rmaps_base_oversubscribe", "1")
	}
	if s.local && !s.job.setsMCA("oob_tcp_if_exclude") {
		s.mca("oob_tcp_if_include", "lo")
	}
	if s.scratch != "" {
		// Jobs that start together also race for the default session directory.
		s.mca("orte_tmpdir_base", s.scratch)
	}
}

func (s *settings) openMPI5() {
	if s.tolerant() {
		if !s.job.setsMCA("mpi_ft_enable") {
			s.option("--with-ft", "ulfm")
		}
		if s.launcher.MPI.Needs(quirk.Han) {
			s.mca("coll", "^han,hcoll,portals4") // ULFM itself leaves out the last two
		}
	} else {
		// Under ULFM such an exit counts as a death, so nobody waits for that rank.
		s.prteMCA("prte_allowed_exit_without_sync", "1")
	}
	// Otherwise unfinished lines are held back, and may come out on the wrong stream.
	if !s.job.hasOption("output", "output-filename", "tag-output", "timestamp-output", "merge-stderr-to-stdout", "xml") {
		s.option("--output", ":raw")
	}
	if s.oversubscribe() {
		s.prteMCA("rmaps_default_mapping_policy", ":oversubscribe")
	}
	// PRRTE refuses to start with this and either of those.
	if s.sessions != "" && !s.job.setsMCA("prte_local_tmpdir_base") && !s.job.setsMCA("prte_remote_tmpdir_base") {
		s.prteMCA("prte_tmpdir_base", s.sessions)
	}
}
