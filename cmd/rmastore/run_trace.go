package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/internal/base/atomicfile"
	"github.com/rmastore/rmastore/internal/base/probing"
	"github.com/rmastore/rmastore/internal/jobtrace"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/tracereport"
	_ "github.com/rmastore/rmastore/trace" // sets jobtrace.Record
)

// runTracing is the part of "rmastore run" that traces the job.
type runTracing struct {
	out, html    string
	noCompletion bool
	collector    *jobtrace.Collector
}

func (t *runTracing) addFlags(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.StringVar(&t.out, "trace", "", "trace the job on every host and across restarts, and write it to `FILE`, for Perfetto or trace --merge")
	flags.StringVar(&t.html, "trace-html", "", "trace the job likewise, and write a self-contained report to `FILE`")
	flags.BoolVar(&t.noCompletion, "no-completion", false, "in a trace, count transfers without timing them, which costs the job less")
}

// prepare gives the job its Tracer, if the flags ask for one.
func (t *runTracing) prepare(cmd *cobra.Command, job *launch.Job) error {
	given := cmd.Flags().Changed
	switch {
	case given("trace") && t.out == "" || given("trace-html") && t.html == "":
		return usagef("--trace and --trace-html need the name of a file")
	case t.out == "" && t.html == "" && t.noCompletion:
		return usagef("--no-completion needs --trace or --trace-html")
	case t.out == "" && t.html == "":
		return nil
	case isStdout(t.out) || isStdout(t.html):
		return usagef("standard output is the job's; give the trace a file name")
	case filepath.Clean(t.out) == filepath.Clean(t.html):
		return usagef("--trace and --trace-html name the same file")
	case launch.UnderLauncher():
		return usagef("--trace cannot work from inside a job: call rmastore run in place of mpirun or srun, or use rmastore trace")
	}
	for _, path := range []string{t.out, t.html} {
		// Find out now, not after an hour's job, that a file cannot be written.
		if path != "" {
			if err := (atomicfile.Output{Path: path}).Check(); err != nil {
				return err
			}
		}
	}
	path, err := tracerPath()
	if err != nil {
		return err
	}
	tracer := []string{path, hostTracerName}
	if t.noCompletion {
		tracer = append(tracer, "--no-completion")
	}
	t.collector = jobtrace.NewCollector(strings.Join(append([]string{"rmastore"}, os.Args[1:]...), " "), tracer)
	job.Tracer = t.collector
	return nil
}

// tracerPath is absolute, since agents have neither this PATH nor this directory.
// A file that is not here may still be on the job's hosts.
func tracerPath() (string, error) {
	path := os.Getenv(probing.TracerVariable)
	if path == "" {
		return os.Executable()
	}
	found, _ := exec.LookPath(path)
	return filepath.Abs(cmp.Or(found, path))
}

// write writes the files of a job that was launched, however it ended.
func (t *runTracing) write(stderr io.Writer) (err error) {
	if t.collector == nil {
		return nil
	}
	lines, record := t.collector.Warnings(), t.collector.Record()
	if record == nil {
		return nil
	}
	for _, line := range tracereport.Brief(record) {
		lines = append(lines, "trace: "+line)
	}
	for _, file := range []struct {
		path  string
		write func(io.Writer, *tracereport.Record) error
	}{{t.out, tracereport.WriteChrome}, {t.html, tracereport.WriteHTML}} {
		if file.path != "" {
			err = errors.Join(err, atomicfile.Output{Path: file.path}.Write(func(w io.Writer) error { return file.write(w, record) }))
		}
	}
	for _, line := range lines {
		fmt.Fprintln(stderr, "rmastore:", line)
	}
	return err
}

const hostTracerName = "trace-host"

func init() {
	var (
		noCompletion bool
		spans        int
	)
	cmd := &cobra.Command{
		Use:    hostTracerName + " PIPE",
		Short:  "Trace one host for rmastore run",
		Hidden: true,
		Args:   cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			regainAuxv()
			recording, origin, err := jobtrace.Record(noCompletion)
			if err != nil {
				return err
			}
			return jobtrace.Serve(cmd.InOrStdin(), cmd.OutOrStdout(), recording, jobtrace.Options{Origin: origin, Pipe: args[0], Spans: spans})
		},
	}
	cmd.Flags().IntVar(&spans, "spans", 0, "the most spans of a layer to send at once")
	cmd.Flags().BoolVar(&noCompletion, "no-completion", false, "count transfers without timing them")
	root.AddCommand(cmd)
}
