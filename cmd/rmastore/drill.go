package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/drill"
	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/launch/hosts"
	"github.com/rmastore/rmastore/rma"
)

// What drill tells the ranks that it starts.
const (
	envDrillStaging = "RMASTORE_DRILL_STAGING"  // the temporary file to write in place of --out
	envDrillOnDeath = "RMASTORE_DRILL_ON_DEATH" // the --on-death that it has settled on
)

func init() { root.AddCommand(newDrillCommand()) }

type drillCommand struct {
	plan    drill.Plan
	launch  launchOptions
	onDeath launch.OnDeath
	asJSON  bool
}

func newDrillCommand() *cobra.Command {
	var d drillCommand
	blockSize := byteSize(64)
	cmd := &cobra.Command{
		Use:   "drill FILE",
		Short: "Store a file over ranks, kill some of them, recover it and verify it",
		Long: `Drill stores FILE in the memory of MPI ranks, kills the ranks in --kill with
SIGKILL, and loads their blocks from the other copies, or rebuilds them from
parity. It then reads the whole file back from memory, and compares it with
digests taken at the start. FILE is read only once, for the submit.

On Open MPI 5 the survivors detect the deaths, and go on. Open MPI 4.1 reports
none, so there they are told who died. On other MPIs, and when a node dies, the
job is restarted, and adopts the copies left in the nodes' memory.

If some part has no copy left, drill lists the ranges, writes nothing and exits
with status 1.`,
		Example: `  rmastore drill data.bin --ranks 8 --replicas 4 --kill 0,5 --out recovered.bin
  rmastore drill data.bin --ranks 8 --parity 4+2 --kill 0,5
  rmastore drill data.bin --ranks 16 --replicas 2 --kill 1-15 --one-by-one
  rmastore drill data.bin --ranks 8 --replicas 2 --ranks-per-domain 4 --kill 0-3
  rmastore drill data.bin --ranks 4 --replicas 2 --kill 0,2 --spill /scratch/spill
  rmastore drill data.bin --hosts a:4,b:4,c:4 --replicas 2 --kill-node b`,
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
			if len(d.plan.KillNodes) > 0 && d.onDeath == launch.Continue {
				return usagef("no job goes on in place after --kill-node; leave out --on-death continue")
			}
			if launch.UnderLauncher() {
				return d.join(cmd)
			}
			return drillError(d.start(cmd))
		},
	}
	flags := cmd.Flags()
	flags.IntVarP(&d.plan.Ranks, "ranks", "n", 8, "ranks that store the file; with --hosts, all their slots; under a launcher, those it started")
	flags.IntVar(&d.plan.Replicas, "replicas", 0, "copies of each block (default 4, or the ranks if fewer)")
	flags.TextVar(&d.plan.Parity, "parity", d.plan.Parity, "`K+M` parity in place of copies, such as 4+2: any M ranks may die")
	flags.Var(&blockSize, "block-size", "size of a block")
	flags.Var(&d.plan.Kill, "kill", "ranks to kill, such as 0,5 or 1-15")
	flags.StringSliceVar(&d.plan.KillNodes, "kill-node", nil, "kill all ranks on these `hosts`, with the launcher's daemon, and restart without them")
	flags.Var(&d.onDeath, "on-death", "continue: go on in place (default where the MPI can); restart: start the job again")
	flags.BoolVar(&d.plan.OneByOne, "one-by-one", false, "kill in the order listed, and recover and repair after each death")
	flags.IntVar(&d.plan.Spares, "spares", 0, "extra ranks that wait to replace dead ones")
	flags.IntVar(&d.plan.RanksPerDomain, "ranks-per-domain", 0, "pretend that each `N` consecutive ranks share a node")
	flags.StringSliceVar(&d.plan.Domains, "domains", nil, "failure-domain `labels`, such as a,b, dealt to the ranks in turn")
	flags.StringVar(&d.plan.SpillDir, "spill", "", "also write the data to `DIR`, and fall back to it")
	flags.StringVar(&d.plan.Out, "out", "", "write the recovered data to `FILE`, or - for standard output")
	flags.BoolVar(&d.asJSON, "json", false, "print one JSON document")
	d.launch.addFlags(cmd)
	d.launch.addHostFlags(cmd)
	cmd.MarkFlagsMutuallyExclusive("ranks-per-domain", "domains")
	cobra.CheckErr(cmd.MarkFlagDirname("spill"))
	for _, name := range []string{"ranks", "replicas", "parity", "block-size", "kill", "kill-node", "on-death", "spares", "ranks-per-domain", "domains"} {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, cobra.NoFileCompletions))
	}
	return cmd
}

