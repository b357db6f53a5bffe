package trace

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/base/quirk"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/tracereport"
)

// A counted transfer is a line of testdata/agree/counter.c.
type counted struct {
	name                                    string
	target, bytes, shared                   int64
	called, returned, completing, completed time.Duration
}

// A counter is that library, preloaded into the ranks of one job.
type counter struct{ library, dir string }

func (c counter) around(program ...string) []string {
	return append([]string{"env", "LD_PRELOAD=" + c.library, "COUNTER_DIR=" + c.dir}, program...)
}

func (c counter) read(pid int) (spawned bool, rank int, transfers []counted) {
	lines := strings.Split(strings.TrimSpace(string(must(os.ReadFile(filepath.Join(c.dir, strconv.Itoa(pid)))))), "\n")
	must(fmt.Sscan(lines[0], &spawned, &rank))
	for _, line := range lines[1:] {
		var x counted
		must(fmt.Sscan(line, &x.name, &x.target, &x.bytes, &x.shared, &x.called, &x.returned, &x.completing, &x.completed))
		transfers = append(transfers, x)
	}
	return spawned, rank, transfers
}

// agree compares a trace with the counter, transfer by transfer. A span must start
// inside its call and end inside the one that completed it, so no time has a tolerance.
func (c counter) agree(t *testing.T, r *tracereport.Record) {
	t.Helper()
	if files := must(os.ReadDir(c.dir)); len(files) != len(r.Processes) || len(files) == 0 {
		t.Fatalf("the counter ran in %d processes, and the trace has %+v", len(files), r.Processes)
	}
	var (
		spans      []tracereport.Span
		truths     []counted
		want, have = map[tracereport.Flow]bool{}, map[tracereport.Flow]bool{}
		dropped    tracereport.Dropped
	)
	for i, p := range r.Processes {
		spawned, rank, transfers := c.read(p.PID)
		if p.Rank != rank || (p.World != "") != spawned {
			t.Errorf("%+v is rank %d, spawned %v", p, rank, spawned)
		}
		own := slices.DeleteFunc(slices.Clone(r.Spans), func(s tracereport.Span) bool {
			return int(s.Process) != i || r.Names[s.Name].Layer != tracereport.MPI
		})
		slices.SortStableFunc(own, func(a, b tracereport.Span) int { return cmp.Compare(a.Start, b.Start) })
		if len(own) != len(transfers) {
			t.Fatalf("rank %d made %d transfers, and the trace has %d; notes %v", rank, len(transfers), len(own), r.Notes)
		}
		spans, truths = append(spans, own...), append(truths, transfers...)

		flows := map[[2]int]tracereport.Flow{}
		for _, x := range transfers {
			key := [2]int{slices.IndexFunc(r.Names, func(n tracereport.Name) bool { return n.Text == x.name }), int(x.target)}
			flows[key] = tracereport.Flow{
				Process: i, Name: key[0], Target: key[1], Calls: flows[key].Calls + 1, Bytes: flows[key].Bytes + uint64(x.bytes),
			}
			if x.target == tracereport.UnknownTarget {
				dropped.Targets++
			}
		}
		for _, f := range flows {
			want[f] = true
		}
	}
	for _, f := range r.Flows {
		if r.Names[f.Name].Layer == tracereport.MPI {
			have[f] = true
		}
	}
	if !maps.Equal(have, want) || r.Dropped != dropped {
		t.Errorf("the totals differ from the counter's; dropped %+v, want %+v", r.Dropped, dropped)
	}

	// The trace counts from a moment that the calls themselves pin down.
	earliest, latest := time.Duration(0), time.Duration(math.MaxInt64)
	for i, s := range spans {
		earliest, latest = max(earliest, truths[i].called-s.Start), min(latest, truths[i].returned-s.Start)
	}
	if earliest > latest || len(spans) == 0 {
		t.Fatalf("no origin puts all %d spans inside their calls", len(spans))
	}
	wrong := 0
	for i, s := range spans {
		x, end := truths[i], s.Start+s.Duration
		within := func(from, to time.Duration) bool { return s.Duration >= 0 && end+latest >= from && end+earliest <= to }
		timed := within(x.completing, x.completed) || x.shared != 0 && within(x.called, x.returned)
		if r.Names[s.Name].Text != x.name || int64(s.Target) != x.target || s.Bytes != x.bytes || !timed {
			if wrong++; wrong <= 10 {
				t.Errorf("%s %+v, but the counter has target %d and %d bytes, completed after %v to %v",
					r.Names[s.Name].Text, s, x.target, x.bytes, x.completing-x.returned, x.completed-x.called)
			}
		}
	}
	t.Logf("%d of %d transfers agree", len(spans)-wrong, len(spans))
}

