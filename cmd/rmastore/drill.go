package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/drill"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/rma"
)

// envDrillStaging names the temporary file that the ranks write in place of --out.
const envDrillStaging = "RMASTORE_DRILL_STAGING"

func init() { root.AddCommand(newDrillCommand()) }

type drillCommand struct {
	plan   drill.Plan
	launch launchOptions
	asJSON bool
}

func newDrillCommand() *cobra.Command {
	var d drillCommand
	blockSize := byteSize(64)
	cmd := &cobra.Command{
		Use:   "drill FILE",
		Short: "Store a file over ranks, kill some of them, recover it and verify it",
		Long: `Drill stores FILE in the memory of MPI ranks, kills the ranks in --kill with
SIGKILL, and lets the survivors load the dead ranks' blocks. It then reads the
whole file back from what they hold, and compares it with digests taken at the
start. FILE is read only once, for the submit.

On Open MPI 5 the survivors detect the deaths. Open MPI 4.1 reports none, so
there they are told who died. If some part has no copy left, drill lists the
ranges, writes nothing and exits with status 1.`,
		Example: `  rmastore drill data.bin --ranks 8 --replicas 4 --kill 0,5 --out recovered.bin
  rmastore drill data.bin --ranks 16 --replicas 2 --kill 1-15 --one-by-one
  rmastore drill data.bin --ranks 8 --replicas 2 --ranks-per-domain 4 --kill 0-3
  rmastore drill data.bin --ranks 4 --replicas 2 --kill 0,2 --spill /scratch/spill`,
		Args: func(_ *cobra.Command, args []string) error {
			if len(args) != 1 {
				return errors.New("name one file to store: rmastore drill FILE --kill 0,5")
			}
			return nil
		},
		RunE: func(cmd *cobra.Command, args []string) error {
			d.plan.File, d.plan.BlockBytes = args[0], int64(blockSize)
			for name, value := range map[string]int{"replicas": d.plan.Replicas, "ranks-per-domain": d.plan.RanksPerDomain} {
				if cmd.Flags().Changed(name) && value == 0 {
					return usagef("--%s must be at least 1, not 0", name)
				}
			}
			if cmd.Flags().Changed("out") && d.plan.Out == "" {
				return usagef("--out needs a file name")
			}
			if d.asJSON && isStdout(d.plan.Out) {
				return usagef("--json needs standard output; give --out a file name")
			}
			if launch.UnderLauncher() {
				return d.join(cmd)
			}
			return drillError(d.start(cmd))
		},
	}
	flags := cmd.Flags()
	flags.IntVarP(&d.plan.Ranks, "ranks", "n", 8, "ranks that store the file; under a launcher, those it started")
	flags.IntVar(&d.plan.Replicas, "replicas", 0, "copies of each block (default 4, or the ranks if fewer)")
	flags.Var(&blockSize, "block-size", "size of a block")
	flags.Var(&d.plan.Kill, "kill", "ranks to kill, such as 0,5 or 1-15")
	flags.BoolVar(&d.plan.OneByOne, "one-by-one", false, "kill in the order listed, and recover and repair after each death")
	flags.IntVar(&d.plan.Spares, "spares", 0, "extra ranks that wait to replace dead ones")
	flags.IntVar(&d.plan.RanksPerDomain, "ranks-per-domain", 0, "pretend that each `N` consecutive ranks share a node")
	flags.StringSliceVar(&d.plan.Domains, "domains", nil, "failure-domain `labels`, such as a,b, dealt to the ranks in turn")
	flags.StringVar(&d.plan.SpillDir, "spill", "", "also write the data to `DIR`, and fall back to it")
	flags.StringVar(&d.plan.Out, "out", "", "write the recovered data to `FILE`, or - for standard output")
	flags.BoolVar(&d.asJSON, "json", false, "print one JSON document")
	d.launch.addFlags(cmd)
	cmd.MarkFlagsMutuallyExclusive("ranks-per-domain", "domains")
	cobra.CheckErr(cmd.MarkFlagDirname("spill"))
	for _, name := range []string{"ranks", "replicas", "block-size", "kill", "spares", "ranks-per-domain", "domains"} {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, cobra.NoFileCompletions))
	}
	return cmd
}

