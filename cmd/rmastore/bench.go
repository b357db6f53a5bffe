package main

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/bench"
	"github.com/rmastore/rmastore/internal/base/atomicfile"
	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/rma"
)

// What bench tells the ranks that it starts.
const (
	envBenchRun     = "RMASTORE_BENCH_RUN"     // which run of the sweep is theirs
	envBenchScratch = "RMASTORE_BENCH_SCRATCH" // what to use for --dir
	envBenchRestart = "RMASTORE_BENCH_RESTART" // set in the job that is killed and restarted
)

func init() { root.AddCommand(newBenchCommand()) }

type benchCommand struct {
	settings bench.Settings
	sweep    bench.Sweep
	launch   launchOptions
	svg      string
	asJSON   bool
}

func newBenchCommand() *cobra.Command {
	var b benchCommand
	perRank, blockSize, rangeSize := byteSize(16<<20), byteSize(64), byteSize(0)
	cmd := &cobra.Command{
		Use:   "bench",
		Short: "Measure the store beside bare MPI, files and MPI-IO",
		Long: `Bench times submits, loads, a repair and a restart on real ranks. In the same run
it moves the same bytes with bare puts and gets, bare messages, a file for each
rank, and MPI-IO, so that the ratios mean something on any machine.

Each time is that of the slowest rank, and the median over the repeats. Loaded
bytes are checked outside the timed part.`,
		Example: `  rmastore bench --ranks 8 --replicas 4
  rmastore bench --ranks 8 --parity 4+2
  rmastore bench --ranks 2 --replicas 1 --placement plain --no-verify --json
  rmastore bench --sweep range-size=4KiB,64KiB,256KiB,1MiB --skip files,mpi-io --svg ranges.svg`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			s := &b.settings
			s.PerRankBytes, s.BlockBytes, s.RangeBytes = int64(perRank), int64(blockSize), int64(rangeSize)
			if cmd.Flags().Changed("replicas") && s.Replicas == 0 {
				return usagef("--replicas must be at least 1, not 0")
			}
			if b.asJSON && isStdout(b.svg) {
				return usagef("--json needs standard output; give --svg a file name")
			}
			if launch.UnderLauncher() {
				return b.join(cmd)
			}
			return b.start(cmd)
		},
	}
	flags, s := cmd.Flags(), &b.settings
	flags.IntVarP(&s.Ranks, "ranks", "n", 4, "number of ranks; under a launcher, those it started")
	flags.IntVar(&s.Replicas, "replicas", 0, "copies of each block (default 4, or the ranks if fewer)")
	flags.TextVar(&s.Parity, "parity", s.Parity, "`K+M` parity in place of copies, such as 4+2, compared with M+1 copies")
	flags.Var(&perRank, "per-rank", "data that each rank submits")
	flags.Var(&blockSize, "block-size", "size of a block")
	flags.Var(&rangeSize, "range-size", "size of the unit of placement (default 256 KiB, less for little data)")
	flags.StringVar(&s.Placement, "placement", bench.Placements[0], "permuted or plain")
	flags.BoolVar(&s.NoVerify, "no-verify", false, "switch the store's checksums off")
	flags.BoolVar(&s.AllRemote, "all-remote", false, "load only blocks that other ranks hold, and with plain placement submit those too")
	flags.IntVar(&s.Repeats, "repeats", 15, "times to repeat each operation")
	flags.StringSliceVar(&s.Skip, "skip", nil, "`parts` to leave out: "+strings.Join(bench.Parts, ", "))
	flags.StringVar(&s.Dir, "dir", os.TempDir(), "`DIR` for the file baselines, shared by all nodes")
	flags.Var(&b.sweep, "sweep", "run at each value of one of "+strings.Join(bench.SweepSettings, ", "))
	flags.StringVar(&b.svg, "svg", "", "also write a plot to `FILE`, or - for standard output")
	flags.BoolVar(&b.asJSON, "json", false, "print one JSON document")
	b.launch.addFlags(cmd)
	b.launch.addHostFlags(cmd)
	cobra.CheckErr(cmd.MarkFlagDirname("dir"))
	choices := map[string][]string{"placement": bench.Placements, "skip": bench.Parts, "sweep": bench.SweepSettings}
	for _, name := range []string{"ranks", "replicas", "parity", "per-rank", "block-size", "range-size", "repeats", "placement", "skip", "sweep"} {
		cobra.CheckErr(cmd.RegisterFlagCompletionFunc(name, cobra.FixedCompletions(choices[name], cobra.ShellCompDirectiveNoFileComp)))
	}
	return cmd
}

// start launches a job for each run, so that none inherits another's state.
func (b *benchCommand) start(cmd *cobra.Command) error {
	runs, err := b.sweep.Runs(b.settings)
	if err != nil {
		return usageError{err}
	}
	if b.svg != "" {
		if err := (atomicfile.Output{Path: b.svg}).Check(); err != nil {
			return fmt.Errorf("--svg: %w", err)
		}
	}
	var scratch string
	if b.settings.UsesFiles() {
		// This process outlives the ranks however they end, so it clears up.
		if scratch, err = bench.MakeScratch(b.settings.Dir); err != nil {
			return err
		}
		defer func() { _ = os.RemoveAll(scratch) }()
	}
	reports := make([]*bench.Report, len(runs))
	for i, run := range runs {
		if len(runs) > 1 && stderrIsTerminal() {
			cmd.PrintErrf("Run %d of %d: %s %s\n", i+1, len(runs), b.sweep.Setting, b.sweep.Values[i])
		}
		var document bytes.Buffer
		cmd.SetOut(&document)
		_, err := b.launch.relaunch(cmd, run.Ranks, true, envBenchRun+"="+strconv.Itoa(i), envBenchScratch+"="+scratch)
		cmd.SetOut(nil)
		if err != nil {
			return err
		}
		if err := json.Unmarshal(document.Bytes(), &reports[i]); err != nil {
			return err
		}
	}
	if b.sweep.Setting == "" && runs[0].Restarts() > 0 {
		if err := b.measureRestart(cmd, runs[0], reports[0]); err != nil {
			return err
		}
	}
	return b.print(cmd, reports)
}

