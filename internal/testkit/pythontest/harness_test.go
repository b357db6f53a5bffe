package pythontest

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/trial"
)

var checkout, _ = filepath.Abs("../../..")

// script runs one of the checkout's scripts, and returns what it printed.
func script(env []string, name string, args ...string) (string, error) {
	ctx, cancel := context.WithTimeout(context.Background(), mpitest.Scale(8*time.Minute))
	defer cancel()
	var stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, filepath.Join(checkout, "scripts", name), args...)
	cmd.Env, cmd.Stderr, cmd.WaitDelay = append(os.Environ(), env...), &stderr, time.Second
	output, err := cmd.Output()
	if err != nil {
		return "", fmt.Errorf("%v: %w\n%s", cmd, err, &stderr)
	}
	return strings.TrimSpace(string(output)), nil
}

func tags(t *testing.T) string {
	if mpitest.Launcher(t).Kind == launch.MPICH {
		return "TAGS=mpich"
	}
	return "TAGS="
}

// interpreter returns a command for the Python whose mpi4py has the MPI that env
// chooses. It imports the checkout's package, with the library under test.
func interpreter(t *testing.T, env ...string) []string {
	t.Helper()
	const show = `printf '%s\n' "PYTHONPATH=$0${PYTHONPATH:+:$PYTHONPATH}" "LD_LIBRARY_PATH=$LD_LIBRARY_PATH" "$PYTHON"`
	shown, err := script(env, "with-python", "sh", "-c", show, filepath.Join(checkout, "python"))
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == 77 {
		mpitest.Unavailable(t, err.Error())
	} else if err != nil {
		t.Fatal(err)
	}
	kit, err := trial.Build()
	if err != nil {
		t.Fatal(err)
	}
	own := []string{"env", "OPENBLAS_NUM_THREADS=1", "RMASTORE_LIBRARY=" + kit.Path("librmastore.so")}
	return slices.Concat(own, strings.Split(shown, "\n"))
}

var found struct {
	sync.Mutex
	command []string
}

// python returns the command that runs args with the MPI under test.
func python(t *testing.T, args ...string) []string {
	t.Helper()
	found.Lock()
	defer found.Unlock()
	if found.command == nil {
		found.command = interpreter(t, tags(t))
	}
	return slices.Concat(found.command, args)
}

// launchTests runs a file of python/tests, or the named tests of it.
func launchTests(t *testing.T, ranks int, file string, names ...string) (result launch.Result, output string) {
	t.Helper()
	var text bytes.Buffer
	program := slices.Concat(python(t, filepath.Join(checkout, "python/tests", file), t.TempDir()), names)
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(90*time.Second))
	defer cancel()
	result, err := launch.Run(ctx, launch.Job{Ranks: ranks, Program: program, Stdout: &text, Stderr: &text})
	if err != nil {
		t.Fatalf("%v\n%s", err, &text)
	}
	return result, text.String()
}

// pass expects the ranks in dead to die by SIGKILL, and all others to pass.
func pass(t *testing.T, ranks int, dead []int, file string, names ...string) {
	t.Helper()
	result, output := launchTests(t, ranks, file, names...)
	if !result.Success() || !slices.Equal(result.Killed(), dead) || strings.Count(output, "passed\n") != ranks-len(dead) {
		t.Fatalf("%v; expected to die: %v\n%s", result, dead, output)
	}
}
