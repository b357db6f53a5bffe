package launch_test

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/base/quirk"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func TestFatesArriveFromOtherNodes(t *testing.T) {
	mpitest.NeedSurvival(t)
	program := mpitest.Compile(t, "testdata/ranks.c")
	env := mpitest.Nodes(t, 2, 2)
	job := func(program ...string) launch.Job {
		return launch.Job{Ranks: 4, Program: program, Env: env, Grace: time.Second}
	}

	_, stdout, stderr := run(t, job("sh", "-c", `echo $OMPI_COMM_WORLD_RANK $(uname -n) "$0"`, "it's : $(text)"))
	want := "0 node0 it's : $(text)\n1 node0 it's : $(text)\n2 node1 it's : $(text)\n3 node1 it's : $(text)\n"
	if strings.Join(sortedLines(stdout), "") != want {
		t.Fatalf("the ranks are not on two nodes:\n%s%s", stdout, stderr)
	}

	result, stdout, stderr := run(t, job(program, "slow", "leave", "kill", "slow"))
	if !slices.Equal(result.Fates, []launch.Fate{ok, ok, killed, ok}) || !strings.Contains(stdout, "rank 1 read 102\n") || stderr != "" {
		t.Errorf("%v\n%s%s", result, stdout, stderr)
	}

	result, _, stderr = run(t, job(program, "leave", "kill", "hang", "3"))
	if !slices.Equal(result.Fates, []launch.Fate{ok, killed, unknown, exited(3)}) {
		t.Errorf("%v\n%s", result, stderr)
	}
}

// Each daemon finds the directory of a killed one that had its process id, and
// what earlier runs have left: one long over, and one that is just starting.
func TestDaemonsStartWhereOthersWereKilled(t *testing.T) {
	mpitest.NeedULFM(t)
	daemon := filepath.Join(t.TempDir(), "daemon")
	script := `#!/bin/sh
mkdir "$TMPDIR/prted.$(uname -n).$$.$(id -u)" /dev/shm/rmastore-mpi-over /dev/shm/rmastore-mpi-starting || exit
touch -d yesterday /dev/shm/rmastore-mpi-over
exec prted "$@"
`
	if err := os.WriteFile(daemon, []byte(script), 0o700); err != nil {
		t.Fatal(err)
	}
	result, stdout, stderr := run(t, launch.Job{
		Ranks: 2, Program: []string{"ls", "/dev/shm"}, Env: mpitest.Nodes(t, 1, 1),
		// An attached daemon does not fork.
		LauncherArgs: []string{"--leave-session-attached", "--prtemca", "prte_launch_agent", daemon},
	})
	swept := mpitest.Launcher(t).MPI.Has(quirk.StaleSession)
	if !result.Success() || strings.Count(stdout, "mpi-starting") != 2 || swept && strings.Contains(stdout, "mpi-over") {
		t.Errorf("%v\n%s%s", result, stdout, stderr)
	}
}
