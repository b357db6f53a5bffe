package main

import (
	"errors"
	"io"
	"os"
	"path/filepath"
	"strings"
	"testing"
)

// An edit replaces text in a source, and should get the given verdict.
type edit struct {
	name, from, to string
	want           error
}

func testEdits(t *testing.T, source string, entries func(*testing.T, string) []string, edits []edit) {
	before := map[string][]string{"record.txt": entries(t, source)}
	for _, e := range edits {
		t.Run(e.name, func(t *testing.T) {
			dir := t.TempDir()
			if err := check(io.Discard, dir, before, true); err != nil || !strings.Contains(source, e.from) {
				t.Fatalf("cannot record (%v), or the source lacks %q", err, e.from)
			}
			after := map[string][]string{"record.txt": entries(t, strings.Replace(source, e.from, e.to, 1))}
			var report strings.Builder
			if err := check(&report, dir, after, false); !errors.Is(err, e.want) {
				t.Fatalf("got %v, want %v\n%s", err, e.want, &report)
			}
			// An update settles additions, and nothing else.
			for _, update := range []bool{true, false} {
				if err := check(io.Discard, dir, after, update); (err != nil) != errors.Is(e.want, errBroken) {
					t.Errorf("after an update: %v", err)
				}
			}
		})
	}
}

func read(t *testing.T, path string) string {
	t.Helper()
	text, err := os.ReadFile(path)
	if err != nil {
		t.Fatal(err)
	}
	return string(text)
}

func TestGo(t *testing.T) {
	const source = `package p
const Max = 3
var Err error
type Source interface{ Next() int }
type inner struct{}
func (inner) Promoted() {}
type Store struct { inner; Size int; hidden int }
func (s Store) Load(first int, more ...int) error { return nil }
func Each[T any](values []T) {}
`
	testEdits(t, source, func(t *testing.T, source string) []string {
		dir := t.TempDir()
		err := errors.Join(os.WriteFile(filepath.Join(dir, "go.mod"), []byte("module p\ngo 1.26\n"), 0o600),
			os.WriteFile(filepath.Join(dir, "p.go"), []byte(source), 0o600))
		entries, listErr := goEntries(dir, ".")
		if err := errors.Join(err, listErr); err != nil {
			t.Fatal(err)
		}
		return entries
	}, []edit{
		{"renamed parameter", "first int", "start int", nil},
		{"private field", "hidden int", "secret string", nil},
		{"new field", "Size int", "Size, Count int", errStale},
		{"removed variable", "var Err error", "", errBroken},
		{"constant", "Max = 3", "Max = 4", errBroken},
		{"field type", "Size int", "Size int64", errBroken},
		{"variadic", "...int", "[]int", errBroken},
		{"receiver", "s Store", "s *Store", errBroken},
		{"promoted method", "inner; ", "", errBroken},
		{"interface method", "Next() int", "Next() int; Close()", errBroken},
		{"constraint", "T any", "T comparable", errBroken},
		{"comparability", "hidden int", "hidden []int", errBroken},
	})
}

func TestHeader(t *testing.T) {
	testEdits(t, read(t, "../../../cmd/librmastore/rmastore.h"), func(t *testing.T, source string) []string {
		entries, err := headerEntries(source)
		if err != nil {
			t.Fatal(err)
		}
		return entries
	}, []edit{
		{"comment", "Collective.", "It is collective; int x;", nil},
		{"renamed parameter", "int *done", "int *finished", nil},
		{"new function", "int rmastore_progress(void);", "int rmastore_progress(void); int rmastore_new(int a);", errStale},
		{"field at the end", "} rmastore_config;", "int more; } rmastore_config;", errStale},
		{"field in the middle", "int spares;", "int more; int spares;", errBroken},
		{"field in a struct without a size", "} rmastore_run;", "int more; } rmastore_run;", errBroken},
		{"removed function", "int rmastore_progress(void);", "", errBroken},
		{"parameter type", "int *done", "long *done", errBroken},
		{"code", "RMASTORE_ERR_LOST = 2", "RMASTORE_ERR_LOST = 99", errBroken},
		{"macro", "RMASTORE_NEWEST 0", "RMASTORE_NEWEST 1", errBroken},
	})
	for _, unknown := range []string{"extern int rmastore_level;", "enum { A, B };"} {
		if _, err := headerEntries(unknown); err == nil {
			t.Errorf("%q was accepted", unknown)
		}
	}
}

func TestFortran(t *testing.T) {
	const dir = "../../../cmd/librmastore/fortran/"
	testEdits(t, read(t, dir+"rmastore.f90")+read(t, dir+"rmastore_blocks.inc"), func(_ *testing.T, source string) []string {
		return fortranEntries(source)
	}, []edit{
		{"local variable", "integer(c_int) :: flag\n", "integer(c_int) :: flag, other\n", nil},
		{"no longer public", "rmastore_open, ", "", errBroken},
		{"argument order", "rmastore_test(store, done, ierror)", "rmastore_test(store, ierror, done)", errBroken},
		{"argument type", "logical, intent(out) :: done", "integer, intent(out) :: done", errBroken},
		{"generic", "open_integer, open_f08", "open_integer", errBroken},
		{"component", "integer :: keep = 0", "", errBroken},
	})
}

func TestFlags(t *testing.T) {
	const help = "Stores a file.\n\nFlags:\n      --json        print JSON\n  -n, --ranks int   how many\n\nMore text.\n"
	testEdits(t, help, func(_ *testing.T, help string) []string { return flagEntries("rmastore drill", help) }, []edit{
		{"wording", "int   how many", "N   the count", nil},
		{"new shorthand", "    --json", "-j, --json", errStale},
		{"removed shorthand", "-n, ", "    ", errBroken},
		{"renamed", "--ranks", "--processes", errBroken},
		{"now takes a value", "--json  ", "--json FILE  ", errBroken},
	})
}
