package spill

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/zeebo/xxh3"
)

func read(t failer, path string) []byte {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	return content
}

// overwrite changes a file in place, which is far quicker than rewriting it.
func overwrite(t failer, path string, offset int, data []byte) {
	t.Helper()
	f, err := os.OpenFile(path, os.O_WRONLY, 0)
	must(t, err)
	_, err = f.WriteAt(data, int64(offset))
	must(t, errors.Join(err, f.Close()))
}

func flip(t failer, path string, offset int, bits byte) {
	t.Helper()
	overwrite(t, path, offset, []byte{read(t, path)[offset] ^ bits})
}

// resum gives a header the checksum that its writer would.
func resum(raw []byte) []byte {
	return le.AppendUint64(raw[:headerBytes-sumBytes], xxh3.Hash(raw[:headerBytes-sumBytes]))
}

func setFormat(t failer, path string, format byte) {
	raw := read(t, path)
	raw[8] = format
	overwrite(t, path, 0, resum(raw))
}

// wantDamage checks that loading fails and that exactly these files are blamed.
func wantDamage(t *testing.T, dir string, f fixture, paths ...string) {
	t.Helper()
	if err := f.load(t, dir); !errors.Is(err, ErrCorrupt) || !slices.ContainsFunc(paths, func(path string) bool { return strings.Contains(err.Error(), path) }) {
		t.Fatalf("load returned %v, want it to blame %v", err, paths)
	}
	found, err := Check(t.Context(), Entry{Version: f.Version, Path: spillPath(dir, f.Version)})
	if err != nil || !slices.EqualFunc(found, paths, func(e *FileError, path string) bool { return e.Path == path }) {
		t.Fatalf("Check returned %v, %v; want %v", found, err, paths)
	}
}

func TestEveryFlipAndTruncationIsCaught(t *testing.T) {
	dir, f := t.TempDir(), newFixture(1, 4300, 4100, 2)
	f.parts = [][]Extent{{{0, f.stream[:100]}, {200, f.stream[200:]}}, {{100, f.stream[100:200]}}}
	paths, _ := filepath.Glob(f.spill(t, dir) + "/*")
	if len(paths) != 3 {
		t.Fatal(paths)
	}
	for _, path := range paths {
		original := read(t, path)
		for at := range original {
			overwrite(t, path, at, []byte{original[at] ^ 1<<(at%8)})
			wantDamage(t, dir, f, path)
			overwrite(t, path, at, original[at:at+1])
		}
		for size := len(original) + 1; size >= 0; size-- {
			must(t, os.Truncate(path, int64(size)))
			if size != len(original) {
				wantDamage(t, dir, f, path)
			}
		}
		overwrite(t, path, 0, original)
		must(t, f.load(t, dir))
	}
}

func TestMisplacedPiecesAreCaught(t *testing.T) {
	dir, f := t.TempDir(), newFixture(1, 40_000, 5000, 2)
	path := f.spill(t, dir)
	first, second := path+"/part-000000", path+"/part-000001"
	original := read(t, first)
	frame := func(file []byte, i int) []byte { return file[headerBytes+i*frameBytes:][:frameBytes] }

	resubmitted := newFixture(2, 40_000, 5000, 2)
	resubmitted.Number = 1
	foreign := read(t, resubmitted.spill(t, dir)+"/part-000000")
	retiled := newFixture(1, 40_000, 4000, 2)

	for name, content := range map[string][]byte{
		"swapped chunks":          slices.Concat(original[:headerBytes+frameBytes], frame(original, 2), frame(original, 1), original[headerBytes+3*frameBytes:]),
		"another part's chunk":    bytes.Replace(original, frame(original, 1), frame(read(t, second), 1), 1),
		"another submit's chunk":  bytes.Replace(original, frame(original, 1), frame(foreign, 1), 1),
		"a zeroed chunk":          bytes.Replace(original, frame(original, 1), make([]byte, frameBytes), 1),
		"another part":            read(t, second),
		"another submit's part":   foreign,
		"a part of another shape": read(t, retiled.spill(t, t.TempDir())+"/part-000000"),
		"the manifest":            read(t, path+"/manifest"),
	} {
		t.Run(name, func(t *testing.T) {
			must(t, os.WriteFile(first, content, 0o666))
			wantDamage(t, dir, f, first)
		})
	}
	must(t, os.Remove(first))
	must(t, syscall.Mkfifo(first, 0o600))
	wantDamage(t, dir, f, first)
}

func TestDamageSparesTheRest(t *testing.T) {
	dir, f := t.TempDir(), newFixture(1, 60_000, 20_000, 3)
	flip(t, f.spill(t, dir)+"/part-000001", headerBytes+10_000, 1)
	r, err := Open(dir, f.Version)
	must(t, err)
	defer func() { must(t, r.Close()) }()
	must(t, r.ReadAt(make([]byte, 25_000), 0))
	must(t, r.ReadAt(make([]byte, 25_000), 35_000))
	for of := 1; of <= 5; of++ {
		failures := 0
		for share := range of {
			if r.Verify(t.Context(), share, of) != nil {
				failures++
			}
		}
		if failures != 1 {
			t.Errorf("%d of %d shares saw the damage, want 1", failures, of)
		}
	}
}
