package main

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/internal/launch"
)

func init() { root.AddCommand(newRunCommand()) }

func newRunCommand() *cobra.Command {
	var (
		options launchOptions
		job     launch.Job
		tracing runTracing
		saving  runSaving
	)
	cmd := &cobra.Command{
		Use:   "run -n N [flags] -- PROGRAM [ARGUMENT...]",
		Short: "Launch an MPI program so that it can survive the death of ranks and hosts",
		Long: `Run starts PROGRAM on N ranks through mpirun, with the settings that this MPI
needs for windows and for outliving a killed rank. What you set yourself, with
--mpirun-arg or OMPI_MCA_* variables, is left alone.

With --restarts, stores keep their copies in the hosts' memory, and a job that
loses a rank, a host or its launcher starts again on the hosts that are left.
A program that fails by itself is not restarted.

SIGUSR1, SIGUSR2 and SIGTERM are passed on to the ranks, so that they can spill.
Ranks that then exit with status 75 have saved their state: the job is not
restarted, and that is the exit status.

--trace and --trace-html record every host and every restart: deaths, their
detection, loads, transfers and links. Transfers need privileges; without them a
line says what to grant, and the job runs as it would.

The exit status is 0 if at least one rank exited with 0 and every other did too
or was survived. Otherwise it is the status of the lowest rank that exited with
one, or 1. Inside a job that mpirun or srun has started, PROGRAM simply becomes
this rank.`,
		Example: `  rmastore run -n 8 -- ./solver input.dat
  rmastore run -n 96 --restarts 3 --hosts a:48,b:48,spare:48 -- ./solver
  rmastore run -n 96 --restarts 3 --min-ranks 48 --stall 10m -- ./solver
  rmastore run -n 96 --restarts 3 --trace-html report.html -- ./solver`,
		DisableFlagsInUseLine: true,
		RunE: func(cmd *cobra.Command, program []string) error {
			job.Program, job.Stdin, job.Stdout = program, cmd.InOrStdin(), cmd.OutOrStdout()
			if err := checkRunFlags(cmd, job); err != nil {
				return err
			}
			if err := saving.export(cmd, job.Ranks); err != nil {
				return err
			}
			if err := tracing.prepare(cmd, &job); err != nil {
				return err
			}
			if launch.UnderLauncher() {
				return launch.Become(program)
			}
			err := runJob(cmd, &options, job)
			if failure := tracing.write(cmd.ErrOrStderr()); err == nil {
				return failure
			} else if failure != nil {
				fmt.Fprintln(cmd.ErrOrStderr(), "rmastore:", failure) // the status stays the job's
			}
			return err
		},
	}
	flags := cmd.Flags()
	flags.SetInterspersed(false) // what follows PROGRAM is its own
	flags.IntVarP(&job.Ranks, "ranks", "n", 0, "number of ranks (required)")
	flags.DurationVar(&job.Grace, "grace", 0, fmt.Sprintf("how long ranks may go on after one has failed (default %v) or after SIGTERM (default %v)",
		launch.DefaultGrace, launch.DefaultWarningGrace))
	flags.IntVar(&job.Restarts, "restarts", 0, "start the job again at most this often, after a death, a lost host or a stall")
	flags.Var(&job.OnDeath, "on-death", "restart: end the job when a rank dies (default with --restarts); continue: let the others go on")
	flags.IntVar(&job.MinRanks, "min-ranks", 0, "the fewest ranks that a restart may have (default: as many as -n)")
	flags.DurationVar(&job.Stall, "stall", 0, "restart a job that commits no version for this long (default: never)")
	flags.DurationVar(&job.HostTimeout, "host-timeout", launch.DefaultHostTimeout, "how long a host may be silent before it counts as lost")
	saving.addFlags(cmd)
	tracing.addFlags(cmd)
	options.addFlags(cmd)
	options.addHostFlags(cmd)
	cobra.CheckErr(cmd.MarkFlagRequired("ranks"))
	for _, name := range []string{"ranks", "grace", "restarts", "min-ranks", "stall", "host-timeout"} {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, cobra.NoFileCompletions))
	}
	actions := []string{string(launch.Restart), string(launch.Continue)}
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("on-death", cobra.FixedCompletions(actions, cobra.ShellCompDirectiveNoFileComp)))
	return cmd
}

func checkRunFlags(cmd *cobra.Command, job launch.Job) error {
	given := cmd.Flags().Changed
	switch {
	case len(job.Program) == 0:
		return usagef("name the program to run: rmastore run -n 4 -- ./program")
	case given("grace") && job.Grace <= 0:
		return usagef("--grace must be positive, not %v", job.Grace)
	case job.HostTimeout <= 0:
		return usagef("--host-timeout must be positive, not %v", job.HostTimeout)
	case job.Stall < 0:
		return usagef("--stall must be positive, not %v", job.Stall)
	case job.Restarts < 0:
		return usagef("--restarts must be 0 or more, not %d", job.Restarts)
	case given("min-ranks") && (job.MinRanks < 1 || job.MinRanks > job.Ranks):
		return usagef("--min-ranks must be from 1 to the %d of -n, not %d", job.Ranks, job.MinRanks)
	case job.Restarts > 0 && launch.UnderLauncher():
		return usagef("--restarts cannot work from inside a job: call rmastore run in place of mpirun or srun, not through it")
	}
	return nil
}

func runJob(cmd *cobra.Command, options *launchOptions, job launch.Job) error {
	// For this command SIGTERM is a warning to the ranks, and only Ctrl-C ends them at once.
	signals := make(chan os.Signal, 8)
	signal.Notify(signals, syscall.SIGUSR1, syscall.SIGUSR2, syscall.SIGTERM)
	ctx, stop := signal.NotifyContext(context.WithoutCancel(cmd.Context()), os.Interrupt)
	defer stop()
	if err := context.Cause(cmd.Context()); err != nil {
		return err
	}
	cmd.SetContext(ctx)
	job.Signals = signals

	result, err := options.run(cmd, job)
	switch {
	case err != nil:
		return err
	case result.Saved():
		fmt.Fprintf(cmd.ErrOrStderr(), "rmastore: the job saved its state and stopped (status %d); run it again to go on\n", launch.ExitSaved)
		return exitStatus(launch.ExitSaved)
	case !result.Success():
		fmt.Fprintln(cmd.ErrOrStderr(), "rmastore:", result.Err())
		return exitStatus(result.ExitCode())
	case len(result.Killed()) > 0:
		fmt.Fprintln(cmd.ErrOrStderr(), "rmastore: the job survived:", result)
	}
	return nil
}