// scenes builds the other languages' parts of the program. Fortran's are left out
// where the compiler cannot read this MPI's modules.
func scenes(t *testing.T) (libraries []string) {
	dir := t.TempDir()
	build := func(name string, args ...string) (built bool) {
		t.Run("build "+name, func(t *testing.T) {
			path := filepath.Join(dir, name+".so")
			must(0, os.Rename(mpitest.Compile(t, append([]string{"-shared", "-fPIC"}, args...)...), path))
			libraries, built = append(libraries, path), true
		})
		return built
	}
	const fortran = "testdata/agree/scene.F90"
	if _, err := exec.LookPath("g++"); err == nil {
		build("c++", "testdata/agree/scene.cc", "-lstdc++")
	} else {
		t.Log("C++ is left out:", err)
	}
	build("mpi_f08", "-DF08", fortran)
	if !build("mpi", fortran) {
		// Under another name it goes to mpicc, which every MPI has.
		source := filepath.Join(dir, "scene.F95")
		must(0, os.WriteFile(source, must(os.ReadFile(fortran)), 0o600))
		build("mpif.h", "-DHEADER", "-fallow-argument-mismatch", source, "-lmpifort", "-lgfortran")
	}
	return libraries
}

func TestAgreesWithAPMPICounter(t *testing.T) {
	needProbes(t)
	library := mpitest.Compile(t, "-shared", "-fPIC", "testdata/agree/counter.c", "-ldl")
	program := mpitest.Compile(t, "-pthread", "testdata/agree/main.c", "-ldl")
	launcher := mpitest.Launcher(t)

	t.Run("C, C++ and Fortran", func(t *testing.T) {
		c := counter{library, t.TempDir()}
		r, s := record(t, mpiJob(t, 3, c.around(append([]string{program}, scenes(t)...)...)...), Config{})
		c.agree(t, r)
		if len(s.Notes) > 0 {
			t.Errorf("notes %v", s.Notes)
		}
	})
	t.Run("mpi4py", func(t *testing.T) {
		python := []string{"../scripts/with-python", "sh", "-c", `exec "$@" "$PYTHON" testdata/agree/scene.py`, "sh"}
		if output, err := exec.Command(python[0], "true").CombinedOutput(); err != nil {
			mpitest.Unavailable(t, string(output))
		}
		job := func(prefix ...string) *exec.Cmd {
			return command(t, slices.Concat(python, []string{self, "launch", "2"}, prefix)...)
		}
		c := counter{library, t.TempDir()}
		r, counted := record(t, job(c.around()...), Config{})
		c.agree(t, r)
		// Without the counter, MPI is loaded by dlopen.
		if _, s := record(t, job(), Config{}); s.MPI.Totals != counted.MPI.Totals || len(s.Notes) > 0 {
			t.Errorf("%+v, want %+v; notes %v", s.MPI.Totals, counted.MPI.Totals, s.Notes)
		}
	})
	t.Run("spawned", func(t *testing.T) {
		if launcher.Kind == launch.MPICH && os.Getenv("RMASTORE_TEST_MPI") == "" {
			t.Skip("MPICH spawns only over libfabric, and this one may have only UCX")
		}
		c := counter{library, t.TempDir()}
		t.Setenv("RMASTORE_TRANSPORT", "tcp")
		t.Setenv("MPIR_CVAR_CH4_NETMOD", "ofi")
		t.Setenv("COUNTER_DIR", c.dir)
		// Spawned ranks inherit no preloading, so the counter is linked in.
		linked := mpitest.Compile(t, "-pthread", "testdata/agree/main.c", "-Wl,--no-as-needed", library, "-ldl")
		want := map[string]int{"": 1, "spawn 1": 2, "spawn 2": 2}
		if launcher.Kind == launch.MPICH && launcher.MPI.Family != quirk.Intel {
			want = map[string]int{"": 1, "spawn": 4}
		}
		// Hydra may die of SIGPIPE as such a job ends. The counter's files show that every rank finished.
		trace := must(Run(t.Context(), mpiJob(t, 1, linked, "spawn"), Config{}))
		r := &trace.record
		c.agree(t, r)
		worlds := map[string]int{}
		for _, p := range r.Processes {
			worlds[p.World]++
		}
		if !maps.Equal(worlds, want) {
			t.Errorf("ranks by world: %v, want %v", worlds, want)
		}
	})
	if launcher.Kind != launch.MPICH || launcher.MPI.Family == quirk.Intel { // which has no such option
		return
	}
	t.Run("-pmi-port", func(t *testing.T) {
		c := counter{library, t.TempDir()}
		t.Setenv("RMASTORE_MPIRUN_ARGS", "-pmi-port -iface lo")
		r, _ := record(t, mpiJob(t, 2, c.around(program)...), Config{})
		c.agree(t, r)
	})
}
