package main

import (
	"bytes"
	"encoding/binary"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/base/spill"
)

// wantExported checks that out holds want and is alone in its directory.
func wantExported(t *testing.T, out string, want []byte) {
	t.Helper()
	if got, err := os.ReadFile(out); err != nil || !bytes.Equal(got, want) {
		t.Fatalf("the file holds other bytes: %d for %d, error %v", len(got), len(want), err)
	}
	if files, _ := os.ReadDir(filepath.Dir(out)); len(files) != 1 {
		t.Fatalf("files left behind: %v", files)
	}
}

func TestExportReturnsTheExactFile(t *testing.T) {
	for _, length := range []int{0, 1, 64, 100_001, 2<<20 + 3} {
		dir, out := t.TempDir(), filepath.Join(t.TempDir(), "out")
		want, _ := spillFixture(t, dir, 1, length)
		if _, warnings, err := runSpillCommand(t, newExportCommand(), dir, "--out", out); err != nil || warnings != "" {
			t.Fatal(err, warnings)
		}
		wantExported(t, out, want)
	}
}

func TestExportWritesOnlyThePayloadOfVaryingBlocks(t *testing.T) {
	dir, out := t.TempDir(), filepath.Join(t.TempDir(), "out")
	stream, _ := binary.Append(nil, binary.LittleEndian, []uint64{0, 3, 8})
	stream = append(stream, "onethree"...)
	v := spill.Version{Number: 1, Blocks: 2, Bytes: 32, Length: 8, Parts: 1}
	if err := spill.WritePart(t.Context(), dir, v, 0, []spill.Extent{{Data: stream}}); err != nil {
		t.Fatal(err)
	}
	if sealed, err := spill.Seal(dir, v); !sealed {
		t.Fatal(err)
	}
	if _, _, err := runSpillCommand(t, newExportCommand(), dir, "--out", out); err != nil {
		t.Fatal(err)
	}
	wantExported(t, out, []byte("onethree"))
}

func TestExportFallsBackAndNeverWritesWrongBytes(t *testing.T) {
	dir, out := t.TempDir(), filepath.Join(t.TempDir(), "out")
	first, firstPath := spillFixture(t, dir, 1, 50_000)
	second, _ := spillFixture(t, dir, 2, 40_000)
	_, rotten := spillFixture(t, dir, 3, 2<<20)
	_, unfinished := spillFixture(t, dir, 4, 100)
	flipSpillByte(t, rotten+"/part-000002", 600_000)
	if err := os.Remove(unfinished + "/manifest"); err != nil {
		t.Fatal(err)
	}

	_, warnings, err := runSpillCommand(t, newExportCommand(), dir, "--out", out)
	if err != nil || !strings.Contains(warnings, "version 4") || !strings.Contains(warnings, rotten+"/part-000002") {
		t.Fatalf("error %v, warnings:\n%s", err, warnings)
	}
	wantExported(t, out, second)

	for want, args := range map[string][]string{
		"no good version":    {"--out", out, "--version", "3"},
		"it has 4, 3, 2, 1":  {"--out", out, "--version", "0"},
		"spill's own files":  {"--out", firstPath + "/manifest"},
		"not a regular file": {"--out", filepath.Dir(out)},
		"no such file":       {"--out", filepath.Dir(out) + "/absent/out"},
	} {
		if _, _, err := runSpillCommand(t, newExportCommand(), append(args, dir)...); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%v: got %v, want %q", args, err, want)
		}
		wantExported(t, out, second)
	}

	if _, _, err := runSpillCommand(t, newExportCommand(), dir, "--out", out, "--version", "1"); err != nil {
		t.Fatal(err)
	}
	wantExported(t, out, first)
}
