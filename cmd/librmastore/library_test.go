package main

import (
	"debug/elf"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func TestFeatures(t *testing.T) {
	run(t, launch.Job{Ranks: 4, Program: []string{compile(t, "testdata/features.c"), t.TempDir()}})
}

func TestMistakes(t *testing.T) {
	run(t, launch.Job{Ranks: 3, Program: []string{compile(t, "testdata/mistakes.c")}})
}

func TestHostIsLeftAlone(t *testing.T) {
	// Where MPI links UCX, that takes signals over as it loads, unless told not to.
	job := launch.Job{Ranks: 2, Program: []string{compile(t, "testdata/host.c")}, Env: []string{"UCX_HANDLE_ERRORS=none", "UCX_ERROR_SIGNALS=", "UCX_DEBUG_SIGNO=0"}}
	run(t, job)
	if mpitest.Launcher(t).ULFM {
		job.Env = append(job.Env, "RMASTORE_SKIP_WORKAROUNDS=tcp-crash,revoke-crash")
		run(t, job)
	}
}

func TestDeaths(t *testing.T) {
	program := compile(t, "testdata/deaths.c")
	for _, c := range []struct {
		name  string
		ranks int
		dies  []int
	}{{"loss", 4, nil}, {"spare", 5, []int{1}}, {"background", 4, []int{1}}} {
		t.Run(c.name, func(t *testing.T) {
			run(t, launch.Job{Ranks: c.ranks, Program: []string{program, c.name, filepath.Join(t.TempDir(), "loaded")}}, c.dies...)
		})
	}
}

func TestParity(t *testing.T) {
	mpitest.NeedSurvival(t)
	run(t, launch.Job{Ranks: 5, Program: []string{compile(t, "testdata/parity.c")}}, 1, 3)
}

func TestADeathInsideFinalizeIsNoError(t *testing.T) {
	mpitest.NeedULFM(t)
	killer := mpitest.Compile(t, "-shared", "-fPIC", "../../rma/testdata/die_in_finalize.c")
	run(t, launch.Job{Ranks: 4, Program: []string{compile(t, "testdata/finalize.c")}, Env: []string{"LD_PRELOAD=" + killer}}, 1)
}

func TestFortranModule(t *testing.T) {
	run(t, launch.Job{Ranks: 4, Program: []string{compile(t, "testdata/module.f90"), t.TempDir()}})
}

func TestPanicBecomesACode(t *testing.T) {
	code := guard(func() error { panic("a bug") })
	if other := codeOf(os.ErrPermission); code != other || code == 0 {
		t.Errorf("a panic gave code %d, not RMASTORE_ERR_OTHER (%d)", code, other)
	}
}

// matches maps the first group of each match in a file to its last.
func matches(t *testing.T, file, pattern string) map[string]string {
	t.Helper()
	text, err := os.ReadFile(file)
	if err != nil {
		t.Fatal(err)
	}
	found := map[string]string{}
	for _, m := range regexp.MustCompile(pattern).FindAllStringSubmatch(string(text), -1) {
		found[m[1]] = m[len(m)-1]
	}
	if len(found) == 0 {
		t.Fatalf("nothing in %s matches %s", file, pattern)
	}
	return found
}

func headerFunctions(t *testing.T) []string {
	return slices.Sorted(maps.Keys(matches(t, "rmastore.h", `\b(rmastore_\w+)\(`)))
}

func TestExportsAreTheHeader(t *testing.T) {
	file, err := elf.Open(filepath.Join(libraryDir(t), "librmastore.so"))
	if err != nil {
		t.Fatal(err)
	}
	defer func() { _ = file.Close() }()
	if soname, err := file.DynString(elf.DT_SONAME); err != nil || !slices.Equal(soname, []string{"librmastore.so.1"}) {
		t.Errorf("soname %q (%v)", soname, err)
	}
	symbols, err := file.DynamicSymbols()
	if err != nil {
		t.Fatal(err)
	}
	var exported []string
	for _, s := range symbols {
		if s.Section != elf.SHN_UNDEF {
			exported = append(exported, s.Name)
		}
	}
	slices.Sort(exported)
	if want := headerFunctions(t); !slices.Equal(exported, want) {
		t.Errorf("the library exports\n%v\nbut the header declares\n%v", exported, want)
	}
}

func TestFortranFollowsTheHeader(t *testing.T) {
	const constant = `(RMASTORE_\w+) = (\d+)`
	want := matches(t, "rmastore.h", constant)
	maps.Copy(want, matches(t, "rmastore.h", `#define (RMASTORE_\w+) (\d+)`))
	if got := matches(t, "fortran/rmastore.f90", constant); !maps.Equal(got, want) {
		t.Errorf("Fortran has\n%v\nbut C has\n%v", got, want)
	}
	public := strings.Join(slices.Collect(maps.Keys(matches(t, "fortran/rmastore.f90", `(?m)^  public :: (.*)`))), ", ")
	onlyC := []string{"rmastore_begin_with", "rmastore_fopen", "rmastore_protect_movable", "rmastore_element_bytes_fortran"}
	for _, name := range headerFunctions(t) {
		if !slices.Contains(onlyC, name) && !slices.Contains(strings.Split(public, ", "), strings.TrimSuffix(name, "_fortran")) {
			t.Errorf("the module lacks %s", name)
		}
	}
}

func TestHeaderIsStrictC99(t *testing.T) {
	mpitest.Compile(t, "-std=c99", "-pedantic-errors", "-fsyntax-only", "-x", "c", "rmastore.h")
}
