package pythontest

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/heattest"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func TestStore(t *testing.T) { pass(t, 4, nil, "store.py") }

func TestRegions(t *testing.T) { pass(t, 3, nil, "regions.py") }

func TestRunRecoversInPlace(t *testing.T) {
	mpitest.NeedULFM(t)
	pass(t, 5, []int{0, 2}, "deaths.py", "test_run_recovers_in_place")
}

var heat = filepath.Join(checkout, "examples/heat/heat.py")

func TestHeat(t *testing.T) {
	plain := filepath.Join(checkout, "examples/heat/plain.py")
	heattest.Lines(t, plain, heat)
	heattest.Check(t, python(t, heat)...)
}

func TestHeatNodeLoss(t *testing.T) {
	if os.Getenv("RMASTORE_TEST_MPI") != "" || os.Getenv("RMASTORE_TEST_ULFM") != "" {
		t.Skip("Debian's two MPIs stand for their families")
	}
	command := python(t, heat)
	if mpitest.Launcher(t).Kind == launch.MPICH { // for which no tier runs TestHeat
		heattest.Undisturbed(t, command...)
	}
	heattest.LoseHost(t, command...)
}

func TestNamedDeath(t *testing.T) {
	mpitest.NeedSurvival(t)
	pass(t, 4, []int{1}, "deaths.py", "test_named_death")
}

func TestWaitingRanksAreFreed(t *testing.T) {
	mpitest.NeedULFM(t)
	pass(t, 5, []int{1}, "deaths.py", "test_waiting_ranks_are_freed")
}

func TestUncaughtExceptionEndsTheJob(t *testing.T) {
	result, output := launchTests(t, 2, "deaths.py", "uncaught")
	if result.Success() || !strings.Contains(output, "KeyError: 'of rank 1 alone'") {
		t.Errorf("%v\n%s", result, output)
	}
}

// TestHeatNodeLoss shows that the advice works.
func TestTheThreadLevelIsBlamed(t *testing.T) {
	if l := mpitest.Launcher(t); l.Kind != launch.OpenMPI || l.Major != 4 {
		t.Skip("only Open MPI 4 refuses the level")
	}
	t.Setenv("RMASTORE_TRANSPORT", "tcp")
	t.Setenv("MPI4PY_RC_THREAD_LEVEL", "multiple")
	if result, output := launchTests(t, 2, "deaths.py", "uncaught"); !strings.Contains(output, "set MPI4PY_RC_THREAD_LEVEL=serialized") {
		t.Errorf("%v\n%s", result, output)
	}
}

func TestAnotherMPIIsRefused(t *testing.T) {
	if os.Getenv("RMASTORE_TEST_MPI") != "" || mpitest.Launcher(t).ULFM {
		t.Skip("needs both of Debian's MPIs")
	}
	other := "/usr/bin/mpicc.mpich"
	if mpitest.Launcher(t).Kind == launch.MPICH {
		other = "/usr/bin/mpicc.openmpi"
	}
	if _, err := os.Stat(other); err != nil {
		mpitest.Unavailable(t, err.Error())
	}
	command := append(interpreter(t, "MPICC="+other, "TAGS="), "-c", "import mpi4py; mpi4py.rc.initialize = False; import rmastore")
	output, err := exec.CommandContext(t.Context(), command[0], command[1:]...).CombinedOutput()
	named := regexp.MustCompile(`ImportError: .* different MPIs: mpi4py has (/\S+), and .* has (/\S+);`).FindStringSubmatch(string(output))
	if err == nil || named == nil || strings.Contains(named[1], "mpich") != strings.Contains(other, "mpich") || named[1] == named[2] {
		t.Errorf("%v\n%s", err, output)
	}
}
