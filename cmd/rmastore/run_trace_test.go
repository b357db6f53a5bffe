package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/tracereport"
)

// tracedRun runs a command that writes trace.json into its directory, and must succeed.
func tracedRun(t *testing.T, cmd *exec.Cmd) (s tracereport.Summary, stdout, stderr string) {
	t.Helper()
	status, stdout, stderr := launchOutcome(t, cmd)
	text, err := os.ReadFile(filepath.Join(cmd.Dir, "trace.json"))
	if status != 0 || err != nil {
		t.Fatalf("status %d, %v\n%s", status, err, stderr)
	}
	r, err := tracereport.ReadChrome(strings.NewReader(string(text)))
	if err != nil {
		t.Fatal(err)
	}
	return tracereport.Summarize(&r), stdout, stderr
}

// A user without root is told what to ask for, and that is enough.
func TestRunTracesForAUserWithTheAdvisedGrant(t *testing.T) {
	if os.Geteuid() != 0 {
		mpitest.Unavailable(t, "granting needs root")
	}
	dir, err := os.MkdirTemp("", "rmastore-user-") // the parents of t.TempDir are closed to others
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	binary := mpitest.Build(t, "./cmd/rmastore")
	setUp := `cp "$1" rmastore && cp "$1" tracer && cp "$2" known && chmod -R a+rwx .`
	shell := func(script string, args ...string) {
		cmd := launchCommand(t, "sh", append([]string{"-c", "PATH=$PATH:/usr/sbin:/sbin; " + script, "sh"}, args...)...)
		cmd.Dir = dir
		if status, _, stderr := launchOutcome(t, cmd); status == 127 {
			mpitest.Unavailable(t, stderr)
		} else if status != 0 {
			t.Fatal(stderr)
		}
	}
	shell(setUp, binary, mpitest.Compile(t, "../../trace/testdata/known.c"))
	run := func(env ...string) (tracereport.Summary, string, string) {
		cmd := launchCommand(t, dir+"/rmastore", "run", "-n", "2", "--trace", "trace.json", "--",
			"sh", "-c", `echo "$(grep CapEff /proc/self/status) $LD_LIBRARY_PATH" >&2; ./known plain`)
		cmd.Dir, cmd.Env = dir, append(append(os.Environ(), "HOME="+dir, "TMPDIR="+dir, "LD_LIBRARY_PATH=/kept"), env...)
		cmd.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: 65534, Gid: 65534}}
		return tracedRun(t, cmd)
	}

	s, _, stderr := run()
	advice := regexp.MustCompile(`^rmastore: trace on .*permission denied.*"(setcap \S+) COPY".*RMASTORE_TRACER=COPY\n`).FindStringSubmatch(stderr)
	if advice == nil || s.MPI.Traced || len(s.MPI.Ranks) != 2 {
		t.Fatalf("%+v\n%s", s, stderr)
	}
	shell(advice[1] + " tracer")
	s, _, stderr = run("RMASTORE_TRACER=tracer")
	if s.MPI.GetCalls != 222 || s.MPI.GetBytes != 200_480 || !*s.WholeJob || strings.Contains(stderr, "trace on") ||
		len(regexp.MustCompile(`(?m)^CapEff:\s0+ .*/kept$`).FindAllString(stderr, -1)) != 2 {
		t.Errorf("%+v\n%s", s, stderr)
	}
}

func TestRunOutlivesItsTracer(t *testing.T) {
	binary := mpitest.Build(t, "./cmd/rmastore")
	for name, c := range map[string]struct{ script, program, says string }{
		"is missing":   {"", "echo ran", "no such file"},
		"cannot start": {"echo 'no libmpi.so' >&2; exit 127", "echo ran", "no libmpi.so"},
		// The rank is as the tracer would leave it when it died while placing probes.
		"is killed": {
			`echo $$ >pid; exec ` + binary + ` "$@"`,
			`(until grep -q '^State:.T' /proc/$$/status; do :; done; kill -9 $(cat pid)) & kill -STOP $$; echo ran`, "signal: killed",
		},
	} {
		t.Run(name, func(t *testing.T) {
			cmd := launchCommand(t, binary, "run", "-n", "1", "--trace", "trace.json", "sh", "-c", c.program)
			cmd.Dir = t.TempDir()
			tracer := filepath.Join(cmd.Dir, "tracer")
			if c.script != "" {
				if err := os.WriteFile(tracer, []byte("#!/bin/sh\n"+c.script), 0o700); err != nil {
					t.Fatal(err)
				}
			}
			cmd.Env = append(os.Environ(), "RMASTORE_TRACER="+tracer)
			s, stdout, stderr := tracedRun(t, cmd)
			if stdout != "ran\n" || *s.WholeJob || !regexp.MustCompile(`the tracer failed \(.*`+c.says).MatchString(stderr) {
				t.Errorf("%q, %+v\n%s", stdout, s, stderr)
			}
		})
	}
}

// This works with probes and without.
func TestRunTracesARecoveryInPlace(t *testing.T) {
	mpitest.NeedSurvival(t)
	cmd := launchCommand(t, mpitest.Build(t, "./cmd/rmastore"), "run", "-n", "4", "--trace", "trace.json", mpitest.Build(t, "./trace/testdata/store"), "recover")
	cmd.Dir = t.TempDir()
	s, _, stderr := tracedRun(t, cmd)
	if len(s.Recoveries) != 1 || s.Recoveries[0].Restart || s.MPI.Ranks[1].Signal != "SIGKILL" ||
		!regexp.MustCompile(`trace: Rank 1 died by SIGKILL, and the survivors had loaded .* Loading waited for rank [023] `).MatchString(stderr) {
		t.Errorf("%+v\n%s", s, stderr)
	}
}
