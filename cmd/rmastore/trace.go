package main

import (
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/internal/base/atomicfile"
	"github.com/rmastore/rmastore/trace"
)

func init() { root.AddCommand(newTraceCommand()) }

type traceOptions struct {
	out, html   string
	json, merge bool
	pid         int
	config      trace.Config
}

func newTraceCommand() *cobra.Command {
	var o traceOptions
	cmd := &cobra.Command{
		Use:   "trace [flags] {-- COMMAND... | --pid PID | --merge FILE...}",
		Short: "Show an MPI job's one-sided transfers, and the load on its links",
		Long: `Trace follows a command and its descendants on this node with eBPF. It records
each MPI get and put, calls into UCX and PSM2, traffic on network devices and
RDMA ports, and the store's phases. Any Open MPI or MPICH program will do.

For a job on several hosts, use "rmastore run --trace", which does this on each.

Probes need root or capabilities. Without them you get the links' counters and
a line that says what to grant. If COMMAND fails, the reports are still written
and the exit status is 1.

In the name of an output file, {host} and {pid} stand for this tracer's own. With
- for a name, the file goes to standard output and all else to standard error.`,
		Example: `  rmastore trace --html report.html -- rmastore drill data.bin --kill 2
  rmastore trace --json -- mpirun -n 4 ./solver
  rmastore trace --pid 4242 --out trace.json
  srun rmastore trace --out 'trace-{host}-{pid}.json' -- ./solver
  rmastore trace --merge --html report.html trace-*.json`,
		DisableFlagsInUseLine: true,
		RunE:                  o.run,
	}
	flags := cmd.Flags()
	flags.SetInterspersed(false) // what follows COMMAND is its own
	flags.StringVar(&o.out, "out", "", "write the whole trace to `FILE`, for Perfetto or --merge")
	flags.StringVar(&o.html, "html", "", "write a self-contained report to `FILE`")
	flags.BoolVar(&o.json, "json", false, "print the summary as JSON; COMMAND's output goes to standard error")
	flags.IntVar(&o.pid, "pid", 0, "trace the running process `PID` and its descendants, until it ends or Ctrl-C")
	flags.BoolVar(&o.merge, "merge", false, "trace nothing, but combine files that --out wrote")
	flags.StringSliceVar(&o.config.Devices, "device", nil, "watch only the network devices and RDMA adapters in `LIST`")
	flags.BoolVar(&o.config.NoCompletion, "no-completion", false, "count transfers without timing them, which costs the job less")
	cmd.MarkFlagsMutuallyExclusive("no-completion", "merge")
	cmd.MarkFlagsMutuallyExclusive("pid", "merge")
	cmd.MarkFlagsMutuallyExclusive("device", "merge")
	return cmd
}

func (o *traceOptions) check(attach bool, args []string) error {
	isFlag := func(arg string) bool { return strings.HasPrefix(arg, "--") }
	switch {
	case attach && len(args) > 0:
		return usagef("give either --pid or a command, not both")
	case attach && o.pid < 1:
		return usagef("--pid %d is not a process id", o.pid)
	case o.merge && len(args) == 0:
		return usagef("--merge needs the files to merge")
	case o.merge && slices.ContainsFunc(args, isFlag):
		return usagef("put the flags before the files to merge")
	case !attach && len(args) == 0:
		return usagef("nothing to trace: give a command after --, or --pid")
	case o.out != "" && filepath.Clean(o.out) == filepath.Clean(o.html):
		return usagef("--out and --html name the same file")
	case o.json && (isStdout(o.out) || isStdout(o.html)):
		return usagef("--json needs standard output; give the report a file name")
	}
	return nil
}

func (o *traceOptions) run(cmd *cobra.Command, args []string) error {
	attach := cmd.Flags().Changed("pid")
	if err := o.check(attach, args); err != nil {
		return err
	}
	regainAuxv()
	outputs := []traceOutput{{o.out, (*trace.Trace).WriteChrome}, {o.html, (*trace.Trace).WriteHTML}}
	outputs = slices.DeleteFunc(outputs, func(out traceOutput) bool { return out.pattern == "" })
	for _, out := range outputs {
		// Find out now, not after an hour's job, that a file cannot be written.
		if err := out.output().Check(); err != nil {
			return err
		}
	}

	var (
		t       *trace.Trace
		err     error
		failure error // of the traced command
	)
	switch {
	case o.merge:
		t, err = mergeTraces(args)
	case attach:
		t, err = trace.Attach(cmd.Context(), o.pid, o.config)
	default:
		child := o.child(cmd, args)
		if t, err = trace.Run(cmd.Context(), child, o.config); err == nil && !child.ProcessState.Success() {
			failure = fmt.Errorf("%s ended with %v", args[0], child.ProcessState)
		}
	}
	if err != nil {
		return err
	}

	// Files first: they must not depend on whoever reads the summary.
	for _, out := range outputs {
		err = errors.Join(err, out.output().Write(func(w io.Writer) error { return out.write(t, w) }))
	}
	if o.json {
		return errors.Join(err, t.WriteJSON(cmd.OutOrStdout()), failure)
	}
	return errors.Join(err, t.WriteText(reportWriter(cmd, o.out, o.html)), failure)
}

func (o *traceOptions) child(cmd *cobra.Command, args []string) *exec.Cmd {
	child := exec.Command(args[0], args[1:]...) // not CommandContext: trace.Run ends it, more gently
	child.Stdin, child.Stdout, child.Stderr = cmd.InOrStdin(), cmd.OutOrStdout(), cmd.ErrOrStderr()
	if o.json || isStdout(o.out) || isStdout(o.html) {
		child.Stdout = child.Stderr
	}
	child.WaitDelay = time.Second
	return child
}

type traceOutput struct {
	pattern string
	write   func(*trace.Trace, io.Writer) error
}

func (out traceOutput) output() atomicfile.Output {
	host, _ := os.Hostname() // tracing fails without one, and says why
	return atomicfile.Output{Path: strings.NewReplacer("{host}", host, "{pid}", strconv.Itoa(os.Getpid())).Replace(out.pattern)}
}

func mergeTraces(paths []string) (*trace.Trace, error) {
	var traces []*trace.Trace
	for _, path := range paths {
		file, err := os.Open(path)
		if err != nil {
			return nil, err
		}
		t, err := trace.Read(file)
		if err := errors.Join(err, file.Close()); err != nil {
			return nil, fmt.Errorf("%s: %w", path, err)
		}
		traces = append(traces, t)
	}
	return trace.Merge(traces...), nil
}
