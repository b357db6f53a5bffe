package releasetest

import (
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// forgetCompilers drops what scripts/with-mpi does for conda's wrappers, so that
// make meets them as a user's does: with no C compiler, and no search path.
const forgetCompilers = `[[ -z ${RMASTORE_TEST_MPI:-} ]] || unset OMPI_CC OMPI_FC MPICH_CC MPICH_FC MPICC
`

// loadedMPI asks the dynamic loader which MPI libraries a file gets.
func (s *shell) loadedMPI(file string) string {
	s.t.Helper()
	return s.run(`ldd ` + file + ` | awk '$1 ~ /^libmpi(ch|_[a-z]*_[0-9]*)?\.so/ { print $3 }' | xargs realpath`)
}

// expectedMPI returns the library that the MPI under test gives a plain C program.
func (s *shell) expectedMPI() string {
	s.t.Helper()
	s.run(`echo 'int MPI_Finalize(void); int main(void) { return MPI_Finalize(); }' >plain.c && "${MPICC:-mpicc}" plain.c -o plain`)
	library := s.loadedMPI("plain")
	if prefix := os.Getenv("RMASTORE_TEST_MPI_PREFIX"); prefix != "" && !strings.HasPrefix(library, s.run(`realpath "$RMASTORE_TEST_MPI_PREFIX"`)+"/") {
		s.t.Fatalf("a C program loads %s, which is not in %s", library, prefix)
	}
	return library
}

// useInstallation builds the installed examples as their comments say, with no
// pkg-config file but ours, and runs them with and without a death.
func useInstallation(s *shell, prefix, makeSaid string) {
	launcher, library := mpitest.Launcher(s.t), s.expectedMPI()
	s.set("P="+prefix, "PKG_CONFIG_PATH=", "PKG_CONFIG_LIBDIR="+prefix+"/lib/pkgconfig")
	s.run(`cc "$P/share/rmastore/examples/median.c" $(pkg-config --cflags --libs rmastore) -o median
		pkg-config --atleast-version=1.2.3 rmastore`)
	s.expect(`realpath "$(ldd median | awk '$1 == "librmastore.so.1" { print $3 }')"`, s.run(`realpath "$P/lib/librmastore.so"`))
	for _, file := range []string{"median", `"$P/bin/rmastore"`, `"$P/lib/librmastore.so"`} {
		if got := s.loadedMPI(file); got != library {
			s.t.Errorf("%s loads %q, want %q", file, got, library)
		}
	}
	version := s.run(`"$P/bin/rmastore" version`)
	for _, want := range []string{`^rmastore v1\.2\.3,`, `(?m)^library: +\S.* \d+\.\d.* \(` + regexp.QuoteMeta(library) + `\)$`,
		`(?m)^launcher: ` + regexp.QuoteMeta(launcher.String())} {
		if !regexp.MustCompile(want).MatchString(version) {
			s.t.Errorf("nothing matches %s in\n%s", want, version)
		}
	}

	examples := []string{"./median"}
	const findFortran = `scripts=$CHECKOUT/scripts mpicc=$(command -v "${MPICC:-mpicc}") && . "$scripts/mpi.sh" && fortran=$(find_mpifort)`
	if s.run(`echo 'use mpi_f08; end' >plain.f90; if `+findFortran+` && "$fortran" -c plain.f90; then echo works; fi`) == "works" {
		s.run(findFortran + `
			"$fortran" "$P/share/rmastore/examples/decay.f90" $(pkg-config --cflags --libs rmastore-fortran) -o decay
			"$fortran" -c "$P/share/rmastore/fortran/rmastore.f90"`)
		examples = append(examples, "./decay")
	} else {
		expectOnlyFortranSource(s, makeSaid)
	}
	for _, example := range examples {
		command := `"$P/bin/rmastore" run -n 4 -- ` + example
		answer, found := strings.CutSuffix(s.run(command), " by 4 ranks")
		if !found {
			s.t.Errorf("%s printed %q", example, answer)
		}
		if launcher.Survives() {
			s.expect(command+" 2", answer+" by 3 ranks")
		}
	}
}

func expectOnlyFortranSource(s *shell, makeSaid string) {
	s.t.Helper()
	if strings.Count(makeSaid, "the Fortran module is installed as source only") != 1 {
		s.t.Errorf("make did not say once that there is no Fortran module:\n%s", makeSaid)
	}
	s.expect(`cd "$P" && find . -name '*fortran.*' -o -name '*.mod' -o -name rmastore.f90`, "./share/rmastore/fortran/rmastore.f90")
}

func TestMake(t *testing.T) {
	launcher := mpitest.Launcher(t)
	// One build serves all, and leaves the checkout's bin alone.
	buildDir := t.TempDir()
	build := forgetCompilers + `make 2>&1 -C "$CHECKOUT" VERSION=v1.2.3 BUILD_DIR="` + buildDir + `" `

	t.Run("demo", func(t *testing.T) {
		expectDemo(t, newShell(t).run(build+"demo"), launcher.String())
	})

	t.Run("install", func(t *testing.T) {
		s := newShell(t)
		said := s.run(build + `install PREFIX="$WORK/prefix" DESTDIR="$WORK/stage"
			test ! -e prefix
			mv "stage$WORK/prefix" prefix`)
		s.expect(`find stage ! -type d`, "")
		useInstallation(s, s.dir+"/prefix", said)
		if os.Getenv("RMASTORE_TEST_MPI") == "" {
			return // hwtest's own tests run doctor on this MPI
		}
		// Doctor's exit status is that of its checks.
		if report := s.run(`"$P/bin/rmastore" doctor -n 2`); !strings.Contains(report, s.expectedMPI()) {
			t.Errorf("doctor does not name the library:\n%s", report)
		}
	})

	t.Run("dist", func(t *testing.T) {
		s := newShell(t)
		said := s.run(build + `dist DIST_DIR="$WORK/dist"
			tar -xzf dist/rmastore-v1.2.3-*.tar.gz
			mv rmastore-v1.2.3-* elsewhere`)
		s.expect(`grep -rlF "$CHECKOUT/" elsewhere || test $? = 1`, "")
		useInstallation(s, s.dir+"/elsewhere", said)

		for name, use := range map[string]func(*shell){"CMake": useCMake, "Python": func(s *shell) { usePython(s, build) }} {
			t.Run(name, func(t *testing.T) {
				user := newShell(t)
				user.set("P="+s.dir+"/elsewhere", "BUILD_DIR="+buildDir)
				use(user)
			})
		}
	})

	t.Run("Fortran that does not match", func(t *testing.T) {
		s := newShell(t)
		s.set("P=" + s.dir + "/prefix")
		said := s.run(`printf '#!/bin/sh\necho Fatal Error: Cannot read module file >&2; exit 1\n' >fortran && chmod +x fortran
			mkdir -p prefix/lib/rmastore && touch prefix/lib/rmastore/rmastore.mod # of an earlier installation
			` + build + `install PREFIX="$P" MPIFORT="$WORK/fortran"`)
		expectOnlyFortranSource(s, said)
		if !strings.Contains(said, "Cannot read module file") {
			t.Errorf("make does not give the reason:\n%s", said)
		}
		s.run(`test -x "$P/bin/rmastore" -a -f "$P/lib/librmastore.so"`)
	})
}

func expectDemo(t *testing.T, output string, want ...string) {
	t.Helper()
	for _, text := range append(want, "The recovered file equals the original.") {
		if !strings.Contains(output, text) {
			t.Errorf("no %q in\n%s", text, output)
		}
	}
}

// The user has built with the system's Open MPI 4.1, and then loads a module. The
// two libraries have the same name, so a stale build would go unnoticed.
func TestDemoAfterLoadingAnotherMPI(t *testing.T) {
	if os.Getenv("RMASTORE_TEST_MPI") != "openmpi5" {
		t.Skip("needs a second Open MPI; make test-conda runs this test")
	}
	if _, err := os.Stat("/usr/bin/mpicc.openmpi"); err != nil {
		mpitest.Unavailable(t, "the system has no Open MPI")
	}
	s := newShell(t)
	library, launcher := s.expectedMPI(), mpitest.Launcher(t)
	system := s.run(`dirname "$(command -v go)"`) + ":/usr/bin:/bin"
	const build = forgetCompilers + `unset PKG_CONFIG_LIBDIR; make 2>&1 -C "$CHECKOUT" BUILD_DIR="$WORK/bin" `

	s.set("PATH=" + system)
	expectDemo(t, s.run(build+"demo"), "(/usr/lib", "(/usr/bin/mpirun")
	if got := s.loadedMPI("bin/rmastore"); got == library {
		t.Fatalf("the first build already loads %s", got)
	}

	for _, c := range []struct{ path, argument string }{
		{filepath.Dir(launcher.Path) + ":" + system, ""},
		{system, ` MPICC="$RMASTORE_TEST_MPI_PREFIX/bin/mpicc"`},
	} {
		s.set("PATH=" + c.path)
		expectDemo(t, s.run(build+"demo"+c.argument), "library:  "+launcher.String(), "launcher: "+launcher.String(), "The survivors detected the deaths")
		if got := s.loadedMPI("bin/rmastore"); got != library {
			t.Errorf("the command loads %s, want %s", got, library)
		}
	}
}
