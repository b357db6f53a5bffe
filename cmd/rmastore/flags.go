package main

import (
	"encoding/json"
	"errors"
	"io"
	"slices"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/rmastore/rmastore/internal/base/atomicfile"
	"github.com/rmastore/rmastore/internal/base/typed"
)

// byteSize is a flag that accepts 64, 4k or 1.5GiB.
type byteSize int64

func (s *byteSize) Set(text string) error {
	n, err := typed.Size(text)
	*s = byteSize(n)
	return err
}

func (s *byteSize) String() string {
	if *s == 0 {
		return "0"
	}
	return humanize.IBytes(uint64(*s))
}

func (*byteSize) Type() string { return "size" }

// typedValue is one of pflag's values with another way to read it.
type typedValue struct {
	pflag.Value
	set func(text string) error
}

func (v typedValue) Set(text string) error { return v.set(text) }

// readAsTyped has package typed read the counts, durations and lists of cmd and
// its subcommands. Left to itself, pflag takes 010 for 8, refuses a duration of
// 5, and keeps the spaces in a list.
func readAsTyped(cmd *cobra.Command) {
	cmd.Flags().VisitAll(func(flag *pflag.Flag) {
		value := flag.Value
		if _, done := value.(typedValue); done {
			return
		}
		switch value.Type() {
		case "int", "int64", "uint", "uint64":
			flag.Value = typedValue{value, func(text string) error {
				digits, err := typed.Integer(text)
				if err != nil {
					return err
				}
				if value.Set(digits) != nil {
					return errors.New("out of range")
				}
				return nil
			}}
		case "duration":
			flag.Value = typedValue{value, func(text string) error {
				d, err := typed.Duration(text)
				if err != nil {
					return err
				}
				return value.Set(d.String())
			}}
		case "stringSlice":
			var all []string
			flag.Value = typedValue{value, func(text string) error {
				names, err := typed.Names(text)
				all = append(all, names...)
				return errors.Join(err, value.(pflag.SliceValue).Replace(all))
			}}
		}
		if _, wrapped := flag.Value.(typedValue); wrapped && (flag.DefValue == "0s" || flag.DefValue == "[]") {
			flag.DefValue = "" // Help hides these defaults only for pflag's own types.
		}
	})
	for _, sub := range cmd.Commands() {
		readAsTyped(sub)
	}
}

// respell turns the spellings that pflag cannot express into those that it can:
// --version for the command of that name, and mpirun's -np for --ranks.
func respell(root *cobra.Command, args []string) []string {
	args = slices.Clone(args)
	if len(args) > 0 && (args[0] == "--version" || args[0] == "-V") {
		args[0] = "version"
	}
	cmd, _, err := root.Find(args)
	if err != nil || cmd.Flags().Lookup("ranks") == nil {
		return args
	}
	takesProgram := strings.Contains(cmd.Use, " -- ")
	for i := slices.Index(args, cmd.Name()) + 1; i < len(args) && args[i] != "--"; i++ {
		name, _, hasValue := strings.Cut(args[i], "=")
		if name == "-np" || name == "--np" {
			args[i], name = "--ranks"+args[i][len(name):], "--ranks"
		}
		var flag *pflag.Flag
		switch {
		case strings.HasPrefix(name, "--"):
			flag = cmd.Flags().Lookup(name[2:])
		case len(name) == 2 && name[0] == '-':
			flag = cmd.Flags().ShorthandLookup(name[1:])
		case takesProgram && !strings.HasPrefix(name, "-"):
			return args // The rest is the program's own.
		}
		if flag != nil && flag.NoOptDefVal == "" && !hasValue {
			i++
		}
	}
	return args
}

func isStdout(path string) bool { return atomicfile.Output{Path: path}.IsStdout() }

func outputName(path string) string {
	if isStdout(path) {
		return "standard output"
	}
	return path
}

// reportWriter is where a command's report goes: to standard output, unless one
// of the files that it was asked to write does.
func reportWriter(cmd *cobra.Command, outputs ...string) io.Writer {
	if slices.ContainsFunc(outputs, isStdout) {
		return cmd.ErrOrStderr()
	}
	return cmd.OutOrStdout()
}

// printJSON writes the one document that --json promises.
func printJSON(w io.Writer, document any) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(document)
}
