package launch

import (
	"os"
	"path/filepath"
	"regexp"
	"strconv"
	"sync"
)

// Library is the MPI that a program links, as far as its file name tells.
type Library struct {
	Path  string
	Kind  Kind // OpenMPI, or MPICH for it and its descendants
	Major int  // of Open MPI, or 0
}

// String returns what the library is and where, such as "Open MPI 4 (/usr/lib/libmpi.so.40.30.4)".
func (l Library) String() string {
	switch {
	case l.Kind == MPICH:
		return "an MPI of MPICH's family (" + l.Path + ")"
	case l.Major == 0:
		return "Open MPI (" + l.Path + ")"
	}
	return "Open MPI " + strconv.Itoa(l.Major) + " (" + l.Path + ")"
}

// startedBy reports whether ranks that link the library can find each other
// under the launcher. Under another MPI's, each would run alone as rank 0.
func (l Library) startedBy(launcher Launcher) bool {
	if l.Kind == "" || launcher.Kind == Slurm || launcher.Kind == Other {
		return true
	}
	return l.Kind == launcher.Kind && (l.Major == 0 || (l.Major >= 5) == (launcher.Major >= 5))
}

// Linked returns the MPI that is loaded into this process, if there is one.
func Linked() (Library, bool) {
	library := linked()
	return library, library.Kind != ""
}

var linked = sync.OnceValue(func() Library {
	maps, _ := os.ReadFile("/proc/self/maps")
	return findLibrary(string(maps))
})

// libraryOf returns the MPI that the dynamic loader would give the program.
// It is the zero Library for a script, or a program that is linked statically.
func libraryOf(program string, env []string) Library {
	if self, err := os.Executable(); err == nil && self == program && linked().Kind != "" {
		return linked()
	}
	listing, _ := ask(env, "ldd", program)
	return findLibrary(string(listing))
}

var (
	libraryPath = regexp.MustCompile(`(?m)\s(/.*/(?:libmpi|libmpich|libmpi_(?:cray|gnu|intel|nvidia|aocc|amd)\w*)\.so[.\d]*)(?: \(|$)`)
	// Open MPI's file is libmpi.so.40.30.x in 4.1 and 40.40.x in 5.0. MPICH's descendants stay below 20.
	libraryNumbers = regexp.MustCompile(`/libmpi\.so\.([2-9]\d)(?:\.(\d+))?`)
)

// findLibrary looks through a listing with one file a line, from ldd or /proc.
func findLibrary(listing string) Library {
	match := libraryPath.FindStringSubmatch(listing)
	if match == nil {
		return Library{}
	}
	library := Library{Path: match[1], Kind: MPICH}
	if file, err := filepath.EvalSymlinks(library.Path); err == nil {
		library.Path = file
	}
	if numbers := libraryNumbers.FindStringSubmatch(library.Path); numbers != nil {
		library.Kind = OpenMPI
		library.Major = map[string]int{"40.20": 4, "40.30": 4, "40.40": 5}[numbers[1]+"."+numbers[2]]
	}
	return library
}
