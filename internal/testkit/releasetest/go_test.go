package releasetest

import (
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// TestGoTools uses the last commit, which is what a user's go command would fetch.
func TestGoTools(t *testing.T) {
	launcher := mpitest.Launcher(t)
	if exec.Command("git", "rev-parse", "HEAD").Run() != nil {
		mpitest.Unavailable(t, "this is not a git checkout")
	}
	s := newShell(t)
	s.run(`git clone --quiet --bare "$CHECKOUT" origin
		git config --file gitconfig "url.file://$WORK/origin.insteadOf" https://github.com/rmastore/rmastore`)
	// The dependencies come from the user's module cache, which is only read from
	// here on. With -trimpath their compiled forms are shared too.
	cache := s.run(`go -C "$CHECKOUT" mod download && go env GOMODCACHE`)
	s.set("GIT_CONFIG_GLOBAL="+filepath.Join(s.dir, "gitconfig"), "GIT_ALLOW_PROTOCOL=file",
		"GOPRIVATE=github.com/rmastore/rmastore", "GONOPROXY=github.com/rmastore/rmastore",
		"GOPROXY=file://"+cache+"/cache/download", "GOSUMDB=off", "GOWORK=off", "GOFLAGS=-modcacherw -trimpath",
		"GOMODCACHE="+filepath.Join(s.dir, "modules"), "GOBIN="+filepath.Join(s.dir, "bin"))
	commit := s.run(`git -C origin rev-parse HEAD`)

	// Debian's Open MPI needs nothing. Every other MPI gets the manual's line.
	install, build := "go install", "go build"
	if launcher.Kind != launch.OpenMPI || filepath.Dir(launcher.Path) != "/usr/bin" {
		build = s.run(`grep -m 1 '^CC=.* go build' "$CHECKOUT/docs/mpis.md"`)
		install = strings.Replace(build, "go build", "go install", 1)
		s.set("PKG_CONFIG=false")
		s.nameCompilerMPICC()
	}

	s.run(install + ` github.com/rmastore/rmastore/cmd/rmastore@` + commit)
	s.run(`head -c 3000001 /dev/urandom >data
		bin/rmastore drill data --ranks 4 --replicas 2 --out recovered
		cmp data recovered`)

	s.run(`mkdir app && cd app && cp "$CHECKOUT/internal/testkit/releasetest/testdata/main.go" .
		go mod init example.com/app
		go get github.com/rmastore/rmastore/engine@` + commit + `
		` + build)
	if launcher.Survives() {
		s.expect(`bin/rmastore run -n 4 -- app/app`, "the dead rank's numbers add up to 14950") // 100 to 199
	} else {
		s.expect(`bin/rmastore run -n 4 -- app/app alive`, "rank 1 has the numbers 100 to 199")
	}
}

// nameCompilerMPICC makes "mpicc" the compiler under test, if MPICC names another.
func (s *shell) nameCompilerMPICC() {
	s.set("PATH=" + s.run(`if [[ ${MPICC:-} && $MPICC != "$(command -v mpicc)" ]]; then
			mkdir compiler && printf '#!/bin/sh\nexec "$MPICC" "$@"\n' >compiler/mpicc && chmod +x compiler/mpicc
			PATH=$WORK/compiler:$PATH
		fi
		echo "$PATH"`))
}
