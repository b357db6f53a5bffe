// Package launch starts MPI jobs with the settings that windows and rank deaths
// need, and reports how every rank ended. It does not link MPI.
//
// The launcher's own exit status says little once it has been told to tolerate
// deaths, so each rank runs under a small shell that reports its fate; see [Run].
package launch

import (
	"bytes"
	"context"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
	"time"
)

// Kind is a family of MPI launchers that share a command line.
type Kind string

// The launchers that this package can drive.
const (
	OpenMPI Kind = "Open MPI"
	MPICH   Kind = "MPICH" // and whatever else starts ranks with Hydra
)

// Launcher describes an installed mpirun.
type Launcher struct {
	Path    string `json:"path"`
	Kind    Kind   `json:"kind"`
	Version string `json:"version"` // such as "4.1.4"
	Major   int    `json:"-"`
	ULFM    bool   `json:"ulfm"` // survivors are told of a death
}

// String returns the kind and version, such as "Open MPI 4.1.4".
func (l Launcher) String() string { return string(l.Kind) + " " + l.Version }

// Survives reports whether a job outlives a rank that is killed.
func (l Launcher) Survives() bool {
	return l.Kind == OpenMPI && (l.Major < 5 || l.ULFM)
}

// Detect finds the launcher: the one that RMASTORE_MPIRUN names, or else the
// first on PATH of the kind that this binary was built for.
func Detect() (Launcher, error) { return detect(os.Getenv("RMASTORE_MPIRUN")) }

func detect(override string) (Launcher, error) {
	if override != "" {
		launcher, err := identify(override)
		if err != nil {
			return Launcher{}, fmt.Errorf("RMASTORE_MPIRUN: %w", err)
		}
		return launcher, nil
	}
	for _, name := range launcherNames {
		if launcher, err := identify(name); err == nil && launcher.Kind == BuiltFor {
			return launcher, nil
		}
	}
	return Launcher{}, fmt.Errorf("no working mpirun of %s on PATH: install it (on Debian: apt install %s) or set RMASTORE_MPIRUN",
		BuiltFor, debianPackage)
}

var (
	openMPIVersion = regexp.MustCompile(`\((?:Open MPI|OpenRTE)\) ((\d+)\.\S+)`)
	hydraVersion   = regexp.MustCompile(`HYDRA build details:\s+Version:\s+((\d+)\.\S+)`)

	identified sync.Map // path to Launcher, because asking costs a process
)

func identify(name string) (Launcher, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		return Launcher{}, err
	}
	if known, ok := identified.Load(path); ok {
		return known.(Launcher), nil
	}
	banner, err := ask(path, "--version")
	if err != nil {
		return Launcher{}, fmt.Errorf("%s --version: %w", path, err)
	}
	launcher := Launcher{Path: path, Kind: OpenMPI}
	match := openMPIVersion.FindSubmatch(banner)
	if match == nil {
		launcher.Kind, match = MPICH, hydraVersion.FindSubmatch(banner)
	}
	if match == nil {
		return Launcher{}, fmt.Errorf("%s is neither Open MPI's launcher nor MPICH's", path)
	}
	launcher.Version = string(match[1])
	launcher.Major, _ = strconv.Atoi(string(match[2]))
	launcher.ULFM = launcher.Kind == OpenMPI && launcher.Major >= 5 && builtWithULFM(filepath.Dir(path))
	identified.Store(path, launcher)
	return launcher, nil
}

// builtWithULFM looks first for a file that only such builds install, because
// ompi_info takes as long as a small job. ULFM is built unless it says otherwise.
func builtWithULFM(binDir string) bool {
	if _, err := os.Stat(filepath.Join(binDir, "../share/openmpi/amca-param-sets/ft-mpi")); err == nil {
		return true
	}
	config, _ := ask(filepath.Join(binDir, "ompi_info"), "--config")
	return !bytes.Contains(config, []byte("FT MPI support: no"))
}

func ask(path, question string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	cmd := exec.CommandContext(ctx, path, question)
	cmd.WaitDelay = time.Second
	return cmd.CombinedOutput()
}

// UnderLauncher reports whether this process is already a rank of a job, started
// by Open MPI, a PMIx or PMI server such as Hydra, or srun.
func UnderLauncher() bool {
	for _, name := range []string{"OMPI_COMM_WORLD_RANK", "PMIX_RANK", "PMI_RANK", "PMI_ID"} {
		if os.Getenv(name) != "" {
			return true
		}
	}
	// A batch script has no step. The shell of salloc has one of the reserved
	// numbers near 2^32, and that of "srun --pty" has a terminal.
	step, err := strconv.ParseUint(os.Getenv("SLURM_STEP_ID"), 10, 32)
	return err == nil && step < 0xfffffff0 && os.Getenv("SLURM_PTY_PORT") == ""
}