// start launches the ranks. It owns the output file and prints the report,
// because it alone outlives them all and learns how each one ended.
func (d *drillCommand) start(cmd *cobra.Command) (err error) {
	if slots := hosts.Slots(d.launch.hosts); slots > 0 && !cmd.Flags().Changed("ranks") {
		d.plan.Ranks = slots - d.plan.Spares
	}
	if err := d.plan.Check(); err != nil {
		return err
	}
	if err := d.plan.CheckFiles(); err != nil {
		return err
	}
	job, err := d.job()
	if err != nil {
		return err
	}
	var out staging
	if d.plan.Out != "" {
		if out, err = newStaging(d.plan.Out); err != nil {
			return err
		}
		defer out.Discard()
		job.Env = append(job.Env, envDrillStaging+"="+out.Name())
	}

	var document bytes.Buffer
	cmd.SetOut(&document)
	result, err := d.launch.relaunchJob(cmd, job, true)
	cmd.SetOut(nil)
	if cmd.Context().Err() != nil && stderrIsTerminal() {
		cmd.PrintErrln() // leave the line of progress
	}
	if err != nil {
		return err
	}
	if !d.plan.Restart && !slices.Equal(result.Killed(), slices.Sorted(slices.Values(d.plan.Kill))) {
		return fmt.Errorf("the ranks did not end as planned: %v", result)
	}
	var report drill.Report
	if err := json.Unmarshal(document.Bytes(), &report); err != nil {
		return err
	}
	for i, restart := range result.Restarts[:min(len(result.Restarts), len(report.Recoveries))] {
		report.Recoveries[i].Noticed(restart.Noticed)
	}
	if d.plan.Out != "" && report.Verified {
		if err := out.deliver(); err != nil {
			return err
		}
	}
	return d.print(cmd, &report)
}

// job decides how the deaths are to be survived, and describes the job for that.
func (d *drillCommand) job() (launch.Job, error) {
	if d.launch.launcher != "" {
		if err := os.Setenv("RMASTORE_MPIRUN", d.launch.launcher); err != nil { // for Detect
			return launch.Job{}, err
		}
	}
	launcher, err := launch.Detect()
	if err != nil {
		return launch.Job{}, err
	}
	if d.onDeath == "" && (len(d.plan.KillNodes) > 0 || !launcher.Survives()) {
		d.onDeath = launch.Restart
	}
	d.plan.Restart = d.plan.Kills() && d.onDeath == launch.Restart
	job := launch.Job{Ranks: d.plan.Ranks + d.plan.Spares, OnDeath: launch.Continue}
	if d.plan.Restart {
		job.OnDeath, job.Restarts, job.MinRanks, job.Forsake = launch.Restart, d.plan.Restarts(), 1, d.plan.KillNodes
	} else if d.plan.Kills() && !launcher.Survives() {
		return job, drill.CannotSurvive(launcher.String())
	}
	job.Env = []string{envDrillOnDeath + "=" + job.OnDeath.String()}
	return job, d.plan.Check()
}

// restarts reports, on a rank, whether deaths are to end the job for a restart.
func (d *drillCommand) restarts() bool {
	if settled := os.Getenv(envDrillOnDeath); settled != "" {
		return settled == launch.Restart.String()
	}
	supervised := os.Getenv(launch.AttemptVariable) != "" && resident.FromEnvironment().Name != ""
	return supervised && d.plan.Kills() && d.onDeath != launch.Continue &&
		(d.onDeath == launch.Restart || len(d.plan.KillNodes) > 0 || drill.CheckSurvival() != nil)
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
	d.plan.Restart = d.restarts()
	options := drill.Options{Staging: os.Getenv(envDrillStaging)}
	options.Attempt, _ = strconv.Atoi(os.Getenv(launch.AttemptVariable)) // 0 without a supervisor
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
