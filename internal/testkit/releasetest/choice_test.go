package releasetest

import (
	"strings"
	"testing"
)

// fakeMPIs makes a PATH with no MPI, where apt-get only records its arguments, and
// two little MPIs in a/ and b/. Their wrappers record no search path.
const fakeMPIs = `mkdir tools
for tool in bash sh env cp mkdir cat sed awk head dirname mktemp rm realpath stat cksum go gcc cc as ld; do
	ln -s "$(command -v $tool)" tools/
done
printf '#!/bin/sh\necho "$*" >>"$WORK/apt.log"\n' >tools/apt-get
printf '#!/bin/sh\nexec "$@"\n' >tools/sudo
for mpi in a b; do
	mkdir -p "$mpi/bin" "$mpi/lib" "$mpi/include"
	echo 'int MPI_Init(int *, char ***);' >"$mpi/include/mpi.h"
	echo "int MPI_Init(int *c, char ***v) { return '$mpi'; }" | gcc -shared -fPIC -xc - -o "$mpi/lib/libmpi.so"
	printf '#!/bin/sh\nexec gcc -I"%s/include" "$@" -L"%s/lib" -lmpi\n' "$WORK/$mpi" "$WORK/$mpi" >"$mpi/bin/mpicc"
done
echo '#define OPEN_MPI 1' >>a/include/mpi.h
chmod +x tools/apt-get tools/sudo ?/bin/mpicc
mkdir app && printf 'module app\ngo 1.26\n' >app/go.mod
printf 'package main\n// #include <mpi.h>\nimport "C"\nfunc main() { println(string(rune(C.MPI_Init(nil, nil)))) }\n' >app/main.go`

func newShellWithoutMPI(t *testing.T) *shell {
	t.Helper()
	s := newShell(t)
	s.run(fakeMPIs)
	s.set("MPICC=", "TAGS=", "CRAYPE_VERSION=", "OMPI_CC=", "MPICH_CC=")
	return s
}

func TestWhichMPIIsChosen(t *testing.T) {
	const cray = `mkdir cray && cp b/bin/mpicc cray/cc && PATH=$WORK/cray:$PATH `
	for name, c := range map[string]struct {
		setting, want string
		apt           string // a package that it must ask for; otherwise apt must not run
	}{
		"the first on PATH":     {setting: `PATH=$WORK/b/bin:$WORK/a/bin:$PATH`, want: "uses b/bin/mpicc"},
		"MPICC before PATH":     {setting: `PATH=$WORK/b/bin:$PATH MPICC=a/bin/mpicc`, want: "uses a/bin/mpicc"},
		"MPICC=cc":              {setting: cray + `MPICC=cc`, want: "uses cray/cc"},
		"Cray's cc by itself":   {setting: cray + `CRAYPE_VERSION=2.7`, want: "uses cray/cc"},
		"TAGS=mpich":            {setting: `cp b/bin/mpicc a/bin/mpicc.mpich && PATH=$WORK/a/bin:$PATH TAGS=mpich`, want: "uses a/bin/mpicc.mpich"},
		"a space in the path":   {setting: `mkdir 'my mpi' && cp a/bin/mpicc 'my mpi' && PATH="$WORK/my mpi:$PATH"`, want: "uses my mpi/mpicc"},
		"no compiler of its":    {setting: `sed 's/exec gcc/exec ${OMPI_CC:-absent-cc}/' -i a/bin/mpicc && PATH=$WORK/a/bin:$PATH`, want: "uses a/bin/mpicc"},
		"MPICC against TAGS":    {setting: `MPICC=a/bin/mpicc TAGS=mpich`, want: "asks for MPICH"},
		"MPICC is missing":      {setting: `PATH=$WORK/a/bin:$PATH MPICC=absent`, want: "MPICC=absent cannot build"},
		"MPICC is no MPI's":     {setting: `MPICC=gcc`, want: "mpi.h"},
		"a broken one is first": {setting: `rm b/lib/* b/include/* && PATH=$WORK/b/bin:$WORK/a/bin:$PATH`, want: "b/bin/mpicc cannot build"},
		"only a launcher":       {setting: `cp tools/sudo tools/mpiexec &&`, want: "but no mpicc on PATH"},
		"no MPI at all":         {want: "found no MPI", apt: "openmpi-bin"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newShellWithoutMPI(t)
			said := s.run(`: >apt.log; PATH=$WORK/tools
				` + c.setting + ` "$CHECKOUT/scripts/with-mpicc" sh -c 'echo "uses ${MPICC#"$WORK/"}"' 2>&1 || echo failed`)
			if !strings.Contains(said, c.want) || strings.HasSuffix(said, "failed") == strings.HasPrefix(c.want, "uses") {
				t.Errorf("want %q, and got\n%s", c.want, said)
			}
			if asked := s.run(`cat apt.log`); !strings.Contains(asked, c.apt) || c.apt == "" && asked != "" {
				t.Errorf("apt-get was asked %q, want %q", asked, c.apt)
			}
		})
	}
}

// Debian's alternatives and Cray's modules change the MPI behind one compiler path.
func TestAChangeBehindTheSameCompilerRebuilds(t *testing.T) {
	s := newShellWithoutMPI(t)
	s.set("MPICC=" + s.dir + "/mpicc")
	const build = `"$CHECKOUT/scripts/with-mpicc" go build -C app -o ../program && ./program 2>&1`
	s.expect(`cp a/bin/mpicc . && `+build, "a")
	s.expect(`cp b/bin/mpicc . && `+build, "b")
}
