// Package quirk knows which MPI is which, and lists in one table what each gets
// wrong and what is done about it. It does not link MPI, so that the binding,
// the launcher and the checks of a cluster all go by the same facts.
package quirk

import (
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// A Family is an implementation of MPI. The zero value is one not known here.
type Family string

// The families. All but Open MPI descend from MPICH.
const (
	OpenMPI Family = "Open MPI"
	MPICH   Family = "MPICH"
	MVAPICH Family = "MVAPICH"
	Intel   Family = "Intel MPI"
	Cray    Family = "Cray MPICH"
)

// FromMPICH reports whether f is MPICH or one of its descendants.
func (f Family) FromMPICH() bool { return f != OpenMPI && f != "" }

// A Version is a major, minor and patch number. Zero is an unknown one.
type Version [3]int

// Before reports whether v is older than w.
func (v Version) Before(w Version) bool { return slices.Compare(v[:], w[:]) < 0 }

// An MPI is one release of one implementation.
type MPI struct {
	Family  Family
	Release string  // as it writes it, such as "5.0.7rc1"
	Version Version // zero where Release says nothing about the code inside
	Device  string  // in MPICH's descendants, such as "ch4:ucx", if they say
}

// String returns the family and release, such as "Open MPI 4.1.4".
func (m MPI) String() string {
	if m.Family == "" {
		return "an unknown MPI"
	}
	return strings.TrimSpace(string(m.Family) + " " + m.Release)
}

const release = `(\d+(?:\.\d+)*[\w.]*)`

// The descendants come first, since they may also name MPICH.
var banners = []struct {
	family  Family
	pattern *regexp.Regexp
}{
	{Intel, regexp.MustCompile(`Intel\(R\) MPI Library (?:for [^,\n]*, Version )?` + release)},
	{Cray, regexp.MustCompile(`(?i)CRAY MPICH version ` + release)},
	{MVAPICH, regexp.MustCompile(`MVAPICH[\w-]* Version\s*:\s*` + release)},
	{MPICH, regexp.MustCompile(`(?:MPICH|HYDRA build details:)\s+Version\s*:\s*` + release)},
	{OpenMPI, regexp.MustCompile(`(?:Open MPI v|\((?:Open MPI|OpenRTE)\) )` + release)},
}

var (
	device  = regexp.MustCompile(`(?m)^\S+ Device\s*:\s*(\S+)`)
	numbers = regexp.MustCompile(`^(\d+)(?:\.(\d+))?(?:\.(\d+))?`)
)

// Identify reads the whole answer of MPI_Get_library_version, or of a launcher
// to --version. Hydra's makes it MPICH, whichever descendant ships it.
func Identify(banner string) MPI {
	for _, b := range banners {
		match := b.pattern.FindStringSubmatch(banner)
		if match == nil {
			continue
		}
		m := MPI{Family: b.family, Release: match[1]}
		// Spectrum MPI gives its own release in the place of Open MPI's.
		if !strings.Contains(banner, "Spectrum MPI") {
			for i, number := range numbers.FindStringSubmatch(m.Release)[1:] {
				m.Version[i], _ = strconv.Atoi(number) // a missing one is 0
			}
		}
		if match := device.FindStringSubmatch(banner); match != nil {
			m.Device = match[1]
		}
		return m
	}
	return MPI{}
}