// start launches the ranks. It owns the output file and prints the report,
// because it alone outlives them all and learns how each one ended.
func (d *drillCommand) start(cmd *cobra.Command) (err error) {
	if err := d.plan.Check(); err != nil {
		return err
	}
	if err := d.plan.CheckFiles(); err != nil {
		return err
	}
	launcher, err := launch.Detect()
	if err != nil {
		return err
	}
	if len(d.plan.Kill) > 0 && !launcher.Survives() {
		return drill.CannotSurvive(launcher.String())
	}
	var out staging
	var env []string
	if d.plan.Out != "" {
		if out, err = newStaging(d.plan.Out); err != nil {
			return err
		}
		defer out.Discard()
		env = append(env, envDrillStaging+"="+out.Name())
	}

	var document bytes.Buffer
	cmd.SetOut(&document)
	result, err := d.launch.relaunch(cmd, d.plan.Ranks+d.plan.Spares, true, env...)
	cmd.SetOut(nil)
	if cmd.Context().Err() != nil && stderrIsTerminal() {
		cmd.PrintErrln() // leave the line of progress
	}
	if err != nil {
		return err
	}
	if !slices.Equal(result.Killed(), slices.Sorted(slices.Values(d.plan.Kill))) {
		return fmt.Errorf("the ranks did not end as planned: %v", result)
	}
	var report drill.Report
	if err := json.Unmarshal(document.Bytes(), &report); err != nil {
		return err
	}
	if d.plan.Out != "" && report.Verified {
		if err := out.deliver(); err != nil {
			return err
		}
	}
	return d.print(cmd, &report)
}

// join is the command on one rank of a job.
func (d *drillCommand) join(cmd *cobra.Command) error {
	world, err := rma.Init()
	if err != nil {
		return err
	}
	if !cmd.Flags().Changed("ranks") {
		d.plan.Ranks = world.Size() - d.plan.Spares
	}
	options := drill.Options{Staging: os.Getenv(envDrillStaging)}
	if stderrIsTerminal() {
		options.Terminal = cmd.ErrOrStderr()
	}
	report, err := drill.Run(cmd.Context(), world, d.plan, options)
	switch {
	case report == nil:
	case os.Getenv(envWantsDocument) != "":
		err = deliverJSON(cmd, report)
	default:
		err = d.print(cmd, report)
	}
	if err == nil {
		return rma.Finalize()
	}
	// Speak before MPI ends: a launcher may stop the job at the first rank that fails.
	if cmd.Context().Err() == nil {
		if !errors.Is(err, drill.ErrReportedElsewhere) {
			cmd.PrintErrln("rmastore:", err)
		}
		_ = rma.Finalize() // err is the one to report
	}
	if _, usage := errors.AsType[drill.UsageError](err); usage {
		return exitStatus(2)
	}
	return exitStatus(1)
}

// print writes the report, and returns an error if data was lost.
func (d *drillCommand) print(cmd *cobra.Command, report *drill.Report) (err error) {
	if d.asJSON {
		err = printJSON(cmd.OutOrStdout(), report)
	} else {
		err = report.WriteText(reportWriter(cmd, d.plan.Out))
	}
	switch {
	case err != nil || report.Verified:
		return err
	case d.plan.Out != "":
		return fmt.Errorf("%w; %s was not written", report.Err(), outputName(d.plan.Out))
	}
	return report.Err()
}

func drillError(err error) error {
	if _, usage := errors.AsType[drill.UsageError](err); usage {
		return usageError{err}
	}
	return err
}
