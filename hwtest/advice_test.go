package hwtest

import (
	"os/exec"
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/base/adapter"
	"github.com/rmastore/rmastore/internal/base/quirk"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

const (
	ompi4 = "Open MPI v4.1.4, package: Debian OpenMPI"
	ompi5 = "Open MPI v5.0.7, package: Debian OpenMPI"
	mpich = "MPICH Version:\t4.3.2"

	underULFM = "OMPI_COMM_WORLD_RANK=0 PRTE_LAUNCHED=1 OMPI_MCA_mpi_ft_enable=1"
)

// setupOf takes the environment as NAME=VALUE pairs with spaces between them.
func setupOf(banner, env string, fabrics ...adapter.Kind) setup {
	getenv := func(name string) string { return field(strings.ReplaceAll(env, " ", "\n"), name+"=") }
	return setup{mpi: quirk.Identify(banner), launcher: readLauncher(getenv), fabrics: fabrics, getenv: getenv}
}

func TestAdviceSuitsTheMPIAndTheAdapter(t *testing.T) {
	for _, banner := range []string{ompi4, ompi5, mpich} {
		for _, env := range []string{"", underULFM, "SLURM_STEP_NUM_TASKS=2"} {
			for _, fabrics := range [][]adapter.Kind{nil, {adapter.InfiniBand}, {adapter.OmniPath}, {adapter.Slingshot}} {
				u := setupOf(banner, env, fabrics...)
				all := []advice{u.adviseAdapter(), u.adviseEmulation(), u.adviseInPlace()}
				for _, c := range checks {
					all = append(all, c.advise(u))
				}
				for _, a := range all {
					for words, suits := range map[string]bool{
						"pml": false, "--mca": banner != mpich, "osc ucx": u.ucxFabric(), "pt2pt": banner == ompi4,
						"--with-ft": banner == ompi5, "--enable-recovery": banner == ompi4, "pmix": banner != mpich,
					} {
						if text := a.fix + strings.Join(a.try, " "); a.fix == "" || !suits && strings.Contains(text, words) {
							t.Errorf("%v with %v and %q is told: %s", u.mpi, fabrics, env, text)
						}
					}
				}
			}
		}
	}
}

func TestWhatULFMCosts(t *testing.T) {
	for _, c := range []struct {
		u      setup
		status Status
		words  string
	}{
		{setupOf(ompi5, underULFM), Pass, "none without an adapter"},
		{setupOf(ompi5, underULFM, adapter.InfiniBand), Fail, "cannot use pml ucx on InfiniBand"},
		{setupOf(ompi5, underULFM, adapter.OmniPath), Fail, "no native Omni-Path"},
		{setupOf(ompi5, underULFM, adapter.Slingshot), Fail, "no native Slingshot"},
		{setupOf(ompi5, "OMPI_COMM_WORLD_RANK=0", adapter.Slingshot), Pass, "ULFM is off; under ULFM, MPI has no native"},
		{setupOf(mpich, "", adapter.Slingshot), Pass, "not used with MPICH"},
	} {
		expectFinding(t, c.u.judgeULFMCost(c.u.fabrics), c.status, c.words)
	}
	u := setupOf(ompi5, underULFM, adapter.Slingshot)
	expectFinding(t, meter{GotBytes: 8, TCPBytes: 8}.judgeTransport(u, true), Fail, "Slingshot", "--restarts")
}

func TestHarmfulSettings(t *testing.T) {
	const ucx = underULFM + " OMPI_MCA_osc=ucx"
	for env, words := range map[string]string{
		underULFM + " OMPI_MCA_pml=ucx":           "pml ucx",
		underULFM + " OMPI_MCA_pml=^cm,ucx":       "",
		"OMPI_COMM_WORLD_RANK=0 OMPI_MCA_pml=ucx": "",
		"OMPI_COMM_WORLD_RANK=0 OMPI_MCA_osc=ucx": "",
		ucx:                             "cma",
		ucx + " UCX_TLS=self,sm":        "cma",
		ucx + " UCX_TLS=^tcp":           "cma",
		ucx + " UCX_TLS=^cma":           "",
		ucx + " UCX_TLS=rc_verbs,posix": "",
		"RMASTORE_SKIP_WORKAROUNDS=han": "Unset",
	} {
		expectFinding(t, setupOf(ompi5, env).judgeSettings(), map[bool]Status{true: Pass, false: Fail}[words == ""], words)
	}
}

// The tests below get a real MPI to fail, and then do as they are told.

// onLoopback keeps UCX from looking for other interfaces.
var onLoopback = []string{"UCX_NET_DEVICES=lo"}

func needOpenMPI(t *testing.T) launch.Launcher {
	t.Helper()
	l := mpitest.Launcher(t)
	if l.Kind != launch.OpenMPI {
		t.Skip("the advice is for Open MPI")
	}
	return l
}

// needUCX skips the test if Open MPI has no osc ucx, or cannot load it.
func needUCX(t *testing.T) launch.Launcher {
	t.Helper()
	l := needOpenMPI(t)
	info := finish(t, exec.CommandContext, []string{"OMPI_MCA_osc=^none"}, "ompi_info")
	if !strings.Contains(info.stdout, "MCA osc: ucx") {
		t.Skip("this Open MPI has no osc ucx")
	}
	return l
}

// follow runs doctor with args, which must fail a finding, and then with its advice too.
func follow(t *testing.T, env []string, name, words string, args ...string) Report {
	t.Helper()
	args = append([]string{"-n", "2", "--require", name}, args...)
	f := expect(t, doctor(t, 1, env, args...), name, Fail, words)
	if f.Try == nil {
		t.Fatal("there is nothing to try")
	}
	r := doctor(t, 0, env, append(args, f.Try...)...)
	expectSound(t, r)
	return r
}

func TestAdviceForUCXWithoutAnAdapter(t *testing.T) {
	if l := needUCX(t); l.Major < 5 || len(adapter.Kinds("/")) > 0 {
		t.Skip("osc ucx makes a window here as it is")
	}
	follow(t, onLoopback, nameWindow, "opal_common_ucx_tls", "--no-kill", "--mpirun-arg", "--mca osc ucx")
}

func TestAdviceForAnyGoroutineOverTCP(t *testing.T) {
	if needOpenMPI(t).Major >= 5 {
		t.Skip("only Open MPI 4 refuses")
	}
	follow(t, nil, nameWindow, "MPI_THREAD_MULTIPLE", "--no-kill", "--transport", "tcp", "--any-goroutine")
}

func TestAdviceForTheUsersOwnMpirunOverTCP(t *testing.T) {
	l := needOpenMPI(t)
	if l.Major >= 5 {
		t.Skip("only Open MPI 4 needs osc pt2pt")
	}
	mpirun := func(status int, more string) Report {
		args := strings.Fields("--allow-run-as-root --oversubscribe --mca oob_tcp_if_include lo --mca btl_tcp_if_include lo --mca btl self,tcp -n 2 " + more)
		env := []string{"OMPI_MCA_osc=^ucx,pt2pt", "OMPI_MCA_mpi_yield_when_idle=1"} // as Debian has it
		return parseReport(t, status, finish(t, exec.CommandContext, env, l.Path, append(args, mpitest.Build(t, "./cmd/rmastore"), "doctor", "--json")...))
	}
	f := expect(t, mpirun(1, ""), nameWindow, Fail, "pt2pt")
	expectSound(t, mpirun(0, f.Try[1]))
}

func TestAdviceAgainstPMLUCXUnderULFM(t *testing.T) {
	if !needUCX(t).ULFM {
		t.Skip("there is no ULFM")
	}
	env := slices.Concat(onLoopback, []string{"OMPI_MCA_pml=ucx"})
	r := follow(t, env, nameSettings, "pml ucx", "--no-kill", "--mpirun-arg", getsOverUCX)
	expect(t, r, nameULFM, Fail, "--with-ft")
}

func TestAdviceAgainstCMA(t *testing.T) {
	if !needUCX(t).Survives() {
		t.Skip("the job would end anyway")
	}
	r := follow(t, append(onLoopback, "UCX_TLS=self,sm,tcp"), nameSettings, "cma", "--mpirun-arg", getsOverUCX)
	expect(t, r, nameSurvival, Pass)
}

// A library that no longer flushes each rank by itself meets the real fault.
func TestIntegrityCatchesUCXFlushingEarly(t *testing.T) {
	if needUCX(t).Major >= 5 {
		t.Skip("the fault is Open MPI 4's")
	}
	args := []string{"-n", "3", "--no-kill", "--mpirun-arg", getsOverUCX}
	unsound := slices.Concat(onLoopback, []string{quirk.SkipVariable + "=" + string(quirk.FlushAll)})
	// Whether it strikes in a batch, where it would count as late too, is a race.
	if f := expect(t, doctor(t, 1, unsound, args...), nameIntegrity, Fail, "Unset"); f.Figures["wrong_transfers"] == 0 {
		t.Errorf("figures: %v", f.Figures)
	}
	expectSound(t, doctor(t, 0, onLoopback, args...))
}

func TestAnotherMPIsLauncherIsAnError(t *testing.T) {
	other := []string{"mpirun.mpich"}
	if mpitest.Launcher(t).Kind != launch.OpenMPI {
		other = strings.Fields("mpirun.openmpi --allow-run-as-root --oversubscribe --mca oob_tcp_if_include lo")
	}
	path, err := exec.LookPath(other[0])
	if err != nil {
		t.Skip("there is no second MPI on PATH")
	}
	linked := libraryName(rma.LibraryVersion())
	// Two singletons, of which only one may report; and one rank, for which MPI would work.
	for _, ranks := range []string{"2", "1"} {
		args := slices.Concat(other[1:], []string{"-n", ranks, mpitest.Build(t, "./cmd/rmastore"), "doctor", "--json"})
		r := parseReport(t, 1, finish(t, exec.CommandContext, nil, path, args...))
		expect(t, r, nameLauncher, Fail, "they link "+linked)
	}
	expect(t, doctor(t, 1, []string{"RMASTORE_MPIRUN=" + path}), nameLauncher, Fail, path, "libmpi")
}

func TestAdviceUnderSlurm(t *testing.T) {
	mpitest.Launcher(t)
	cluster, binary := mpitest.Slurm(t, 2, 1), mpitest.Build(t, "./cmd/rmastore")
	srun := func(plugin string) outcome {
		return finish(t, cluster.Command, []string{"OMPI_MCA_osc=^ucx"}, "srun", "-N2", "-n2", plugin, binary, "doctor", "--json", "--timeout", "1m")
	}
	// MPICH's ranks come up alone. Open MPI's end inside MPI_Init, before there is a report.
	try := setupOf(rma.LibraryVersion(), "SLURM_STEP_NUM_TASKS=2").adviseLaunch().try
	if got := srun("--mpi=none"); got.status == 0 {
		t.Errorf("ranks that cannot find each other passed: %+v", got)
	} else if got.stdout != "" {
		try = expect(t, parseReport(t, 1, got), nameMPI, Fail, "alone").Try
	}
	if try == nil { // Intel MPI is told to do without srun
		expectSound(t, parseReport(t, 0, finish(t, cluster.Command, nil, "salloc", "-N2", "-n2", binary, "doctor", "-n", "2", "--json", "--no-kill")))
		return
	}
	r := parseReport(t, 0, srun(try[1]))
	expectSound(t, r)
	if expect(t, r, nameLauncher, Pass, "srun"); r.Nodes != 2 {
		t.Errorf("%d nodes", r.Nodes)
	}
}
