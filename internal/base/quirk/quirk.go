package quirk

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"unicode"
)

// SkipVariable names the environment variable that lists, with commas or
// spaces, the workarounds to leave out. It must be the same on every rank.
const SkipVariable = "RMASTORE_SKIP_WORKAROUNDS"

// A Name identifies a row of the [Table].
type Name string

// A Quirk is one way in which some MPIs depart from what the store needs.
type Quirk struct {
	Name    Name
	In      []Span // the releases that have it; none means any MPI
	Probe   string // what else must hold, which the code that works around it finds out
	Problem string
	Remedy  string
	// Upstream is where to read more. It is empty for what was only measured,
	// with no report or cause found upstream.
	Upstream string
}

// A Span is some releases of one family. A zero bound is an open one.
type Span struct {
	Family       Family
	From, Before Version
	Device       string // if not empty, only builds for this device
}

func (s Span) holds(m MPI) bool {
	if s.Family != m.Family || !strings.HasPrefix(m.Device, s.Device) {
		return false
	}
	unknown := Version{}
	return m.Version == unknown || !m.Version.Before(s.From) && (s.Before == unknown || m.Version.Before(s.Before))
}

// Lookup returns the row of that name.
func Lookup(name Name) (Quirk, bool) {
	i := slices.IndexFunc(Table, func(q Quirk) bool { return q.Name == name })
	if i < 0 {
		return Quirk{}, false
	}
	return Table[i], true
}

// Has reports whether m is among the releases that have the quirk. The row's
// Probe is left to the caller. An unknown release has all of its family's.
func (m MPI) Has(name Name) bool {
	q, found := Lookup(name)
	return found && (len(q.In) == 0 || slices.ContainsFunc(q.In, func(s Span) bool { return s.holds(m) }))
}

// Needs is Has, unless [SkipVariable] switches the workaround off.
func (m MPI) Needs(name Name) bool {
	return m.Has(name) && !slices.Contains(skipped(), string(name))
}

// CheckSkipped returns an error if [SkipVariable] names no row of the table.
func CheckSkipped() error {
	for _, name := range skipped() {
		if _, found := Lookup(Name(name)); !found {
			var known []string
			for _, q := range Table {
				known = append(known, string(q.Name))
			}
			return fmt.Errorf("%s names %q, which is none of %s", SkipVariable, name, strings.Join(known, ", "))
		}
	}
	return nil
}

func skipped() []string {
	return strings.FieldsFunc(strings.ToLower(os.Getenv(SkipVariable)), func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}
