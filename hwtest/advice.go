package hwtest

import (
	"slices"
	"strings"

	"github.com/rmastore/rmastore/internal/base/adapter"
	"github.com/rmastore/rmastore/internal/base/quirk"
	"github.com/rmastore/rmastore/rma"
)

// This file holds all advice that names a setting of MPI. What helps one MPI
// breaks another, so each piece is given only where it applies, and a test in
// advice_test.go follows it.

// A setup is what advice depends on. All of it is known before MPI starts.
type setup struct {
	mpi      quirk.MPI
	launcher launcher
	fabrics  []adapter.Kind // of this node's usable adapters
	options  []rma.Option
	getenv   func(string) string
}

// An advice is a finding's Fix and Try.
type advice struct {
	fix string
	try []string
}

func (f Finding) advised(a advice) Finding {
	f.Fix, f.Try = a.fix, a.try
	return f
}

func mpirunArg(words string) []string { return []string{"--mpirun-arg", words} }

const (
	// Without these, osc ucx accepts only some makes of adapter.
	ucxOnAnyDevice = "--mca opal_common_ucx_tls any --mca opal_common_ucx_devices any"
	getsOverUCX    = "--mca osc ucx " + ucxOnAnyDevice
	withoutCMA     = "-x UCX_TLS=^cma"
)

var withoutULFM = []string{"--on-death", "restart"}

func (u setup) openMPI() bool { return u.mpi.Family == quirk.OpenMPI }

func (u setup) openMPI4() bool { return u.openMPI() && u.mpi.Version.Before(quirk.Version{5}) }

// mca returns an Open MPI parameter that the launcher or the user has set.
func (u setup) mca(name string) string {
	if !u.openMPI() {
		return ""
	}
	return u.getenv("OMPI_MCA_" + name)
}

// selects reports whether a framework is told to use a component.
func (u setup) selects(framework, component string) bool {
	list := u.mca(framework)
	return !strings.HasPrefix(list, "^") && slices.Contains(strings.Split(list, ","), component)
}

func (u setup) ulfm() bool { return u.launcher.tolerant && u.mpi.Has(quirk.ULFMTransports) }

func (u setup) ucxFabric() bool { return slices.ContainsFunc(u.fabrics, adapter.Kind.ServedByUCX) }

func fixed(fix string) func(setup) advice { return func(setup) advice { return advice{fix: fix} } }

func (u setup) adviseLaunch() advice {
	if u.launcher.name == srun {
		switch u.mpi.Family {
		case quirk.OpenMPI:
			return advice{"With " + u.mpi.String() + ", srun needs --mpi=pmix.", mpirunArg("--mpi=pmix")}
		case quirk.MPICH, quirk.MVAPICH:
			return advice{"With " + u.mpi.String() + ", srun needs --mpi=pmi2.", mpirunArg("--mpi=pmi2")}
		case quirk.Intel:
			return advice{fix: "Under srun, Intel MPI needs I_MPI_PMI_LIBRARY as your centre documents it. " +
				"Its own launcher does not: call rmastore doctor, or run, in the allocation without srun."}
		}
		return advice{fix: "Give srun the --mpi that your centre documents; srun --mpi=list shows the choices."}
	}
	return advice{fix: "Use the launcher of " + u.mpi.String() + "; rmastore doctor finds it when started without one. " +
		"On several nodes, check firewalls and that MPI uses a network that they share."}
}

func (u setup) adviseWindow() advice {
	switch {
	case u.selects("osc", "ucx") && (u.mca("opal_common_ucx_tls") == "" || u.mca("opal_common_ucx_devices") == ""):
		return advice{"osc ucx makes no window unless it finds an adapter that it knows. Leave it out, or add " + ucxOnAnyDevice + ".",
			mpirunArg(ucxOnAnyDevice)}
	case u.openMPI4() && slices.Contains(u.options, rma.AnyGoroutine) && !u.ucxFabric():
		return advice{"Over TCP, " + u.mpi.String() + " makes no window at MPI_THREAD_MULTIPLE. Do without rma.AnyGoroutine, or use Open MPI 5.",
			[]string{"--any-goroutine=false"}}
	case u.openMPI() && u.ucxFabric() && !u.selects("osc", "ucx"):
		return advice{"Make windows on the adapter, with " + getsOverUCX + ". It also needs enough locked memory.", mpirunArg(getsOverUCX)}
	case u.openMPI4() && !u.selects("osc", "pt2pt"):
		return advice{"Over TCP, " + u.mpi.String() + " makes windows only with --mca osc pt2pt.", mpirunArg("--mca osc pt2pt")}
	case len(u.fabrics) > 0:
		return advice{fix: "The adapter needs enough locked memory: see locked_memory."}
	}
	return advice{fix: "See MPI's own messages, and take back any choice of a one-sided component or transport."}
}

func (u setup) adviseTransfer() advice {
	if skipped := u.getenv(quirk.SkipVariable); skipped != "" {
		return advice{fix: "Unset " + quirk.SkipVariable + ", which switches off " + skipped + "."}
	}
	return advice{"Look at the ports' error counters. To see whether the transport is to blame, take back any choice of one and use TCP.",
		[]string{"--transport", "tcp"}}
}

