package main

import (
	"bufio"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// launchCommand returns a command with a deadline.
func launchCommand(t *testing.T, program string, args ...string) *exec.Cmd {
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(time.Minute))
	t.Cleanup(cancel)
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.WaitDelay = 5 * time.Second
	return cmd
}

func launchOutcome(t *testing.T, cmd *exec.Cmd) (status int, stdout, stderr string) {
	t.Helper()
	var out, errs strings.Builder
	cmd.Stdout, cmd.Stderr = &out, &errs
	if err := cmd.Run(); cmd.ProcessState == nil {
		t.Fatal(err)
	}
	return cmd.ProcessState.ExitCode(), out.String(), errs.String()
}

func TestRunStatusAndMessages(t *testing.T) {
	binary := mpitest.Build(t, "./cmd/rmastore")
	const killRank1 = `[ ${OMPI_COMM_WORLD_RANK:-$PMI_RANK} != 1 ] || kill -9 $$; `
	for name, c := range map[string]struct {
		args           []string
		env            string
		deaths         bool
		status         int
		stdout, stderr string
	}{
		"success":           {args: []string{"-n", "2", "--", "echo", "hi"}, stdout: "hi\nhi\n"},
		"flags of PROGRAM":  {args: []string{"-n", "1", "echo", "-n", "--help"}, stdout: "--help"},
		"already a rank":    {args: []string{"-n", "2", binary, "run", "-n", "2", "echo", "once"}, stdout: "once\nonce\n"},
		"a death survived":  {args: []string{"-n", "3", "sh", "-c", killRank1}, deaths: true, stderr: "survived: ranks 0,2 exited with status 0; rank 1 died by SIGKILL"},
		"survivors fail":    {args: []string{"-n", "4", "sh", "-c", killRank1 + "exit 3"}, deaths: true, status: 3, stderr: "failed: ranks 0,2-3 exited with status 3"},
		"missing program":   {args: []string{"-n", "2", "./absent"}, status: 1, stderr: "cannot run ./absent"},
		"missing MPI":       {args: []string{"-n", "2", "/bin/true"}, env: "PATH= RMASTORE_MPIRUN=mpirun", status: 1, stderr: "mpirun"},
		"no program":        {args: []string{"-n", "2"}, status: 2, stderr: "name the program"},
		"no rank count":     {args: []string{"true"}, status: 2, stderr: `"ranks" not set`},
		"zero ranks":        {args: []string{"-n", "0", "true"}, status: 2, stderr: "at least 1"},
		"unknown transport": {args: []string{"-n", "1", "--transport", "udp", "true"}, status: 2, stderr: "auto, shm or tcp"},
		"unclosed quote":    {args: []string{"-n", "1", "--mpirun-arg", "'", "true"}, status: 2, stderr: "no closing"},
		"saving":            {args: []string{"-n", "1", "--every", "30s", "--spill-dir", "/a/../b", "sh", "-c", "echo $RMASTORE_EVERY $RMASTORE_SPILL_DIR"}, stdout: "30s /b\n"},
		"parity":            {args: []string{"-n", "2", "--parity", "1 + 1", "sh", "-c", "echo $RMASTORE_PARITY $RMASTORE_REPLICAS"}, env: "RMASTORE_REPLICAS=2", stdout: "1+1 0\n1+1 0\n"},
		"wide parity":       {args: []string{"-n", "5", "--parity", "4+2", "true"}, status: 2, stderr: "needs 6 ranks"},
		"parity and copies": {args: []string{"-n", "6", "--parity", "4+2", "--replicas", "2", "true"}, status: 2, stderr: "give one of them"},
		"many copies":       {args: []string{"-n", "2", "--replicas", "3", "true"}, status: 2, stderr: "from 1 to the 2"},
		"bad interval":      {args: []string{"-n", "1", "--every", "0", "true"}, status: 2, stderr: "--every: want a number"},
		"saved and stopped": {args: []string{"-n", "2", "--restarts", "1", "sh", "-c", "echo; sleep 0.2; exit 75"}, status: 75, stdout: "\n\n", stderr: "saved its state and stopped"},
		"trace to stdout":   {args: []string{"-n", "1", "--trace", "-", "true"}, status: 2, stderr: "give the trace a file name"},
		"trace twice":       {args: []string{"-n", "1", "--trace", "a", "--trace-html", "./a", "true"}, status: 2, stderr: "the same file"},
		"trace nowhere":     {args: []string{"-n", "1", "--trace-html", "absent/a", "echo", "ran"}, status: 1, stderr: "absent"},
		"launcher argument": {args: []string{"-n", "1", "--mpirun-arg", "-wdir /usr", "pwd"}, stdout: "/usr\n"},
	} {
		t.Run(name, func(t *testing.T) {
			if c.deaths {
				mpitest.NeedSurvival(t)
			}
			cmd := launchCommand(t, binary, append([]string{"run"}, c.args...)...)
			cmd.Env = append(os.Environ(), strings.Fields(c.env)...)
			status, stdout, stderr := launchOutcome(t, cmd)
			if status != c.status || stdout != c.stdout || !strings.Contains(stderr, c.stderr) || strings.Count(stderr, "\n") != min(len(c.stderr), 1) {
				t.Errorf("status %d, stdout %q, stderr %q", status, stdout, stderr)
			}
		})
	}
}

