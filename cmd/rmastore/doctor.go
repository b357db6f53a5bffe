package main

import (
	"context"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/outlook"
	"github.com/rmastore/rmastore/hwtest"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/rma"
)

func init() { root.AddCommand(newDoctorCommand()) }

type doctorOptions struct {
	launch                           launchOptions
	onDeath                          launch.OnDeath
	ranks                            int
	timeout                          time.Duration
	require                          []string
	json, noKill                     bool
	anyGoroutine, backgroundProgress bool
}

// doctorFindings is what --require accepts. A test keeps it equal to a report's.
var doctorFindings = []string{
	"mpi", "launcher", "settings", "threads", "window", "integrity", "store", "transport", "one_sided",
	"ulfm", "ulfm_cost", "survival", "restart", "resident", "resident_pages",
	"links", "ports", "counters", "locked_memory", "huge_pages", "ebpf",
}

func newDoctorCommand() *cobra.Command {
	var o doctorOptions
	cmd := &cobra.Command{
		Use:   "doctor",
		Short: "Check that this MPI and fabric do what the store relies on",
		Long: `Doctor tests the MPI, the fabric and the nodes, and says what to change. Each
finding is pass, fail or unknown. It starts ranks itself, or joins the job under
mpirun or srun. Where the launcher lets a job outlive a rank, the last check
kills one of doctor's own. If it started the ranks, it then tries a restart from
resident copies. It ends with a table of the failures that this set-up survives.

The exit status is 1 for wrong bytes, an MPI error or a check that did not
finish, and for a finding in --require that did not pass. Otherwise it is 0,
also where gets are emulated or a feature such as ULFM is missing.`,
		Example: `  rmastore doctor
  rmastore doctor --transport tcp --background-progress
  rmastore doctor --ranks 6 --hosts a:2,b:2,c:2
  srun --nodes 8 --ntasks-per-node 2 rmastore doctor --json --require one_sided,links`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              o.run,
	}
	flags := cmd.Flags()
	flags.IntVarP(&o.ranks, "ranks", "n", 4, "number of ranks to start, unless under mpirun or srun")
	flags.DurationVar(&o.timeout, "timeout", 0, "how long each check may take (default 30s, and 20ms for each rank)")
	flags.StringSliceVar(&o.require, "require", nil, "exit with 1 unless the findings in `LIST` pass")
	flags.BoolVar(&o.json, "json", false, "print one JSON document")
	flags.BoolVar(&o.noKill, "no-kill", false, "kill no rank, and leave open whether a death is survived")
	flags.BoolVar(&o.anyGoroutine, "any-goroutine", false, "start MPI with rma.AnyGoroutine, at MPI_THREAD_MULTIPLE")
	flags.BoolVar(&o.backgroundProgress, "background-progress", false, "start MPI with rma.BackgroundProgress")
	flags.Var(&o.onDeath, "on-death", "check with the settings of run --on-death: continue (the default) or restart")
	o.launch.addHostFlags(cmd)
	o.launch.addFlags(cmd)
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("on-death", cobra.FixedCompletions([]string{"continue", "restart"}, cobra.ShellCompDirectiveNoFileComp)))
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("require", cobra.FixedCompletions(doctorFindings, cobra.ShellCompDirectiveNoFileComp)))
	for _, name := range []string{"ranks", "timeout"} {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, cobra.NoFileCompletions))
	}
	return cmd
}

func (o *doctorOptions) run(cmd *cobra.Command, _ []string) error {
	if cmd.Flags().Changed("timeout") && o.timeout <= 0 {
		return usagef("--timeout must be positive, not %v", o.timeout)
	}
	for _, name := range o.require {
		if !slices.Contains(doctorFindings, name) {
			return usagef("--require: no finding is called %q; there are %s", name, strings.Join(doctorFindings, ", "))
		}
	}
	if !launch.UnderLauncher() {
		report, err := o.supervise(cmd)
		if err != nil {
			return err
		}
		return o.conclude(cmd, report)
	}
	if role := os.Getenv(envDoctorSupervised); role == restartRole {
		return o.runRestartRank(cmd)
	} else if role != "" {
		return o.runSupervised(cmd)
	}
	if o.json {
		if err := reserveStdout(cmd); err != nil {
			return err
		}
	}
	// Should MPI abort this rank, the last of these lines says where.
	report, first := o.suite(cmd.Context(), func(doing string, _ hwtest.Report) {
		fmt.Fprintln(cmd.ErrOrStderr(), doctorStepPrefix+doing)
	})
	if first {
		return o.conclude(cmd, report)
	}
	return doctorRankStatus(report)
}

// reserveStdout sends whatever else this process prints, MPI included, to standard error.
func reserveStdout(cmd *cobra.Command) error {
	fd, err := unix.FcntlInt(os.Stdout.Fd(), unix.F_DUPFD_CLOEXEC, 0)
	if err != nil {
		return err
	}
	cmd.SetOut(os.NewFile(uintptr(fd), os.Stdout.Name()))
	return unix.Dup2(unix.Stderr, unix.Stdout)
}

func (o *doctorOptions) rmaOptions() (options []rma.Option) {
	if o.anyGoroutine {
		options = append(options, rma.AnyGoroutine)
	}
	if o.backgroundProgress {
		options = append(options, rma.BackgroundProgress)
	}
	return options
}

func (o *doctorOptions) suite(ctx context.Context, progress func(string, hwtest.Report)) (report hwtest.Report, first bool) {
	return hwtest.Run(ctx, hwtest.Config{Timeout: o.timeout, Kill: !o.noKill, Options: o.rmaOptions(), Progress: progress})
}

// runSupervised is a rank of supervise. Each report replaces the one before, so
// the supervisor has one to show however the job ends.
func (o *doctorOptions) runSupervised(cmd *cobra.Command) error {
	deliver := func(report hwtest.Report) error {
		document, err := json.Marshal(report)
		if err != nil {
			return err
		}
		return launch.Deliver(document)
	}
	report, first := o.suite(cmd.Context(), func(doing string, fallback hwtest.Report) {
		_ = deliver(fallback) // the last delivery reports what is wrong
		fmt.Fprintln(cmd.OutOrStdout(), doctorStepPrefix+doing)
	})
	if first {
		if err := deliver(report); err != nil {
			return err
		}
	}
	return doctorRankStatus(report)
}

// doctorRankStatus makes the launcher end ranks that may be stuck.
func doctorRankStatus(report hwtest.Report) error {
	if !report.OK() {
		return exitStatus(1)
	}
	return nil
}

// conclude prints the report and returns the command's outcome.
func (o *doctorOptions) conclude(cmd *cobra.Command, report hwtest.Report) (err error) {
	var unmet []string
	for _, f := range report.Findings {
		if f.Status != hwtest.Pass && slices.Contains(o.require, f.Name) {
			unmet = append(unmet, f.Name)
		}
	}
	survives := doctorOutlook(report)
	if o.json {
		err = printJSON(cmd.OutOrStdout(), struct {
			OK bool `json:"ok"`
			hwtest.Report
			Survives outlook.Table `json:"survives"`
		}{report.OK() && len(unmet) == 0, report, survives})
	} else if len(survives) == 0 {
		_, err = fmt.Fprint(cmd.OutOrStdout(), report)
	} else {
		_, err = fmt.Fprintf(cmd.OutOrStdout(), "%v\nFailures, with this set-up\n%v", report, survives)
	}
	switch {
	case err != nil:
		return err
	case len(unmet) > 0:
		return fmt.Errorf("required, but did not pass: %s", strings.Join(unmet, ", "))
	}
	return doctorRankStatus(report)
}
