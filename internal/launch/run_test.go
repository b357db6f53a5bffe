package launch_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

var (
	ok      = launch.Fate{Known: true}
	killed  = launch.Fate{Known: true, Signal: syscall.SIGKILL}
	unknown = launch.Fate{}
)

func exited(code int) launch.Fate { return launch.Fate{Known: true, ExitCode: code} }

// asIfRemote names a host, which makes fates travel as they do between nodes.
var asIfRemote = []string{"-host", "localhost"}

// run runs a job under a deadline and returns what it printed.
func run(t *testing.T, job launch.Job) (result launch.Result, stdout, stderr string) {
	t.Helper()
	mpitest.Launcher(t)
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(time.Minute))
	defer cancel()
	var out, errs strings.Builder
	job.Stdout, job.Stderr = &out, &errs
	result, err := launch.Run(ctx, job)
	if err = errors.Join(err, ctx.Err()); err != nil {
		t.Fatalf("%v\nstdout: %s\nstderr: %s", err, &out, &errs)
	}
	return result, out.String(), errs.String()
}

func sortedLines(text string) []string { return slices.Sorted(strings.Lines(text)) }

func TestSuccessfulJobsPrintOnlyTheirOwnOutput(t *testing.T) {
	program := mpitest.Compile(t, "testdata/ranks.c")
	for _, c := range []struct {
		acts string
		want []launch.Fate
	}{
		{"finalize finalize finalize", []launch.Fate{ok, ok, ok}},
		{"leave leave slow", []launch.Fate{ok, ok, ok}},
		{"kill leave slow", []launch.Fate{killed, ok, ok}},
		{"slow kill kill", []launch.Fate{ok, killed, killed}},
	} {
		for name, job := range map[string]launch.Job{
			"shm":    {Transport: launch.SharedMemory},
			"tcp":    {Transport: launch.TCP},
			"remote": {Transport: launch.SharedMemory, LauncherArgs: asIfRemote},
		} {
			t.Run(c.acts+"/"+name, func(t *testing.T) {
				t.Parallel()
				if slices.Contains(c.want, killed) {
					mpitest.NeedSurvival(t)
				}
				acts := strings.Fields(c.acts)
				if mpitest.Launcher(t).Kind == launch.MPICH && job.Transport == launch.TCP && acts[0] == "finalize" {
					t.Skip("MPI_Finalize of MPICH 4.0 often hangs over UCX's TCP, under plain mpirun too")
				}
				job.Ranks, job.Program = 3, append([]string{program}, acts...)
				result, stdout, stderr := run(t, job)
				if !slices.Equal(result.Fates, c.want) || result.Err() != nil {
					t.Errorf("%v; error %v", result, result.Err())
				}
				want := "rank 0 read 101\nrank 1 read 102\nrank 2 read 100\n"
				if slow := slices.Index(acts, "slow"); slow >= 0 {
					want += fmt.Sprintf("rank %d outlived the others\n", slow)
				}
				if !slices.Equal(sortedLines(stdout), sortedLines(want)) || stderr != "" {
					t.Errorf("stdout %q, stderr %q", stdout, stderr)
				}
			})
		}
	}
}

