package releasetest

import (
	"bytes"
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// A shell runs a user's commands in an empty directory, $WORK. $CHECKOUT is the
// repository.
type shell struct {
	t   *testing.T
	dir string
	env []string
}

func newShell(t *testing.T) *shell {
	t.Helper()
	checkout, err := filepath.Abs("../../..")
	if err != nil {
		t.Fatal(err)
	}
	s := &shell{t: t, dir: t.TempDir(), env: os.Environ()}
	// The make that started the tests must not steer the one under test.
	s.set("WORK="+s.dir, "CHECKOUT="+checkout, "MAKEFLAGS=", "DESTDIR=", "LD_LIBRARY_PATH=", "MAKELEVEL=")
	// Nor may the settings that it gave Go, which a user's shell lacks.
	s.set("CC=", "GOFLAGS=-trimpath -buildvcs=false")
	return s
}

func (s *shell) set(pairs ...string) { s.env = append(s.env, pairs...) }

// run returns the script's standard output, trimmed.
func (s *shell) run(script string) string {
	s.t.Helper()
	ctx, cancel := context.WithTimeout(s.t.Context(), mpitest.Scale(8*time.Minute))
	defer cancel()
	var stdout, stderr bytes.Buffer
	cmd := exec.CommandContext(ctx, "bash", "-euo", "pipefail", "-c", script)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = s.dir, s.env, &stdout, &stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	cmd.Cancel = func() error { return syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) }
	cmd.WaitDelay = 10 * time.Second
	if err := cmd.Run(); err != nil {
		s.t.Fatalf("%s\n%v\n%s%s", script, err, &stdout, &stderr)
	}
	return strings.TrimSpace(stdout.String())
}

func (s *shell) expect(script, want string) {
	s.t.Helper()
	if got := s.run(script); got != want {
		s.t.Errorf("%s\ngot  %q\nwant %q", script, got, want)
	}
}
