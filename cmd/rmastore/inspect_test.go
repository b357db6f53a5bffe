package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/internal/base/spill"
)

// spillFixture spills a file of the given length as three parts, and returns
// the file and the spill's directory.
func spillFixture(t *testing.T, dir string, number uint64, length int) (content []byte, path string) {
	t.Helper()
	stream := make([]byte, (length+63)/64*64)
	for i := range length {
		stream[i] = byte(uint64(i)*31 + uint64(i>>8) + number)
	}
	v := spill.Version{Number: number, ID: 7, Blocks: uint64(len(stream) / 64), BlockSize: 64, Bytes: uint64(len(stream)), Length: uint64(length), Parts: 3}
	for part := range v.Parts {
		first, end := part*len(stream)/3, (part+1)*len(stream)/3
		if err := spill.WritePart(t.Context(), dir, v, part, []spill.Extent{{Offset: uint64(first), Data: stream[first:end]}}); err != nil {
			t.Fatal(err)
		}
	}
	if sealed, err := spill.Seal(dir, v); !sealed {
		t.Fatal("not sealed:", err)
	}
	return stream[:length], filepath.Join(dir, fmt.Sprintf("v%08d-%016x", number, v.ID))
}

func flipSpillByte(t *testing.T, path string, offset int) {
	t.Helper()
	content, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	content[offset] ^= 4
	if err := os.WriteFile(path, content, 0o666); err != nil {
		t.Fatal(err)
	}
}

func runSpillCommand(t *testing.T, cmd *cobra.Command, args ...string) (stdout, stderr string, err error) {
	var out, warnings bytes.Buffer
	cmd.SetOut(&out)
	cmd.SetErr(&warnings)
	cmd.SetArgs(args)
	cmd.SilenceUsage, cmd.SilenceErrors = true, true
	err = cmd.ExecuteContext(t.Context())
	return out.String(), warnings.String(), err
}

func TestInspectNamesEachDamagedFile(t *testing.T) {
	dir := t.TempDir()
	var paths []string
	for number := range uint64(4) {
		_, path := spillFixture(t, dir, number, 30_000)
		paths = append(paths, path)
	}
	if err := os.Remove(filepath.Join(paths[3], "manifest")); err != nil {
		t.Fatal(err)
	}
	if out, _, err := runSpillCommand(t, newInspectCommand(), dir); err != nil || !strings.Contains(out, "unfinished") {
		t.Fatalf("an unfinished spill must be listed and not be damage: %v\n%s", err, out)
	}

	want := []string{paths[2] + "/manifest", paths[2] + "/part-000001", paths[1] + "/part-000000", paths[1] + "/part-000002"}
	flipSpillByte(t, want[0], 9)
	flipSpillByte(t, want[1], 9000)
	if err := os.Truncate(want[2], 5000); err != nil {
		t.Fatal(err)
	}
	if err := os.Remove(want[3]); err != nil {
		t.Fatal(err)
	}
	out, _, err := runSpillCommand(t, newInspectCommand(), dir)
	for _, path := range want {
		if err == nil || !strings.Contains(out, path+": ") {
			t.Errorf("error %v, and %s should be named in:\n%s", err, path, out)
		}
	}

	out, _, err = runSpillCommand(t, newInspectCommand(), dir, "--json")
	var report inspectReport
	if bad := json.Unmarshal([]byte(out), &report); bad != nil || err == nil || report.OK {
		t.Fatalf("parse error %v, command error %v, output:\n%s", bad, err, out)
	}
	var named []string
	var statuses []spillStatus
	for _, v := range report.Versions {
		statuses = append(statuses, v.Status)
		for _, file := range v.Damage {
			named = append(named, file.Path)
		}
	}
	if !slices.Equal(named, want) || !slices.Equal(statuses, []spillStatus{spillUnfinished, spillDamaged, spillDamaged, spillGood}) {
		t.Errorf("statuses %v, damaged %v", statuses, named)
	}
}

func TestInspectSaysWhereToLook(t *testing.T) {
	job := t.TempDir()
	_, version := spillFixture(t, filepath.Join(job, "state"), 1, 100)
	for dir, want := range map[string]string{
		job:                   "name one of: " + job + "/state",
		version:               "directory above it, " + job + "/state",
		version + "/manifest": "not a directory",
		job + "/absent":       "no such file",
		t.TempDir():           "holds no spill",
	} {
		if _, _, err := runSpillCommand(t, newInspectCommand(), dir); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("inspect %s: got %v, want %q", dir, err, want)
		}
	}
}