// measureRestart runs the job that kills itself, and adds its times to the report.
func (b *benchCommand) measureRestart(cmd *cobra.Command, run bench.Settings, report *bench.Report) error {
	// An allocation's other jobs must not meet these copies.
	env := []string{envBenchRestart + "=1", fmt.Sprint(resident.JobVariable, "=bench-", os.Getpid(), "-", time.Now().UnixNano())}
	var document bytes.Buffer
	cmd.SetOut(&document)
	_, err := b.launch.relaunchJob(cmd, launch.Job{Ranks: run.Ranks, Restarts: run.Restarts(), Env: env}, true)
	cmd.SetOut(nil)
	var result bench.RestartResult
	switch _, ranksFailed := errors.AsType[exitStatus](err); {
	case err == nil:
		err = json.Unmarshal(document.Bytes(), &result)
	case !ranksFailed && cmd.Context().Err() == nil: // such as hosts that the supervisor cannot reach
		result.Refusal, err = err.Error(), nil
	}
	report.AddRestart(result)
	return err
}

// joinRestart is a rank of that job.
func joinRestart(cmd *cobra.Command, world *rma.Comm, run bench.Settings) error {
	attempt, err := strconv.Atoi(os.Getenv(launch.AttemptVariable))
	if err != nil {
		return err
	}
	result, err := bench.RunRestart(cmd.Context(), world, run, attempt)
	switch _, shared := errors.AsType[bench.SharedError](err); {
	case shared:
		return endBench(cmd, world, err, 1)
	case err != nil && cmd.Context().Err() != nil: // the supervisor's doing
		return exitStatus(1)
	case err != nil:
		return err
	case result != nil:
		err = deliverJSON(cmd, result)
	}
	return errors.Join(err, leaveBench(cmd, world))
}

// join is the command on one rank of a job.
func (b *benchCommand) join(cmd *cobra.Command) error {
	world, err := rma.Init()
	if err != nil {
		return err
	}
	runs, err := b.runsOn(cmd, world.Size())
	if err != nil {
		return endBench(cmd, world, err, 2)
	}
	if os.Getenv(envBenchRestart) != "" {
		return joinRestart(cmd, world, runs[0])
	}
	reports, err := bench.Run(cmd.Context(), world, runs)
	switch _, shared := errors.AsType[bench.SharedError](err); {
	case shared:
		return endBench(cmd, world, err, 1)
	case err != nil:
		return err
	case reports == nil:
	case os.Getenv(envBenchRun) != "":
		err = deliverJSON(cmd, reports[0])
	default:
		if b.sweep.Setting == "" && runs[0].Restarts() > 0 {
			reports[0].AddRestart(bench.RestartResult{Refusal: "bench must start its ranks itself for that"})
		}
		err = b.print(cmd, reports)
	}
	return errors.Join(err, leaveBench(cmd, world))
}

// leaveBench ends MPI once rank 0 has spoken. After a repair, Finalize does not
// wait, and a launcher may stop the job at the first rank that exits.
func leaveBench(cmd *cobra.Command, world *rma.Comm) error {
	_, err := world.Agree(cmd.Context(), 0)
	return errors.Join(err, rma.Finalize())
}

// endBench ends a job in which every rank has the same error.
func endBench(cmd *cobra.Command, world *rma.Comm, err error, status exitStatus) error {
	if world.Rank() == 0 {
		cmd.PrintErrln("rmastore:", err)
	}
	_ = leaveBench(cmd, world) // err is the one to report
	return status
}

// runsOn returns the runs that a job of so many ranks is to make.
func (b *benchCommand) runsOn(cmd *cobra.Command, ranks int) ([]bench.Settings, error) {
	if !cmd.Flags().Changed("ranks") {
		b.settings.Ranks = ranks
	}
	if scratch := os.Getenv(envBenchScratch); scratch != "" {
		b.settings.Dir = scratch
	}
	runs, err := b.sweep.Runs(b.settings)
	if i, notOurs := strconv.Atoi(os.Getenv(envBenchRun)); notOurs == nil && i >= 0 && i < len(runs) {
		runs = runs[i : i+1]
	}
	for _, run := range runs {
		if run.Ranks > ranks {
			return nil, fmt.Errorf("the launcher started %d ranks, too few for a run on %d", ranks, run.Ranks)
		}
	}
	return runs, err
}

func (b *benchCommand) print(cmd *cobra.Command, reports []*bench.Report) (err error) {
	var result interface {
		WriteText(io.Writer) error
		WriteSVG(io.Writer) error
	} = reports[0]
	if b.sweep.Setting != "" {
		result = &bench.SweepReport{Setting: b.sweep.Setting, Values: b.sweep.Values, Runs: reports}
	}
	if b.asJSON {
		err = printJSON(cmd.OutOrStdout(), result)
	} else {
		err = result.WriteText(reportWriter(cmd, b.svg))
	}
	if err != nil || b.svg == "" {
		return err
	}
	return atomicfile.Output{Path: b.svg}.Write(result.WriteSVG)
}
