package trace

import (
	"bytes"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"testing"

	"github.com/rmastore/rmastore/internal/tracereport"
)

func TestPhasesOfStrippedGoCode(t *testing.T) {
	needProbes(t)
	dir := t.TempDir()
	program, library, host := filepath.Join(dir, "marks"), filepath.Join(dir, "libmarks.so"), filepath.Join(dir, "host")
	for _, build := range [][]string{
		{"go", "build", "-ldflags=-s -w", "-o", program, "./testdata/marks"},
		{"go", "build", "-ldflags=-s -w", "-buildmode=c-shared", "-o", library, "./testdata/marks"},
		{"strip", program, library},
		{"gcc", "-o", host, "testdata/host.c", library},
	} {
		start(t, command(t, build...))()
	}
	for _, path := range []string{program, host} {
		t.Run(filepath.Base(path), func(t *testing.T) {
			trace := must(Run(t.Context(), command(t, path), Config{}))
			phases := summarize(t, trace).Phases
			if len(phases) != 3 {
				t.Fatalf("phases %+v", phases)
			}
			recovery, load, repair := phases[0], phases[1], phases[2]
			if recovery.Name != "recover" || recovery.Timed != 1 || recovery.MaxUs < 60_000 ||
				load.Name != "load" || load.Timed != 3 || load.MedianUs < 20_000 || load.MaxUs > recovery.MaxUs-40_000 ||
				repair.Name != "repair" || repair.Unfinished != 1 {
				t.Errorf("phases %+v", phases)
			}
			if p := trace.record.Processes; len(p) != 1 || p[0].Signal != "SIGKILL" {
				t.Errorf("processes %+v", p)
			}
		})
	}
}

func TestTransportsLoadedLater(t *testing.T) {
	needProbes(t)
	if runtime.GOARCH != "amd64" {
		t.Skip("the program waits for an x86 breakpoint")
	}
	library, program := filepath.Join(t.TempDir(), "libstandin.so"), filepath.Join(t.TempDir(), "program")
	start(t, command(t, "gcc", "-DLIBRARY", "-shared", "-fcf-protection=none", "-o", library, "testdata/transports.c"))()
	start(t, command(t, "gcc", "-o", program, "testdata/transports.c", "-ldl"))()
	_, s := record(t, command(t, program, library), Config{})
	want := []tracereport.Calls{
		{Name: "ucp_get_nbx", Calls: 1, Bytes: 4096},
		{Name: "psm2_am_request_short", Calls: 1, Bytes: 64},
		{Name: "psm2_mq_isend2", Calls: 1, Bytes: 512},
	}
	if !slices.Equal(s.Transport, want) || !slices.Contains(s.Sources, tracereport.Source{Layer: tracereport.Transport, Hook: "uprobes in " + library}) {
		t.Errorf("calls %v from %v", s.Transport, s.Sources)
	}
}

func TestCheapestEntry(t *testing.T) {
	const endbr, loadRAX, loadRDI, push = "\xf3\x0f\x1e\xfa", "\x48\x8b\x05abcd", "\x48\x8b\x3dabcd", "\x41\x54"
	for code, want := range map[string]uint64{
		push:                    0,
		endbr + "\x55":          4,
		endbr + loadRAX + push:  11,
		loadRDI + push:          0, // an argument would be lost
		endbr + "\x48\x83\xec8": 0, // the stack would have moved
	} {
		if got := cheapestEntry(append([]byte(code), make([]byte, 16)...)); got != want {
			t.Errorf("% x: %d, want %d", code, got, want)
		}
	}
}

// A job may map anything as code.
func FuzzReadLibrary(f *testing.F) {
	program := must(os.ReadFile("/bin/true"))
	f.Add(program)
	f.Add(program[:len(program)/2])
	f.Add([]byte("#!/bin/sh"))
	f.Fuzz(func(t *testing.T, file []byte) {
		if lib := readLibrary(bytes.NewReader(file)); lib.hasMPI && !bytes.Contains(file, []byte("PMPI_Get")) {
			t.Error("found an MPI that is not there")
		}
	})
}
