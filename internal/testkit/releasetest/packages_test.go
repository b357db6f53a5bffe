package releasetest

import (
	"os"
	"strings"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// expectRecovery runs an example that takes the rank which is to die. It must give the
// answer of an undisturbed run, after a restart.
func (s *shell) expectRecovery(command, example string) {
	s.t.Helper()
	want := s.run(command + ` run -n 4 -- ` + example)
	s.expect(command+` run -n 4 --restarts 1 -- `+example+` 2 2>said`, want)
	if said := s.run("cat said"); !strings.Contains(said, "restart 1 of 1") {
		s.t.Errorf("%s was not restarted:\n%s", example, said)
	}
}

// useCMake builds a project in three languages against the installation in $P. It
// names no MPI, and another comes first on PATH, so the package must choose its own.
func useCMake(s *shell) {
	if os.Getenv("RMASTORE_TEST_MPI") != "" {
		s.t.Skip("needs both of Debian's MPIs")
	}
	if s.run("command -v cmake || true") == "" {
		mpitest.Unavailable(s.t, "there is no cmake")
	}
	other := "/usr/bin/mpicc.mpich"
	if mpitest.Launcher(s.t).Kind == launch.MPICH {
		other = "/usr/bin/mpicc.openmpi"
	}
	if _, err := os.Stat(other); err != nil {
		mpitest.Unavailable(s.t, err.Error())
	}
	s.run(`cp -r "$CHECKOUT/internal/testkit/releasetest/testdata/cmake" project
		cp "$P"/share/rmastore/examples/{median.c,decay.f90} project
		mkdir path && ln -s ` + other + ` path/mpicc && ln -s ` + strings.Replace(other, "mpicc", "mpiexec", 1) + ` path/mpiexec
		PATH=$WORK/path:$PATH cmake -S project -B build -DCMAKE_PREFIX_PATH="$P" 2>warned
		cmake --build build --parallel 2`)
	s.expect("cat warned", "")
	for _, program := range []string{"median", "decay", "version"} {
		if got, want := s.loadedMPI("build/"+program), s.loadedMPI(`"$P/lib/librmastore.so"`); got != want {
			s.t.Errorf("%s loads %q, want %q", program, got, want)
		}
	}
	s.run(`cd build && ctest --no-tests=error --output-on-failure`)
	s.expectRecovery(`"$P/bin/rmastore"`, "build/median")
	s.expectRecovery(`"$P/bin/rmastore"`, "build/decay")

	said := s.run(`mkdir other
		printf 'cmake_minimum_required(VERSION 3.16)\nproject(other C)\nfind_package(rmastore REQUIRED)\n' >other/CMakeLists.txt
		! cmake -S other -B other -DCMAKE_PREFIX_PATH="$P" -DMPI_C_COMPILER=` + other + ` 2>&1`)
	if !strings.Contains(strings.Join(strings.Fields(said), " "), "but this project's MPI is /") {
		s.t.Errorf("a project with another MPI is not refused:\n%s", said)
	}
}

// usePython installs the package into an environment from a wheel and from the checkout,
// neither with an index, and then uses the one that is installed in $P.
func usePython(s *shell, build string) {
	const show = `printf '%s\n' "PYTHON=$PYTHON" "PYTHONPATH=$PYTHONPATH" "LD_LIBRARY_PATH=$LD_LIBRARY_PATH"`
	s.set("SHOW=" + show)
	found := s.run(`"$CHECKOUT/scripts/with-python" sh -c "$SHOW" || test $? = 77`)
	if found == "" {
		mpitest.Unavailable(s.t, "scripts/with-python has no Python for this MPI")
	}
	s.set(strings.Split(found, "\n")...)
	s.set("PIP_NO_INDEX=1", "PIP_DISABLE_PIP_VERSION_CHECK=1", "PIP_NO_CACHE_DIR=1", "PIP_CONFIG_FILE=/dev/null")
	const where = ` -c 'import os, mpi4py; mpi4py.rc.initialize = False; import rmastore
print(rmastore.library_version(), *{os.path.dirname(line.split()[-1]) for line in open("/proc/self/maps") if "librmastore" in line})'`

	s.run(build + `wheel DIST_DIR="$WORK/dist"
		cp "$CHECKOUT/internal/testkit/releasetest/testdata/total.py" .
		"$PYTHON" -m venv --system-site-packages --without-pip env
		env/bin/python -m pip install dist/rmastore-1.2.3-py3-none-linux_*.whl`)
	inside := s.run(`realpath env/lib/python3.*/site-packages/rmastore && test -f env/lib/python3.*/site-packages/rmastore/py.typed`)
	s.expect("env/bin/python"+where, "v1.2.3 "+inside)
	s.expectRecovery("env/bin/rmastore", "env/bin/python total.py")
	if said := s.run("cat said"); !strings.Contains(said, "resuming at step 6") {
		s.t.Errorf("the restart did not resume:\n%s", said)
	}

	s.run(`VERSION=v1.2.3 env/bin/python -m pip install --force-reinstall --no-deps "$CHECKOUT/python"`)
	s.expect("env/bin/python"+where, "v1.2.3 "+inside)

	s.expect(`PYTHONPATH=$P/lib/rmastore/python:$PYTHONPATH "$PYTHON"`+where, "v1.2.3 "+s.run(`realpath "$P/lib"`))
}
