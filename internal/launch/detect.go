// Package launch starts MPI jobs with the settings that windows and rank deaths
// need, reports how every rank ended, and starts a job again that has lost a
// rank or a host. It does not link MPI.
//
// The launcher's own exit status says little once it has been told to tolerate
// deaths, so each rank runs under a small shell that reports its fate; see [Run].
package launch

import (
	"bytes"
	"cmp"
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"sync"
	"time"

	"github.com/rmastore/rmastore/internal/base/quirk"
)

// Kind is a family of MPI launchers that share a command line.
type Kind string

// The launchers that this package can drive.
const (
	OpenMPI Kind = "Open MPI"
	MPICH   Kind = "MPICH" // and whatever else starts ranks with Hydra, such as Intel MPI
	Slurm   Kind = "Slurm" // srun
	Other   Kind = "other" // a command that the user gave, of which nothing is known
)

// Launcher describes an installed mpirun, or what stands in for one.
type Launcher struct {
	Path    string `json:"path"`
	Kind    Kind   `json:"kind"`
	Version string `json:"version"` // such as "4.1.4"
	Major   int    `json:"-"`
	ULFM    bool   `json:"ulfm"` // survivors are told of a death

	MPI quirk.MPI `json:"-"` // what the launcher says of itself; zero for Slurm and Other
}

// String returns the name and version, such as "Open MPI 4.1.4".
func (l Launcher) String() string {
	switch {
	case l.Kind == Other:
		return filepath.Base(l.Path)
	case l.MPI.Family != "":
		return l.MPI.String()
	}
	return string(l.Kind) + " " + l.Version
}

// Survives reports whether a job outlives a rank that is killed.
func (l Launcher) Survives() bool {
	return l.Kind == OpenMPI && (l.Major < 5 || l.ULFM)
}

// Detect finds the launcher for this process's MPI: the command in
// RMASTORE_MPIRUN, or else the one installed with the library, or else the first
// on PATH that suits it. A process that links no MPI goes by MPICC, then by PATH.
func Detect() (Launcher, error) {
	name, args, err := splitLauncher(os.Getenv("RMASTORE_MPIRUN"))
	if err != nil {
		return Launcher{}, err
	}
	if (Job{LauncherArgs: args}).hasPlaceholder() {
		return other(name)
	}
	return detect(name, linked(), "rmastore")
}

// launcherFor is Detect for the program of a resolved job. One that does not show its
// MPI, such as a script, is taken to use this process's, unless the user names a launcher.
func launcherFor(job Job) (launcher Launcher, library Library, err error) {
	library = libraryOf(job.Program[0], job.Env)
	switch {
	case job.Launcher != "" && job.hasPlaceholder():
		launcher, err = other(job.Launcher)
	case library.Kind != "" || job.Launcher != "":
		launcher, err = detect(job.Launcher, library, filepath.Base(job.Program[0]))
	default:
		launcher, err = detect("", linked(), "rmastore")
	}
	return launcher, cmp.Or(library, linked()), err
}

// detect finds a launcher for the library, which the named program links.
func detect(command string, library Library, program string) (Launcher, error) {
	mismatch := func(launcher Launcher) error {
		return fmt.Errorf("%s links %v, but %s is the launcher of %v: load the module of that MPI, or name its launcher in RMASTORE_MPIRUN",
			program, library, launcher.Path, launcher)
	}
	if command != "" {
		launcher, err := identify(command)
		if err != nil {
			return Launcher{}, fmt.Errorf("the launcher: %w", err)
		}
		if !library.startedBy(launcher) {
			return Launcher{}, mismatch(launcher)
		}
		return launcher, nil
	}
	var unsuited []Launcher
	for _, path := range candidates(library) {
		launcher, err := identify(path)
		if err != nil || launcher.Kind == Other {
			continue
		}
		if library.startedBy(launcher) {
			return launcher, nil
		}
		unsuited = append(unsuited, launcher)
	}
	// Cray's MPI, and others built for Slurm alone, come without an mpirun.
	if launcher, err := identify("srun"); err == nil && launcher.Kind == Slurm && (unsuited == nil || library.fromCray()) {
		return launcher, nil
	}
	if unsuited != nil {
		return Launcher{}, mismatch(unsuited[0])
	}
	return Launcher{}, errors.New("no working mpirun on PATH: load your MPI's module, " +
		"install one (on Debian: apt install openmpi-bin), or set RMASTORE_MPIRUN")
}

func (l Library) fromCray() bool { return strings.HasPrefix(filepath.Base(l.Path), "libmpi_") }

