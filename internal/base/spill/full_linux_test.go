package spill

import (
	"bytes"
	"errors"
	"os"
	"os/exec"
	"strings"
	"syscall"
	"testing"
)

// TestFullDisk runs itself again in a private mount namespace, on a 1 MiB tmpfs.
func TestFullDisk(t *testing.T) {
	if os.Getenv(roleVariable) != "full" {
		child := exec.Command(os.Args[0], "-test.run=^TestFullDisk$", "-test.v")
		child.Env = append(os.Environ(), roleVariable+"=full", dirVariable+"="+t.TempDir())
		child.SysProcAttr = &syscall.SysProcAttr{
			Cloneflags:   syscall.CLONE_NEWUSER,
			Unshareflags: syscall.CLONE_NEWNS,
			UidMappings:  []syscall.SysProcIDMap{{HostID: os.Getuid(), Size: 1}},
			GidMappings:  []syscall.SysProcIDMap{{HostID: os.Getgid(), Size: 1}},
		}
		out, err := child.CombinedOutput()
		if child.ProcessState == nil || bytes.Contains(out, []byte("--- SKIP")) {
			t.Skipf("no private mount namespace here: %v\n%s", err, out)
		}
		if err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return
	}
	dir := os.Getenv(dirVariable)
	if err := syscall.Mount("tmpfs", dir, "tmpfs", 0, "size=1m"); err != nil {
		t.Skip(err)
	}
	old, big, small := newFixture(1, 300_000, 1000, 2), newFixture(2, 1_000_000, 1000, 2), newFixture(3, 400_000, 1000, 1)
	old.spill(t, dir)
	wantFull := func(err error, f fixture, name string) {
		t.Helper()
		files, _ := os.ReadDir(spillPath(dir, f.Version))
		if !errors.Is(err, syscall.ENOSPC) || !strings.Contains(err.Error(), "/"+name+": ") || len(files) != 1 {
			t.Fatalf("got %v and files %v; want no space for %s, and only the first part", err, files, name)
		}
		must(t, Prune(dir, 1))
		must(t, old.load(t, dir))
	}

	big.write(t, dir, 0)
	wantFull(WritePart(t.Context(), dir, big.Version, 1, big.parts[1]), big, partName(1))
	must(t, Abandon(dir, big.Version))

	small.write(t, dir, 0)
	if err := os.WriteFile(dir+"/ballast", big.stream, 0o666); !errors.Is(err, syscall.ENOSPC) {
		t.Fatal(err)
	}
	_, err := Seal(dir, small.Version)
	wantFull(err, small, manifestName)

	must(t, os.Remove(dir+"/ballast"))
	_, err = Seal(dir, small.Version)
	must(t, errors.Join(err, small.load(t, dir)))
}