// adviseAdapter is for a job that has an adapter, and does not read through it.
func (u setup) adviseAdapter() advice {
	switch {
	case u.openMPI() && u.ucxFabric() && !u.selects("osc", "ucx"):
		return advice{"Send gets through the adapter with " + getsOverUCX + ".", mpirunArg(getsOverUCX)}
	case u.ulfm() && !u.ucxFabric():
		return advice{"ULFM keeps MPI off this fabric. Survive by restart, which needs no ULFM: rmastore run --restarts N.", withoutULFM}
	}
	return advice{fix: "Use the MPI that your centre built for this fabric, with its settings."}
}

func (u setup) adviseEmulation() advice {
	a := advice{"Start MPI with rma.BackgroundProgress (in C, RMASTORE_BACKGROUND_PROGRESS), so that a computing holder does not stall a load.",
		[]string{"--background-progress"}}
	if slices.Contains(u.options, rma.BackgroundProgress) {
		a = advice{fix: "The progress thread cannot serve gets with these settings. Have ranks that compute for long call rma.Progress (in C, rmastore_progress)."}
	}
	if u.openMPI() && u.ucxFabric() && !u.selects("osc", "ucx") {
		a.fix += " Or let the adapter serve them: " + getsOverUCX + "."
	}
	return a
}

const byRestart = "rmastore run --restarts N survives a death by starting the job again, on any MPI."

// adviseInPlace is for a job that cannot go on after a death, or is not told of one.
func (u setup) adviseInPlace() advice {
	switch {
	case u.mpi.Has(quirk.ULFMTransports) && !u.ulfm():
		return advice{fix: byRestart + " To go on in place, launch with mpirun --with-ft ulfm, as rmastore run does without --restarts."}
	case u.openMPI4() && u.launcher.tolerant:
		return advice{fix: byRestart + " To go on in place, name the dead ranks to Recover, or use Open MPI 5."}
	case u.openMPI4():
		return advice{fix: byRestart + " To go on in place, launch with mpirun --enable-recovery and name the dead ranks to Recover, or use Open MPI 5."}
	}
	return advice{fix: byRestart + " Going on in place needs Open MPI."}
}

func (u setup) adviseDeath() advice {
	return advice{"See the finding settings, and launch as rmastore run does. Or do not go on in place: " + byRestart, withoutULFM}
}

// mayUseCMA reports whether UCX_TLS lets UCX read another process's memory.
func (u setup) mayUseCMA() bool {
	list, excludes := strings.CutPrefix(u.getenv("UCX_TLS"), "^")
	named := slices.ContainsFunc(strings.Split(list, ","), func(name string) bool {
		return slices.Contains([]string{"cma", "sm", "shm", "all"}, name)
	})
	return list == "" || named != excludes
}

// judgeSettings finds those that work until a rank dies, or worse.
func (u setup) judgeSettings() Finding {
	switch {
	case u.ulfm() && (u.selects("pml", "ucx") || u.selects("pml", "cm")):
		return critical(fail(nameSettings, "--mca pml "+u.mca("pml")+" crashes or hangs under ULFM", "")).advised(advice{
			"Leave it out, or survive by restart, which needs no ULFM: rmastore run --restarts N.", withoutULFM})
	case u.launcher.tolerant && u.mpi.Has(quirk.UCXCMA) && u.selects("osc", "ucx") && u.mayUseCMA():
		return fail(nameSettings, "UCX may use cma, which aborts a reader when a holder on its node dies", "").advised(advice{
			"Leave cma out of UCX_TLS, as rmastore run does unless you set that: " + withoutCMA + ".", mpirunArg(withoutCMA)})
	case u.getenv(quirk.SkipVariable) != "":
		return fail(nameSettings, "workarounds are switched off", "").advised(u.adviseTransfer())
	}
	return pass(nameSettings, "none in the ranks' environment is known to do harm")
}

// judgeULFMCost says which of a node's fabrics ULFM keeps MPI from using fully.
func (u setup) judgeULFMCost(fabrics []adapter.Kind) Finding {
	if !u.mpi.Has(quirk.ULFMTransports) {
		return pass(nameULFMCost, "none: ULFM is not used with "+u.mpi.String())
	}
	if len(fabrics) == 0 {
		return pass(nameULFMCost, "none without an adapter; ULFM rules out pml ucx, and the native transports of Omni-Path and Slingshot")
	}
	var losses []string
	for _, fabric := range fabrics {
		if fabric.ServedByUCX() {
			losses = append(losses, "messages cannot use pml ucx on "+string(fabric)+", though gets can use osc ucx")
		} else {
			losses = append(losses, "MPI has no native "+string(fabric)+" transport")
		}
	}
	detail := "under ULFM, " + strings.Join(losses, "; ")
	if !u.ulfm() {
		return pass(nameULFMCost, "none, since ULFM is off; "+detail)
	}
	return fail(nameULFMCost, detail, "").advised(advice{
		"If the program's own messages need the fabric's speed, survive by restart, which leaves ULFM off: rmastore run --restarts N.", withoutULFM})
}
