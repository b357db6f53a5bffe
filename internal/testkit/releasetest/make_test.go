package releasetest

import (
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// useInstallation builds the installed examples as their comments say, and runs
// them with and without a death.
func useInstallation(s *shell, prefix string) {
	s.set("P="+prefix, "PKG_CONFIG_PATH="+prefix+"/lib/pkgconfig:"+s.run(`echo "${PKG_CONFIG_PATH:-}"`))
	s.run(`cc "$P/share/rmastore/examples/median.c" $(pkg-config --cflags --libs rmastore) -o median
		mpifort$MPI "$P/share/rmastore/examples/decay.f90" $(pkg-config --cflags --libs rmastore-fortran) -o decay
		mpifort$MPI -c "$P/share/rmastore/fortran/rmastore.f90"
		pkg-config --atleast-version=1.2.3 rmastore`)
	s.expect(`realpath "$(ldd median | awk '$1 == "librmastore.so.1" { print $3 }')"`, s.run(`realpath "$P/lib/librmastore.so"`))
	if version := s.run(`"$P/bin/rmastore" version`); !strings.HasPrefix(version, "rmastore v1.2.3,") {
		s.t.Errorf("the command says %q", version)
	}
	for _, example := range []string{"./median", "./decay"} {
		command := `"$P/bin/rmastore" run -n 4 -- ` + example
		answer, found := strings.CutSuffix(s.run(command), " by 4 ranks")
		if !found {
			s.t.Errorf("%s printed %q", example, answer)
		}
		if mpitest.Launcher(s.t).Survives() {
			s.expect(command+" 2", answer+" by 3 ranks")
		}
	}
}

func TestMake(t *testing.T) {
	mpitest.Launcher(t)
	// One build serves both, and leaves the checkout's bin alone.
	build := `make -C "$CHECKOUT" VERSION=v1.2.3 BUILD_DIR="` + t.TempDir() + `" `

	t.Run("install", func(t *testing.T) {
		s := newShell(t)
		s.run(build + `install PREFIX="$WORK/prefix" DESTDIR="$WORK/stage"
			test ! -e prefix
			mv "stage$WORK/prefix" prefix`)
		s.expect(`find stage ! -type d`, "")
		useInstallation(s, s.dir+"/prefix")
	})

	t.Run("dist", func(t *testing.T) {
		s := newShell(t)
		s.run(build + `dist DIST_DIR="$WORK/dist"
			tar -xzf dist/rmastore-v1.2.3-*.tar.gz
			mv rmastore-v1.2.3-* elsewhere`)
		s.expect(`grep -rlF "$CHECKOUT/" elsewhere || test $? = 1`, "")
		useInstallation(s, s.dir+"/elsewhere")
	})
}