func TestRunEndsItsRanksWhenSignalled(t *testing.T) {
	binary := mpitest.Build(t, "./cmd/rmastore")
	for name, send := range map[string]func(pid int) error{
		"Ctrl-C":  func(pid int) error { return syscall.Kill(-pid, syscall.SIGINT) }, // as a terminal does: to mpirun too
		"SIGTERM": func(pid int) error { return syscall.Kill(pid, syscall.SIGTERM) },
		"SIGKILL": func(pid int) error { return syscall.Kill(pid, syscall.SIGKILL) },
	} {
		t.Run(name, func(t *testing.T) {
			cmd := launchCommand(t, binary, "run", "-n", "1", "--grace", "1", "sh", "-c", `trap '' INT TERM; echo $$; exec sleep 50`)
			cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
			stdout, err := cmd.StdoutPipe()
			if err = errors.Join(err, cmd.Start()); err != nil {
				t.Fatal(err)
			}
			var rank int
			if _, err := fmt.Fscanln(bufio.NewReader(stdout), &rank); err != nil {
				t.Fatal(err)
			}
			deadline := time.Now().Add(mpitest.Scale(5 * time.Second))
			if err := send(cmd.Process.Pid); err != nil {
				t.Fatal(err)
			}
			_, _ = io.Copy(io.Discard, stdout)
			if err := cmd.Wait(); err == nil || time.Now().After(deadline) {
				t.Errorf("ended with %v, %v before the deadline", err, time.Until(deadline))
			}
			for ; ; time.Sleep(10 * time.Millisecond) {
				if stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", rank)); err != nil || strings.Contains(string(stat), ") Z ") {
					break
				}
				if time.Now().After(deadline) {
					t.Fatalf("the rank, process %d, is left", rank)
				}
			}
		})
	}
}

// TestRelaunch is its own parent and ranks, as a command that uses relaunch is.
func TestRelaunch(t *testing.T) {
	if launch.UnderLauncher() {
		fmt.Println("noise")
		if os.Getenv("ACT") != "stay silent" {
			if err := deliverJSON(&cobra.Command{}, map[string]int{"answer": 42}); err != nil {
				t.Fatal(err)
			}
		}
		if os.Getenv("ACT") == "fail" {
			t.Fail()
		}
		return
	}
	mpitest.Launcher(t)
	defer func(args []string) { os.Args = args }(os.Args)
	os.Args = []string{os.Args[0], "-test.run=^TestRelaunch$"}
	const document = "{\n  \"answer\": 42\n}\n"
	for _, c := range []struct {
		act         string
		asJSON      bool
		stdout, err string
	}{
		{"deliver", true, document, "<nil>"},
		{"deliver", false, "noise\n" + document + "PASS\n", "<nil>"},
		{"fail", true, document, "exit status 1"},
		{"stay silent", true, "", "no rank delivered a result: rank 0 exited with status 0"},
	} {
		ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(time.Minute))
		var stdout, stderr strings.Builder
		cmd := &cobra.Command{}
		cmd.SetContext(ctx)
		cmd.SetOut(&stdout)
		cmd.SetErr(&stderr)
		_, err := new(launchOptions).relaunch(cmd, 1, c.asJSON, "ACT="+c.act)
		cancel()
		got, _, _ := strings.Cut(stdout.String(), "coverage:")
		if got != c.stdout || fmt.Sprint(err) != c.err || strings.Contains(stderr.String(), "noise") != c.asJSON {
			t.Errorf("%s: error %v, stdout %q, stderr %q", c.act, err, &stdout, &stderr)
		}
	}
}

func TestRunCompletesTransports(t *testing.T) {
	_, stdout, _ := launchOutcome(t, launchCommand(t, mpitest.Build(t, "./cmd/rmastore"), "__complete", "run", "--transport", ""))
	if !strings.HasPrefix(stdout, "auto\nshm\ntcp\n") {
		t.Errorf("got %q", stdout)
	}
}

func TestVersionNamesTheLauncher(t *testing.T) {
	binary, launcher := mpitest.Build(t, "./cmd/rmastore"), mpitest.Launcher(t)
	_, stdout, _ := launchOutcome(t, launchCommand(t, binary, "version", "--json"))
	var report versionReport
	if err := json.Unmarshal([]byte(stdout), &report); err != nil || report.Version == "" ||
		report.Launcher == nil || report.Launcher.Version != launcher.Version || report.Launcher.ULFM != launcher.ULFM {
		t.Errorf("%v: %s", err, stdout)
	}

	cmd := launchCommand(t, binary, "version")
	cmd.Env = []string{"PATH="}
	// Outside /usr, the launcher beside the library is found all the same.
	if status, stdout, _ := launchOutcome(t, cmd); status != 0 || !strings.Contains(stdout, "launcher: no working mpirun") &&
		(strings.HasPrefix(launcher.Path, "/usr/") || !strings.Contains(stdout, "launcher: "+launcher.MPI.String())) {
		t.Errorf("without MPI: status %d, %q", status, stdout)
	}
}