func TestFailedJobsAreReported(t *testing.T) {
	program := mpitest.Compile(t, "testdata/ranks.c")
	for _, c := range []struct {
		acts     string
		rank     int
		fate     launch.Fate
		exitCode int
	}{
		{"kill 3 3", 1, exited(3), 3},
		{"leave 255 leave", 1, exited(255), 255},
		{"kill kill kill", 0, killed, 1},
		{"leave segv leave", 1, launch.Fate{Known: true, Signal: syscall.SIGSEGV}, 1},
		{"4 hang hang", 1, unknown, 4},
	} {
		for name, args := range map[string][]string{"local": nil, "remote": asIfRemote} {
			t.Run(c.acts+"/"+name, func(t *testing.T) {
				t.Parallel()
				if strings.Contains(c.acts, "kill") {
					mpitest.NeedSurvival(t)
				}
				result, _, stderr := run(t, launch.Job{
					Ranks: 3, Program: append([]string{program}, strings.Fields(c.acts)...),
					Transport: launch.SharedMemory, LauncherArgs: args, Grace: time.Second,
				})
				if result.Err() == nil || result.Fates[c.rank] != c.fate || result.ExitCode() != c.exitCode {
					t.Errorf("%v; exit code %d\n%s", result, result.ExitCode(), stderr)
				}
			})
		}
	}
	t.Run("MPI_Abort ends the job", func(t *testing.T) {
		result, _, _ := run(t, launch.Job{Ranks: 3, Program: []string{program, "abort", "hang"}, Grace: time.Second})
		if result.Success() {
			t.Error(result)
		}
	})
	t.Run("the MPI ends the job", func(t *testing.T) {
		// With survival switched off a death takes rank 2 along, after rank 0 has exited 0.
		result, _, _ := run(t, launch.Job{
			Ranks: 3, Program: []string{"sh", "-c", `case ${OMPI_COMM_WORLD_RANK:-$PMI_RANK} in 1) sleep 1; kill -9 $$;; 2) sleep 50;; esac`},
			Env: []string{"OMPI_MCA_orte_enable_recovery=0", "OMPI_MCA_mpi_ft_enable=0"},
		})
		if want := []launch.Fate{ok, killed, unknown}; result.Success() || !slices.Equal(result.Fates, want) {
			t.Error(result)
		}
	})
	t.Run("the launcher refuses", func(t *testing.T) {
		result, stdout, stderr := run(t, launch.Job{Ranks: 1, Program: []string{"true"}, LauncherArgs: []string{"--no-such-option"}})
		if result.Err() == nil || !strings.Contains(stdout+stderr, "no-such-option") {
			t.Errorf("%v\n%s%s", result, stdout, stderr)
		}
	})
}

func TestLastWordsOfFailingRanksArrive(t *testing.T) {
	for range 5 {
		_, stdout, stderr := run(t, launch.Job{Ranks: 3, Program: []string{"sh", "-c", "echo out; echo err >&2; exit 3"}})
		if strings.Count(stdout, "out\n") != 3 || strings.Count(stderr, "err\n") != 3 {
			t.Fatalf("stdout %q, stderr %q", stdout, stderr)
		}
	}
}

func TestArgumentsStayText(t *testing.T) {
	canary := filepath.Join(t.TempDir(), "canary")
	args := []string{
		"", " a  b ", ":", "-n", "7", "--mca", "btl", "none", "--help", `"quoted"`, "it's", `back\slash`, "two\nlines", "*", "é",
		"$HOME", "$(touch " + canary + ")", "`touch " + canary + "`", "'; touch " + canary + "; '",
	}
	result, stdout, stderr := run(t, launch.Job{Ranks: 1, Program: append([]string{"printf", "<%s>"}, args...)})
	if want := "<" + strings.Join(args, "><") + ">"; stdout != want || !result.Success() {
		t.Errorf("%v\n got %q\nwant %q\n%s", result, stdout, want, stderr)
	}
	if _, err := os.Stat(canary); err == nil {
		t.Error("an argument was run as a command")
	}
}

func TestStreamsAndEnvironment(t *testing.T) {
	result, stdout, stderr := run(t, launch.Job{
		Ranks: 1, Program: []string{"sh", "-c", `cat; printf unfinished; printf %s "$GREETING" >&2`},
		Env: []string{"GREETING=hello there"}, Stdin: strings.NewReader("input\n"), LauncherArgs: asIfRemote,
	})
	if stdout != "input\nunfinished" || stderr != "hello there" || !result.Success() {
		t.Errorf("%v; stdout %q, stderr %q", result, stdout, stderr)
	}
}

func TestDeliver(t *testing.T) {
	document := strings.Repeat("a long\x00document\n", 5000)
	if launch.UnderLauncher() {
		if err := launch.Deliver([]byte(document)); err != nil {
			t.Fatal(err)
		}
		return
	}
	if launch.Deliver(nil) == nil {
		t.Error("Deliver worked with nobody to deliver to")
	}
	result, stdout, _ := run(t, launch.Job{Ranks: 1, Program: []string{os.Args[0], "-test.run=^TestDeliver$"}})
	if string(result.Document) != document || !strings.HasPrefix(stdout, "PASS\n") {
		t.Errorf("%v; document of %d bytes, stdout %.100q", result, len(result.Document), stdout)
	}
}

