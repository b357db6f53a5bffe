package spill

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"math/rand/v2"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"sync"
	"testing"

	"pgregory.net/rapid"
)

// failer is what *testing.T and *rapid.T have in common.
type failer interface {
	Helper()
	Fatal(...any)
}

func must(t failer, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// fixture is a version whose every byte depends on its position and number.
type fixture struct {
	Version
	stream []byte
	parts  [][]Extent
}

// newFixture deals runs of runBytes to the parts in turn.
func newFixture(number uint64, size, runBytes, parts int) fixture {
	f := fixture{
		Version: Version{Number: number, ID: 0xfeed0000 + number, Blocks: uint64(size), BlockSize: 1, Bytes: uint64(size), Length: uint64(size), Parts: parts},
		stream:  make([]byte, size),
		parts:   make([][]Extent, parts),
	}
	for i := range f.stream {
		x := (uint64(i) + number<<40) * 0x9e3779b97f4a7c15
		f.stream[i] = byte((x ^ x>>29) * 0xbf58476d1ce4e5b9 >> 56)
	}
	for at := 0; at < size; at += runBytes {
		part := at / runBytes % parts
		f.parts[part] = append(f.parts[part], Extent{uint64(at), f.stream[at:min(at+runBytes, size)]})
	}
	return f
}

func (f fixture) write(t failer, dir string, part int) {
	t.Helper()
	must(t, WritePart(context.Background(), dir, f.Version, part, f.parts[part]))
}

// spill writes and seals every part, and returns the spill's directory.
func (f fixture) spill(t failer, dir string) string {
	t.Helper()
	for part := range f.parts {
		f.write(t, dir, part)
		if sealed, err := Seal(dir, f.Version); err != nil || sealed != (part == f.Parts-1) {
			t.Fatal("after part", part, "Seal returned", sealed, err)
		}
	}
	return spillPath(dir, f.Version)
}

// load reads the whole stream. Wrong bytes fail the test, error or no error.
func (f fixture) load(t failer, dir string) error {
	t.Helper()
	r, err := Open(dir, Version{Number: f.Number, ID: f.ID})
	if err != nil {
		return err
	}
	defer func() { must(t, r.Close()) }()
	got := make([]byte, len(f.stream))
	err = r.ReadAt(got, 0)
	if err != nil {
		got = bytes.TrimRight(got, "\x00")
	}
	if r.Version() != f.Version || !bytes.Equal(got, f.stream[:len(got)]) {
		t.Fatal("wrong bytes from version", r.Version(), "with error", err)
	}
	return err
}

func TestAnyTilingReadsBack(t *testing.T) {
	base := t.TempDir()
	rapid.Check(t, func(t *rapid.T) {
		dir, err := os.MkdirTemp(base, "")
		must(t, err)
		lengths := rapid.SliceOfN(rapid.OneOf(rapid.IntRange(0, 9000), rapid.SampledFrom([]int{4080, 4096, 300_000})), 0, 12).Draw(t, "lengths")
		size := 0
		for _, n := range lengths {
			size += n
		}
		f := newFixture(1, size, size+1, rapid.IntRange(1, 4).Draw(t, "parts"))
		clear(f.parts)
		at := 0
		for _, n := range lengths {
			part := rapid.IntRange(0, f.Parts-1).Draw(t, "part")
			f.parts[part] = append(f.parts[part], Extent{uint64(at), f.stream[at : at+n]})
			at += n
		}
		f.spill(t, dir)
		must(t, f.load(t, dir))
		r, err := Open(dir, f.Version)
		must(t, err)
		for range 10 {
			first := rapid.IntRange(0, size).Draw(t, "first")
			got := make([]byte, rapid.IntRange(0, size-first).Draw(t, "length"))
			must(t, r.ReadAt(got, uint64(first)))
			if !bytes.Equal(got, f.stream[first:first+len(got)]) {
				t.Fatal("wrong bytes")
			}
		}
		must(t, r.Verify(context.Background(), 0, 1))
		if r.ReadAt(make([]byte, 1), uint64(size)) == nil || r.ReadAt(make([]byte, 2), math.MaxUint64) == nil {
			t.Fatal("read past the end")
		}
		must(t, r.Close())
		if err := r.ReadAt(nil, 0); !errors.Is(err, fs.ErrClosed) {
			t.Fatal("after Close:", err)
		}
		must(t, os.RemoveAll(dir))
	})
}

func TestWritePartRefusesBadArguments(t *testing.T) {
	good := Version{Blocks: 2, BlockSize: 8, Bytes: 16, Parts: 1}
	data := make([]byte, 8)
	for want, c := range map[string]struct {
		v       Version
		part    int
		extents []Extent
	}{
		"0 parts":          {v: Version{BlockSize: 1}},
		"do not make":      {v: Version{Blocks: 1 << 58, BlockSize: 64, Parts: 1}},
		"do not fit":       {v: Version{Blocks: 2, Bytes: 16, Parts: 1}},
		"impossible size":  {v: Version{Blocks: math.MaxUint64, Parts: 1}},
		"exceeds":          {v: Version{Blocks: 1, Bytes: 20, Length: 5, Parts: 1}},
		"no part 1":        {v: good, part: 1},
		"the previous one": {v: good, extents: []Extent{{0, data}, {7, data}}},
		"stream's end":     {v: good, extents: []Extent{{math.MaxUint64, data}}},
	} {
		if err := WritePart(t.Context(), t.TempDir(), c.v, c.part, c.extents); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestSealRefusesPartsThatDoNotTile(t *testing.T) {
	for want, change := range map[string]func(*fixture){
		"bytes 10 to 19":    func(f *fixture) { f.parts[1] = f.parts[1][1:] },
		"bytes 30 to 39":    func(f *fixture) { f.parts[1] = f.parts[1][:1] },
		"both hold byte 19": func(f *fixture) { f.parts[0][1] = Extent{19, f.stream[19:30]} },
		"describes":         func(f *fixture) { f.Length-- },
	} {
		dir, f := t.TempDir(), newFixture(1, 40, 10, 2)
		v := f.Version
		change(&f)
		f.write(t, dir, 0)
		f.write(t, dir, 1)
		if sealed, err := Seal(dir, v); sealed || err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, %v; want %q", sealed, err, want)
		}
	}
}

func TestRanksWriteSealAndPruneAtOnce(t *testing.T) {
	const ranks, versions = 6, 12
	dir := filepath.Join(t.TempDir(), "new", "spill")
	var all sync.WaitGroup
	for rank := range ranks {
		all.Go(func() {
			for number := range uint64(versions) {
				f := newFixture(number, 20_000, 1000, ranks)
				err := WritePart(t.Context(), dir, f.Version, rank, f.parts[rank])
				for range 2 {
					_, sealErr := Seal(dir, f.Version)
					err = errors.Join(err, sealErr, Prune(dir, 2))
				}
				if err != nil {
					t.Error(err)
				}
			}
		})
	}
	all.Wait()
	wantNumbers(t, dir, versions-1, versions-2)
	must(t, newFixture(versions-1, 20_000, 1000, ranks).load(t, dir))
	must(t, newFixture(versions-2, 20_000, 1000, ranks).load(t, dir))
}

// cancelAfter is a context that is cancelled once it has been asked often enough.
type cancelAfter struct {
	context.Context
	left int
}

func (c *cancelAfter) Err() error {
	if c.left--; c.left < 0 {
		return context.Canceled
	}
	return nil
}

func TestCancelledWriteLeavesNoFile(t *testing.T) {
	dir, f := t.TempDir(), newFixture(1, 1<<20, 1<<20, 1)
	err := WritePart(&cancelAfter{t.Context(), 100}, dir, f.Version, 0, f.parts[0])
	if files, bad := os.ReadDir(spillPath(dir, f.Version)); !errors.Is(err, context.Canceled) || bad != nil || len(files) > 0 {
		t.Fatal(err, bad, files)
	}
}

func allocatedBy(work func()) uint64 {
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	work()
	runtime.ReadMemStats(&after)
	return after.TotalAlloc - before.TotalAlloc
}

func TestWritePartHoldsNoCopy(t *testing.T) {
	dir, f := t.TempDir(), newFixture(1, 16<<20, 16<<20, 1)
	if n := allocatedBy(func() { f.write(t, dir, 0) }); n > 1<<20 {
		t.Errorf("writing 16 MiB allocated %d bytes", n)
	}
}

// bytesRead is how much this process has read so far.
func bytesRead(t *testing.T) (n int) {
	text, err := os.ReadFile("/proc/self/io")
	if err != nil {
		t.Skip(err)
	}
	_, err = fmt.Sscanf(string(text), "rchar: %d", &n)
	must(t, err)
	return n
}

func TestManyPartsCostAReaderLittle(t *testing.T) {
	const parts, runs, runBytes = 200, 64, 100
	dir, f := t.TempDir(), newFixture(1, parts*runs*runBytes, runBytes, parts)
	info, err := os.Stat(filepath.Join(f.spill(t, dir), manifestName))
	must(t, err)
	if info.Size() > parts*runs*21 {
		t.Errorf("the manifest has %d bytes for %d extents", info.Size(), parts*runs)
	}
	filesBefore, _ := os.ReadDir("/proc/self/fd")
	before := bytesRead(t)
	r, err := Open(dir, f.Version)
	must(t, err)
	must(t, r.ReadAt(make([]byte, 10), rand.New(rand.NewPCG(1, 1)).Uint64N(f.Bytes-10)))
	if n := bytesRead(t) - before; n > 12*frameBytes {
		t.Errorf("opening and reading 10 bytes read %d; the manifest has %d", n, info.Size())
	}
	got := make([]byte, 2*parts*runBytes)
	must(t, r.ReadAt(got, 0))
	if files, _ := os.ReadDir("/proc/self/fd"); len(files)-len(filesBefore) > maxOpenParts+1 || !bytes.Equal(got, f.stream[:len(got)]) {
		t.Errorf("wrong bytes, or too many files open: %d", len(files)-len(filesBefore))
	}
	must(t, r.Close())
	if files, _ := os.ReadDir("/proc/self/fd"); len(files) > len(filesBefore) {
		t.Errorf("%d files left open", len(files)-len(filesBefore))
	}
}
