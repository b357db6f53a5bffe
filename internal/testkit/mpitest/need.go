package mpitest

import (
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
)

// Unavailable skips a test that this machine cannot run. Under CI=true, where
// everything is meant to be installed, it fails the test instead.
func Unavailable(t testing.TB, why string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatalf("unavailable under CI=true: %s", why)
	}
	t.Skip(why)
}

// Launcher returns the MPI that jobs will use. Without one the test is [Unavailable].
func Launcher(t testing.TB) launch.Launcher {
	t.Helper()
	launcher, err := launch.Detect()
	if err != nil {
		Unavailable(t, err.Error())
	}
	return launcher
}

// NeedULFM skips the test unless the MPI tells survivors of a death. Under
// scripts/with-ompi5, whose purpose that is, it fails the test instead.
func NeedULFM(t testing.TB) {
	t.Helper()
	if InRank() {
		return // the parent has asked
	}
	if launcher := Launcher(t); !launcher.ULFM {
		if os.Getenv("RMASTORE_TEST_ULFM") != "" {
			t.Fatalf("%v has no ULFM, in the tier that is meant to test it", launcher)
		}
		t.Skipf("%v has no ULFM; make test-ulfm runs this test", launcher)
	}
}

// NeedSurvival skips the test unless a job outlives a rank that is killed.
func NeedSurvival(t testing.TB) {
	t.Helper()
	if InRank() {
		return
	}
	if launcher := Launcher(t); !launcher.Survives() {
		t.Skipf("%v ends the job when a rank is killed", launcher)
	}
}

// SoftRoCE reports whether the test runs in the machine of scripts/with-softroce.
func SoftRoCE() bool { return os.Getenv("RMASTORE_TEST_SOFTROCE") != "" }

// NeedSoftRoCE skips the test outside the machine of scripts/with-softroce.
func NeedSoftRoCE(t testing.TB) {
	t.Helper()
	if test, _, _ := strings.Cut(t.Name(), "/"); !strings.Contains(test, "SoftRoCE") {
		t.Fatal("make test-rdma will never run this test: its name lacks SoftRoCE")
	}
	if !SoftRoCE() {
		t.Skip("needs an RDMA device; make test-rdma runs this test")
	}
}

// Scale multiplies a deadline by RMASTORE_TEST_TIME_SCALE, which slow machines set.
func Scale(d time.Duration) time.Duration {
	if factor, err := strconv.ParseFloat(os.Getenv("RMASTORE_TEST_TIME_SCALE"), 64); err == nil && factor > 0 {
		return time.Duration(float64(d) * factor)
	}
	return d
}
