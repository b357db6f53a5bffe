package spill

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"
)

func wantNumbers(t *testing.T, dir string, want ...uint64) []Entry {
	t.Helper()
	entries, err := List(dir)
	must(t, err)
	var got []uint64
	for _, entry := range entries {
		got = append(got, entry.Number)
	}
	if !slices.Equal(got, want) {
		t.Fatalf("versions %v, want %v", got, want)
	}
	return entries
}

func TestListOfMissingDirectory(t *testing.T) {
	if _, err := List(filepath.Join(t.TempDir(), "absent")); !errors.Is(err, fs.ErrNotExist) {
		t.Fatal(err)
	}
}

func TestPruneCountsOnlyGoodSpills(t *testing.T) {
	dir := t.TempDir()
	var paths []string
	for number := range uint64(9) {
		paths = append(paths, newFixture(number, 100, 10, 2).spill(t, dir))
	}
	must(t, os.Remove(paths[8]+"/manifest"))
	flip(t, paths[7]+"/manifest", headerBytes+30, 1)
	must(t, os.Truncate(paths[6]+"/part-000001", 150))
	must(t, os.Remove(paths[5]+"/part-000000"))
	must(t, os.Remove(paths[2]+"/manifest"))
	must(t, os.WriteFile(paths[2]+"/.part-000001.0123456789abcdef.tmp", nil, 0o666))
	setFormat(t, paths[0]+"/manifest", 2)

	must(t, Prune(dir, 4))
	entries := wantNumbers(t, dir, 8, 7, 6, 5, 4, 3, 2, 1, 0)
	for i, want := range []error{ErrUnsealed, ErrCorrupt, nil, nil, nil, nil, ErrUnsealed, nil, ErrNewerFormat} {
		if !errors.Is(entries[i].Err, want) {
			t.Errorf("version %d: got %v, want %v", entries[i].Number, entries[i].Err, want)
		}
	}
	must(t, Prune(dir, 2))
	wantNumbers(t, dir, 8, 7, 6, 5, 4, 3, 0)
	if Prune(dir, 0) == nil {
		t.Error("keeping nothing was accepted")
	}
	must(t, Prune(dir, 1))
	wantNumbers(t, dir, 8, 7, 6, 5, 4, 0)
	must(t, newFixture(4, 100, 10, 2).load(t, dir))
}

func TestPruneLeavesOtherFiles(t *testing.T) {
	dir, archive := t.TempDir(), t.TempDir()
	archived := newFixture(0, 100, 10, 2)
	must(t, os.Symlink(archived.spill(t, archive), spillPath(dir, archived.Version)))
	old := newFixture(1, 100, 10, 2).spill(t, dir)
	newFixture(2, 100, 10, 2).spill(t, dir)
	others := []string{dir + "/manifest", dir + "/v1-1/part-000000", old + "/notes", old + "/part-1", old + "/part-000000.bak"}
	for _, path := range others {
		must(t, os.MkdirAll(filepath.Dir(path), 0o777))
		must(t, os.WriteFile(path, nil, 0o666))
	}
	must(t, Prune(dir, 1))
	for _, path := range others {
		_, err := os.Stat(path)
		must(t, err)
	}
	if files, _ := os.ReadDir(old); len(files) != 3 {
		t.Errorf("the pruned spill holds %v", files)
	}
	must(t, archived.load(t, dir))
}

func TestEqualNumbersAreOrderedByTime(t *testing.T) {
	dir := t.TempDir()
	for id, age := range []time.Duration{2: time.Hour, 1: time.Minute, 0: 2 * time.Hour} {
		f := newFixture(5, 10, 10, 1)
		f.ID = uint64(id)
		f.write(t, dir, 0)
		must(t, os.Chtimes(spillPath(dir, f.Version)+"/part-000000", time.Time{}, time.Now().Add(-age)))
		_, err := Seal(dir, f.Version)
		must(t, err)
	}
	inProgress := newFixture(5, 20, 10, 2)
	inProgress.write(t, dir, 0)
	must(t, Prune(dir, 1))
	entries := wantNumbers(t, dir, 5, 5)
	if entries[0].ID != 1 || entries[1].ID != inProgress.ID {
		t.Fatalf("kept %+v", entries)
	}
	for _, entry := range entries {
		must(t, Abandon(dir, entry.Version))
	}
	must(t, wantNumbers(t, dir, 5)[0].Err)
}
