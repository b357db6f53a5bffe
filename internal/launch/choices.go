package launch

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
)

// This file answers what the user has already chosen, so that it is left alone.

// hasOption reports whether LauncherArgs has one of the options, however many
// dashes it is written with.
func (j Job) hasOption(names ...string) bool {
	return slices.ContainsFunc(j.LauncherArgs, func(arg string) bool {
		name, _, _ := strings.Cut(strings.TrimLeft(arg, "-"), "=")
		return strings.HasPrefix(arg, "-") && slices.Contains(names, name)
	})
}

// hasOperand reports whether one of the options is followed by name or name=value.
func (j Job) hasOperand(name string, options ...string) bool {
	for i := 1; i < len(j.LauncherArgs); i++ {
		operand, _, _ := strings.Cut(j.LauncherArgs[i], "=")
		if operand == name && slices.Contains(options, strings.TrimLeft(j.LauncherArgs[i-1], "-")) {
			return true
		}
	}
	return false
}

// setsEnv reports whether the user gives ranks this environment variable.
func (j Job) setsEnv(name string) bool {
	_, set := j.lookupEnv(name)
	return set || j.hasOperand(name, "x", "env", "genv")
}

// optionValue returns what follows the last of the options, or nothing.
func (j Job) optionValue(names ...string) string {
	for i, arg := range slices.Backward(j.LauncherArgs) {
		name, value, attached := strings.Cut(strings.TrimLeft(arg, "-"), "=")
		switch {
		case !strings.HasPrefix(arg, "-") || !slices.Contains(names, name):
		case attached:
			return value
		case i+1 < len(j.LauncherArgs):
			return j.LauncherArgs[i+1]
		}
	}
	return ""
}

func (j Job) setsMCA(name string) bool {
	_, set := j.lookupMCA(name)
	return set || j.setsEnv("OMPI_MCA_"+name) || j.setsEnv("PRTE_MCA_"+name)
}

func (j Job) mcaValue(name string) string {
	value, _ := j.lookupMCA(name)
	return value
}

// lookupMCA returns the user's value of an Open MPI parameter: from an argument,
// the environment or the file in their home directory. The system's file does not
// count, because Debian's switches off what windows need.
func (j Job) lookupMCA(name string) (string, bool) {
	for i, args := 2, j.LauncherArgs; i < len(args); i++ {
		if args[i-1] == name && slices.Contains([]string{"mca", "gmca", "omca", "gomca", "prtemca"}, strings.TrimLeft(args[i-2], "-")) {
			return args[i], true
		}
	}
	for _, prefix := range []string{"OMPI_MCA_", "PRTE_MCA_"} {
		if value, set := j.lookupEnv(prefix + name); set {
			return value, true
		}
	}
	for _, line := range configLines(filepath.Join(j.getenv("HOME"), ".openmpi", "mca-params.conf")) {
		if key, value, _ := strings.Cut(line, "="); strings.TrimSpace(key) == name {
			return strings.TrimSpace(value), true
		}
	}
	return "", false
}

// placeholder matches what is filled in when the user gives a launcher's whole command line.
var placeholder = regexp.MustCompile(`\{(?:ranks|hosts|hostfile)\}`)

func (j Job) hasPlaceholder() bool {
	return slices.ContainsFunc(j.LauncherArgs, placeholder.MatchString)
}

// configLines returns a file's lines without comments and blanks; none if it is missing.
func configLines(path string) []string {
	text, _ := os.ReadFile(path)
	var lines []string
	for line := range strings.Lines(string(text)) {
		line, _, _ = strings.Cut(line, "#")
		if line = strings.TrimSpace(line); line != "" {
			lines = append(lines, line)
		}
	}
	return lines
}
