package main

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// endless makes a rank that waits for the wrong ranks at its end fail the test.
const endless = "RMASTORE_LINGER_SECONDS=3600"

func TestSignalsAndForks(t *testing.T) {
	program, faulty := compile(t, "testdata/guest.c", "-ldl"), filepath.Join(t.TempDir(), "mca_btl_tcp.so")
	if err := os.Rename(mpitest.Compile(t, "-shared", "-fPIC", "testdata/null_callback.c"), faulty); err != nil {
		t.Fatal(err)
	}
	handlers := []string{"default"}
	if mpitest.Launcher(t).ULFM {
		handlers = append(handlers, "plain", "siginfo", "once")
	}
	for _, handler := range handlers {
		t.Run(handler, func(t *testing.T) { run(t, launch.Job{Ranks: 2, Program: []string{program, handler, faulty}}) })
	}
	t.Run("switched off", func(t *testing.T) {
		run(t, launch.Job{Ranks: 2, Program: []string{program, "default", faulty}, Env: []string{"RMASTORE_SKIP_WORKAROUNDS=tcp-crash,revoke-crash,sigpipe"}})
	})
}

func TestProgramsSurvive(t *testing.T) {
	mpitest.NeedSurvival(t)
	program := compile(t, "testdata/survive.c")
	for name, transport := range map[string]launch.Transport{"last words": launch.Auto, "last words over TCP": launch.TCP} {
		t.Run(name, func(t *testing.T) {
			run(t, launch.Job{Ranks: 4, Program: []string{program, "last words"}, Transport: transport, Env: []string{endless}}, 3)
		})
	}
	for _, c := range []struct {
		name      string
		transport launch.Transport
		dies      int
	}{{"grid", launch.Auto, 3}, {"before open", launch.Auto, 1}, {"in open", launch.TCP, 1}, {"ensemble", launch.Auto, 3}} {
		t.Run(c.name, func(t *testing.T) {
			mpitest.NeedULFM(t)
			run(t, launch.Job{Ranks: 4, Program: []string{program, c.name}, Transport: c.transport, Env: []string{endless}}, c.dies)
		})
	}
	t.Run("reader", func(t *testing.T) {
		mpitest.NeedULFM(t)
		run(t, launch.Job{
			Ranks: 4, Program: []string{program, "reader"}, Transport: launch.TCP,
			Env: []string{endless, "OMPI_MCA_btl_tcp_sndbuf=8192", "OMPI_MCA_btl_tcp_rcvbuf=8192"},
		}, 1)
	})
	t.Run("collectives across hosts", func(t *testing.T) {
		mpitest.NeedULFM(t)
		// As under a plain mpirun, coll han is there, and it is for the library to switch off.
		run(t, launch.Job{
			Ranks: 6, Program: []string{program, "collectives"},
			Env: append(mpitest.Nodes(t, 2, 2, 2), endless), LauncherArgs: []string{"--mca", "coll", "^hcoll,portals4"},
		}, 0, 3)
	})
}

func TestTheLauncherOfAnotherMPIIsRefused(t *testing.T) {
	if mpitest.Launcher(t).Kind != launch.OpenMPI {
		t.Skip("the test starts a program of Open MPI with Hydra")
	}
	hydra, err := exec.LookPath("mpiexec.hydra")
	if err != nil {
		t.Skip(err)
	}
	program := compile(t, "testdata/singleton.c")
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(time.Minute))
	defer cancel()
	// Each singleton gets a session directory of its own, since they would race for one.
	cmd := exec.CommandContext(ctx, hydra, "-iface", "lo", "-n", "2", "sh", "-c", `TMPDIR=$(mktemp -d) exec "$0"`, program)
	cmd.Env = append(os.Environ(), "TMPDIR="+t.TempDir(), "OMPI_MCA_ess_singleton_isolated=1", "OMPI_MCA_btl=self", "OMPI_MCA_pml=ob1")
	cmd.WaitDelay = time.Second
	if output, err := cmd.CombinedOutput(); err != nil || strings.Count(string(output), "one of several ranks (PMI_SIZE=2)") != 2 {
		t.Errorf("%v\n%s", err, output)
	}
}

// Fortran leaves the copies, and C takes them, so both must pass the same fields on.
func TestANamedStoreOutlivesItsJob(t *testing.T) {
	dir := t.TempDir()
	run(t, launch.Job{Ranks: 3, Program: []string{compile(t, "testdata/leave.f90"), dir}})
	if left, _ := os.ReadDir(dir); len(left) == 0 {
		t.Fatal("resident_dir is empty")
	}
	run(t, launch.Job{Ranks: 2, Program: []string{compile(t, "testdata/inherit.c"), dir}})
}
