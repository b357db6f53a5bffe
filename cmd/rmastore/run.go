package main

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/internal/launch"
)

func init() { root.AddCommand(newRunCommand()) }

func newRunCommand() *cobra.Command {
	var (
		options launchOptions
		job     launch.Job
	)
	cmd := &cobra.Command{
		Use:   "run -n N [flags] -- PROGRAM [ARGUMENT...]",
		Short: "Launch an MPI program so that it can survive the death of ranks",
		Long: `Run starts PROGRAM on N ranks through mpirun, with the settings that this MPI
needs for windows and for outliving a killed rank. What you set yourself, with
--mpirun-arg or OMPI_MCA_* variables, is left alone.

The exit status is 0 if at least one rank exited with 0 and every other did too
or died by SIGKILL. Otherwise it is the status of the lowest rank that exited
with one, or 1. Inside a job that mpirun or srun has started, PROGRAM simply
becomes this rank.`,
		Example: `  rmastore run -n 8 -- ./solver input.dat
  rmastore run -n 4 --transport tcp -- ./solver
  rmastore run -n 96 --mpirun-arg "--hostfile hosts.txt" -- ./solver`,
		DisableFlagsInUseLine: true,
		RunE: func(cmd *cobra.Command, program []string) error {
			if len(program) == 0 {
				return usagef("name the program to run: rmastore run -n 4 -- ./program")
			}
			if job.Grace <= 0 {
				return usagef("--grace must be positive, not %v", job.Grace)
			}
			if launch.UnderLauncher() {
				return launch.Become(program)
			}
			job.Program, job.Stdin, job.Stdout = program, cmd.InOrStdin(), cmd.OutOrStdout()
			result, err := options.run(cmd, job)
			switch {
			case err != nil:
				return err
			case !result.Success():
				fmt.Fprintln(cmd.ErrOrStderr(), "rmastore:", result.Err())
				return exitStatus(result.ExitCode())
			case len(result.Killed()) > 0:
				fmt.Fprintln(cmd.ErrOrStderr(), "rmastore: the job survived:", result)
			}
			return nil
		},
	}
	flags := cmd.Flags()
	flags.SetInterspersed(false) // what follows PROGRAM is its own
	flags.IntVarP(&job.Ranks, "ranks", "n", 0, "number of ranks (required)")
	flags.DurationVar(&job.Grace, "grace", launch.DefaultGrace, "how long the other ranks may go on after one has failed")
	options.addFlags(cmd)
	cobra.CheckErr(cmd.MarkFlagRequired("ranks"))
	for _, name := range []string{"ranks", "grace"} {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, cobra.NoFileCompletions))
	}
	return cmd
}
