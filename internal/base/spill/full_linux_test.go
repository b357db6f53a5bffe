package spill

import (
	"errors"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/unprivileged"
)

func TestFullDisk(t *testing.T) {
	dir := unprivileged.Tmpfs(t, "1m")
	if dir == "" {
		return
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