// splitLauncher reads a launcher's command: a path, or words with a path first.
func splitLauncher(command string) (name string, args []string, err error) {
	if _, err := exec.LookPath(command); err == nil {
		return command, nil, nil
	}
	words, err := SplitWords(command)
	if err != nil {
		return "", nil, fmt.Errorf("the launcher: %w", err)
	}
	if len(words) == 0 {
		return "", nil, nil
	}
	return words[0], words[1:], nil
}

// other returns a launcher whose whole command line is the user's, whatever it is.
func other(name string) (Launcher, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		return Launcher{}, fmt.Errorf("the launcher: %w", err)
	}
	return Launcher{Path: path, Kind: Other}, nil
}

// The names with an MPI's as their suffix are Debian's.
var launcherNames = []string{"mpirun", "mpiexec", "mpiexec.hydra", "mpirun.openmpi", "mpirun.mpich", "mpiexec.mpich", "mpiexec.openmpi"}

// candidates lists where a launcher for the library may be, the likeliest first.
func candidates(library Library) []string {
	var paths, dirs []string
	if library.Kind != "" {
		// Intel's library may be one level deeper, in lib/release.
		if lib := filepath.Dir(library.Path); filepath.Base(lib) == "release" {
			dirs = []string{filepath.Join(lib, "../../bin")}
		} else if prefix := filepath.Dir(lib); prefix != "/usr" && prefix != "/" {
			dirs = []string{filepath.Join(prefix, "bin")}
		}
		for _, dir := range dirs {
			// Before Intel's mpirun, a script that runs the first mpiexec.hydra on PATH.
			paths = append(paths, filepath.Join(dir, "mpiexec.hydra"))
		}
	} else if compiler, err := exec.LookPath(os.Getenv("MPICC")); err == nil {
		if suffix, ok := strings.CutPrefix(filepath.Base(compiler), "mpicc"); ok {
			paths = []string{filepath.Join(filepath.Dir(compiler), "mpirun"+suffix)}
		}
	}
	for _, dir := range slices.Concat(dirs, filepath.SplitList(os.Getenv("PATH"))) {
		for _, name := range launcherNames {
			if filepath.IsAbs(dir) {
				paths = append(paths, filepath.Join(dir, name))
			}
		}
	}
	return paths
}

var (
	slurmVersion = regexp.MustCompile(`^slurm(?:-wlm)? ((\d+)\.\S+)`)

	identified sync.Map // path to Launcher, because asking costs a process
)

// identify asks a launcher what it is. One that gives no known answer is Other.
func identify(name string) (Launcher, error) {
	path, err := exec.LookPath(name)
	if err != nil {
		return Launcher{}, err
	}
	if known, ok := identified.Load(path); ok {
		return known.(Launcher), nil
	}
	banner, _ := ask(nil, path, "--version")
	mpi := quirk.Identify(string(banner))
	launcher := Launcher{Path: path, Kind: Other, MPI: mpi, Version: mpi.Release, Major: mpi.Version[0]}
	switch match := slurmVersion.FindSubmatch(banner); {
	case mpi.Family == quirk.OpenMPI:
		launcher.Kind = OpenMPI
		launcher.ULFM = launcher.Major >= 5 && builtWithULFM(filepath.Dir(path))
	case mpi.Family.FromMPICH():
		launcher.Kind = MPICH
		// Intel's script would turn the real launcher's death into a mere exit status.
		if hydra, err := exec.LookPath(filepath.Join(filepath.Dir(path), "mpiexec.hydra")); err == nil && mpi.Family == quirk.Intel {
			launcher.Path = hydra
		}
	case match != nil:
		launcher.Kind, launcher.Version = Slurm, string(match[1])
		launcher.Major, _ = strconv.Atoi(string(match[2]))
	default:
		return launcher, nil // not remembered: it may only have been slow
	}
	identified.Store(path, launcher)
	return launcher, nil
}

// builtWithULFM looks first for a file that only such builds install, because
// ompi_info takes as long as a small job. ULFM is built unless it says otherwise.
func builtWithULFM(binDir string) bool {
	if _, err := os.Stat(filepath.Join(binDir, "../share/openmpi/amca-param-sets/ft-mpi")); err == nil {
		return true
	}
	config, _ := ask(nil, filepath.Join(binDir, "ompi_info"), "--config")
	return !bytes.Contains(config, []byte("FT MPI support: no"))
}

// ask runs a tool, with env added to its environment, and returns all that it prints.
func ask(env []string, path, question string) ([]byte, error) {
	ctx, cancel := context.WithTimeout(context.Background(), 30*time.Second)
	defer cancel()
	cmd := exec.CommandContext(ctx, path, question)
	cmd.Env, cmd.WaitDelay = append(os.Environ(), env...), time.Second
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