type writerFunc func([]byte)

func (f writerFunc) Write(p []byte) (int, error) { f(p); return len(p), nil }

func TestASlowReaderLosesNothing(t *testing.T) {
	mpitest.Launcher(t)
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(time.Minute))
	defer cancel()
	lines := 0
	slow := writerFunc(func(p []byte) {
		if lines == 0 {
			time.Sleep(2500 * time.Millisecond) // longer than Run waits for an idle launcher
		}
		lines += strings.Count(string(p), "\n")
	})
	result, err := launch.Run(ctx, launch.Job{Ranks: 1, Program: []string{"seq", "10000"}, Stdout: slow})
	if err != nil || !result.Success() || lines != 10000 {
		t.Errorf("%v, %v; %d lines", err, result, lines)
	}
}

func TestCancelLeavesNothing(t *testing.T) {
	program := mpitest.Compile(t, "testdata/ranks.c")
	acts := []string{"kill", "hang", "hang"}
	if !mpitest.Launcher(t).Survives() {
		acts[0] = "slow"
	}
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(time.Minute))
	defer cancel()

	var (
		output      strings.Builder
		pids, files []string
		cancelled   time.Time
	)
	watch := writerFunc(func(p []byte) {
		output.Write(p)
		matches := regexp.MustCompile(`hangs as (\d+)\n`).FindAllStringSubmatch(output.String(), -1)
		if len(matches) < 2 || pids != nil {
			return
		}
		for _, match := range matches {
			maps, _ := os.ReadFile("/proc/" + match[1] + "/maps")
			pids = append(pids, match[1])
			files = append(files, regexp.MustCompile(`/dev/shm/[^/\s]+`).FindAllString(string(maps), -1)...)
		}
		cancelled = time.Now()
		cancel()
	})
	_, err := launch.Run(ctx, launch.Job{
		Ranks: 3, Program: append([]string{program}, acts...), Transport: launch.SharedMemory, Stdout: watch, Stderr: io.Discard,
	})
	if took := time.Since(cancelled); !errors.Is(err, context.Canceled) || took > mpitest.Scale(5*time.Second) {
		t.Fatalf("returned %v after %v\n%s", err, took, &output)
	}
	if len(files) == 0 {
		t.Error("the ranks mapped no shared memory")
	}
	for _, file := range files {
		if _, err := os.Stat(file); err == nil {
			t.Errorf("%s is left", file)
		}
	}
	for _, pid := range pids {
		awaitDeath(t, pid)
	}
}

// awaitDeath allows for the time that the kernel takes over a process that has been killed.
func awaitDeath(t *testing.T, pid string) {
	t.Helper()
	for deadline := time.Now().Add(mpitest.Scale(3 * time.Second)); time.Now().Before(deadline); time.Sleep(10 * time.Millisecond) {
		if stat, err := os.ReadFile("/proc/" + pid + "/stat"); err != nil || strings.Contains(string(stat), ") Z ") {
			return
		}
	}
	t.Errorf("process %s is left", pid)
}

func TestJobsThatCannotStart(t *testing.T) {
	mpitest.Launcher(t)
	for want, job := range map[string]launch.Job{
		"at least one rank":           {Program: []string{"true"}},
		"no program":                  {Ranks: 1},
		"cannot run ./nothing: no su": {Ranks: 1, Program: []string{"./nothing"}},
		"RMASTORE_TRANSPORT=udp":      {Ranks: 1, Program: []string{"true"}, Env: []string{"RMASTORE_TRANSPORT=udp"}},
		"RMASTORE_MPIRUN_ARGS":        {Ranks: 1, Program: []string{"true"}, Env: []string{"RMASTORE_MPIRUN_ARGS='open"}},
	} {
		if _, err := launch.Run(t.Context(), job); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
