package main

import (
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/forecast"
	"github.com/rmastore/rmastore/cmd/rmastore/internal/outlook"
	"github.com/rmastore/rmastore/internal/base/defaults"
	"github.com/rmastore/rmastore/layout"
)

func init() { root.AddCommand(newPlanCommand()) }

func newPlanCommand() *cobra.Command {
	var (
		job       forecast.Job
		perRank   = byteSize(16 << 20)
		blockSize = byteSize(64)
		rangeSize byteSize
		placement string
		mpiFlag   string
		asJSON    bool
	)
	cmd := &cobra.Command{
		Use:   "plan --ranks N",
		Short: "Forecast memory, risk of loss and recovery time, without MPI",
		Long: `Plan answers "copies or parity, how much memory, how long will recovery take?"
for a machine of any size. It runs the store's own placement and recovery code,
and needs no MPI.

The risk of loss is for ranks that fail at random, and is exact, unless a code is
so large that the report calls it a bound. The recovery is that from the death of
--fail-ranks consecutive ranks, whose data is shared among the survivors. Its
times come from a model of the links, not from a measurement.

The last table says which failures the job survives, and how, with the MPI that
--mpi names or else with the one on this machine.`,
		Example: `  rmastore plan --ranks 1024
  rmastore plan --ranks 24576 --ranks-per-node 48 --fail-ranks 48
  rmastore plan --ranks 1152 --ranks-per-node 48 --parity 4+2
  rmastore plan --ranks 4096 --replicas 3 --per-rank 2GiB --json`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			if !cmd.Flags().Changed("ranks") {
				return usagef("plan needs the size of the job, such as --ranks 1024")
			}
			if !cmd.Flags().Changed("replicas") {
				job.Replicas = min(job.Replicas, job.Ranks)
				if job.Parity.K > 0 {
					job.Replicas = 0
				}
			}
			if !cmd.Flags().Changed("fail-ranks") {
				job.FailRanks = min(max(1, (job.Ranks+50)/100), job.Ranks-1)
			}
			switch placement {
			case layout.Permuted.String():
				job.Placement = layout.Permuted
			case layout.Plain.String():
				job.Placement = layout.Plain
			default:
				return usagef("--placement %q: want permuted or plain", placement)
			}
			job.PerRankBytes, job.BlockSize, job.RangeBytes = uint64(perRank), uint64(blockSize), uint64(rangeSize)
			if err := job.Check(); err != nil {
				return usageError{err}
			}
			mpi, err := findPlanMPI(mpiFlag)
			if err != nil {
				return err
			}

			report, err := forecast.Run(cmd.Context(), job)
			if err != nil {
				return err
			}
			survives := outlook.For(outlook.Setup{
				InPlace: mpi.inPlace, RankTolerance: report.RankTolerance, NodeTolerance: report.NodeTolerance,
				Nodes: report.Nodes, Parity: job.Parity.K > 0,
			})
			if asJSON {
				return printJSON(cmd.OutOrStdout(), struct {
					*forecast.Report
					MPI      string        `json:"mpi"`
					Survives outlook.Table `json:"survives"`
				}{report, mpi.name, survives})
			}
			if err := report.WriteText(cmd.OutOrStdout()); err != nil {
				return err
			}
			_, err = fmt.Fprintf(cmd.OutOrStdout(), "\nFailures, with %s\n%v", mpi.name, survives)
			return err
		},
	}
	flags := cmd.Flags()
	flags.SortFlags = false
	flags.IntVarP(&job.Ranks, "ranks", "n", 0, "ranks in the job (required)")
	flags.IntVar(&job.Replicas, "replicas", defaults.Replicas, "copies of each block")
	flags.TextVar(&job.Parity, "parity", job.Parity, "`K+M` parity in place of copies, such as 4+2")
	flags.IntVar(&job.RanksPerNode, "ranks-per-node", 1, "ranks that share a node and its link")
	flags.IntVar(&job.FailRanks, "fail-ranks", 0, "ranks that die (default 1% of them, at least one)")
	flags.Var(&perRank, "per-rank", "data that each rank submits")
	flags.Var(&blockSize, "block-size", "size of a block")
	flags.Var(&rangeSize, "range-size", "size of the unit of placement (default 256 KiB, less for little data)")
	flags.StringVar(&placement, "placement", layout.Permuted.String(), "permuted or plain")
	flags.StringVar(&mpiFlag, "mpi", "", "the MPI: "+strings.Join(planMPIFlags(), ", ")+" (default this machine's)")
	flags.IntVar(&job.Trials, "trials", 0, "trials of each Monte Carlo run (default as many as are quick)")
	flags.Uint64Var(&job.Seed, "seed", 1, "seed of the Monte Carlo runs")
	flags.BoolVar(&asJSON, "json", false, "print one JSON document")
	placements := []string{layout.Permuted.String(), layout.Plain.String()}
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("placement", cobra.FixedCompletions(placements, cobra.ShellCompDirectiveNoFileComp)))
	cobra.CheckErr(cmd.RegisterFlagCompletionFunc("mpi", cobra.FixedCompletions(planMPIFlags(), cobra.ShellCompDirectiveNoFileComp)))
	return cmd
}
