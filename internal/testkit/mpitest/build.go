package mpitest

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"runtime/debug"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/buildcache"
)

// built maps each package to a function that returns its binary.
var built sync.Map

// Build returns the path of the binary of a main package, named from the
// module's root ("./cmd/rmastore") and built for the same MPI as the test. It is
// built once for each test process, and the tests must not change it.
//
// If RMASTORE_TEST_BIN is set, the binary is taken from that directory instead.
func Build(t testing.TB, pkg string) string {
	t.Helper()
	build, _ := built.LoadOrStore(pkg, sync.OnceValues(func() (string, error) { return buildGo(pkg) }))
	path, err := build.(func() (string, error))()
	if err != nil {
		t.Fatalf("build %s: %v", pkg, err)
	}
	return path
}

func buildGo(pkg string) (string, error) {
	if dir := os.Getenv("RMASTORE_TEST_BIN"); dir != "" {
		return exec.LookPath(filepath.Join(dir, filepath.Base(pkg)))
	}
	root, err := moduleRoot()
	if err != nil {
		return "", err
	}
	dir, _, err := buildcache.Dir("test-bin", filepath.Join(root, pkg))
	if err != nil {
		return "", err
	}
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return "", err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return "", err
	}
	defer func() { _ = lock.Close() }()
	if err := syscall.Flock(int(lock.Fd()), syscall.LOCK_EX); err != nil {
		return "", fmt.Errorf("lock %s: %w", dir, err)
	}

	path := filepath.Join(dir, filepath.Base(pkg))
	args := []string{"build", "-o", path}
	if info, ok := debug.ReadBuildInfo(); ok {
		for _, setting := range info.Settings {
			if setting.Key == "-tags" {
				args = append(args, "-tags", setting.Value)
			}
		}
	}
	return path, runCompiler(root, "go", append(args, pkg)...)
}

// moduleRoot returns the nearest directory with a go.mod, from where the test began.
func moduleRoot() (string, error) {
	for dir := startDir; dir != filepath.Dir(dir); dir = filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			return dir, nil
		}
	}
	return "", errors.New("the test does not run inside its module")
}

var startDir, _ = os.Getwd()

// Compile builds a C or Fortran program with the compiler of the MPI in use and
// returns its path, which lasts as long as the test. args are source files and
// compiler flags; a .f90 file among them selects Fortran.
func Compile(t testing.TB, args ...string) string {
	t.Helper()
	compiler, dir := "mpicc", t.TempDir()
	for _, arg := range args {
		if strings.EqualFold(filepath.Ext(arg), ".f90") {
			compiler = "mpifort"
		}
	}
	flags := []string{"-o", filepath.Join(dir, "program")}
	if compiler == "mpifort" {
		flags = append(flags, "-J", dir) // or modules land beside the test's sources
	}
	err := runCompiler("", mpiCompiler(t, compiler), append(flags, args...)...)
	if err != nil && foreignModule.MatchString(err.Error()) {
		t.Skipf("this MPI's Fortran modules were made by another compiler: %v", err)
	} else if err != nil {
		t.Fatal(err)
	}
	return flags[1]
}

var foreignModule = regexp.MustCompile(`mpi(_f08)?\.mod\b.*different version of GNU Fortran`)

// mpiCompiler returns the path of mpicc or mpifort: what MPICC or MPIFORT names, or
// else the one beside the launcher, or on PATH.
func mpiCompiler(t testing.TB, name string) string {
	t.Helper()
	if named := os.Getenv(strings.ToUpper(name)); named != "" {
		return named
	}
	// Debian keeps both MPIs' tools in one directory and tells them by a suffix.
	launcher := Launcher(t)
	beside := filepath.Join(filepath.Dir(launcher.Path), name)
	suffix := map[launch.Kind]string{launch.OpenMPI: ".openmpi", launch.MPICH: ".mpich"}[launcher.Kind]
	for _, candidate := range []string{beside + suffix, beside, name} {
		if path, err := exec.LookPath(candidate); err == nil {
			return path
		}
	}
	if name == "mpifort" && os.Getenv("RMASTORE_TEST_MPI") == "intel" {
		t.Skip("Intel's runtime package has no Fortran compiler")
	}
	Unavailable(t, "there is no "+name+" beside "+launcher.Path+" or on PATH")
	return ""
}

func runCompiler(dir, compiler string, args ...string) error {
	ctx, cancel := context.WithTimeout(context.Background(), Scale(8*time.Minute))
	defer cancel()
	cmd := exec.CommandContext(ctx, compiler, args...)
	cmd.Dir, cmd.WaitDelay = dir, time.Second
	if output, err := cmd.CombinedOutput(); err != nil {
		return fmt.Errorf("%v: %w\n%s", cmd, err, output)
	}
	return nil
}
