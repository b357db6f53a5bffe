package main

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/internal/base/resident"
)

func init() { root.AddCommand(newClearCommand()) }

type clearOptions struct {
	dir          string
	dryRun, json bool
}

type clearReport struct {
	Host    string       `json:"host"`
	Dir     string       `json:"dir"`
	DryRun  bool         `json:"dry_run"`
	Removed []clearedJob `json:"removed"`
	InUse   []clearedJob `json:"in_use"`
}

type clearedJob struct {
	Name  string `json:"name"`
	Path  string `json:"path"`
	Bytes uint64 `json:"bytes"`
}

func newClearCommand() *cobra.Command {
	var o clearOptions
	cmd := &cobra.Command{
		Use:   "clear [JOB...]",
		Short: "Remove the resident copies that ended jobs left on this node",
		Long: `Clear frees the memory that your ended jobs' resident copies take on this node:
those of the named jobs, or of all. "rmastore inspect" lists them.

It never touches a job that has a process here, even a frozen one, and exits 1 if
you named such a job. A job that you restart by hand has none between launches.`,
		Example: `  rmastore clear
  srun --ntasks-per-node 1 rmastore clear slurm-4711`,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              o.run,
	}
	flags := cmd.Flags()
	flags.StringVar(&o.dir, "dir", "", "the resident directory `DIR` (default $"+resident.DirVariable+", or "+resident.DefaultDir+")")
	flags.BoolVar(&o.dryRun, "dry-run", false, "only say what would be removed")
	flags.BoolVar(&o.json, "json", false, "print one JSON document")
	cobra.CheckErr(cmd.MarkFlagDirname("dir"))
	return cmd
}

func (o *clearOptions) run(cmd *cobra.Command, names []string) error {
	report := clearReport{thisNode(), cmp.Or(o.dir, resident.FromEnvironment().Dir), o.dryRun, []clearedJob{}, []clearedJob{}}
	jobs, err := listResident(report.Dir)
	if err != nil {
		return err
	}
	var failures error
	for _, job := range jobs {
		if len(names) > 0 && !slices.Contains(names, job.Name) && !slices.Contains(names, job.Path) {
			continue
		}
		var err error
		if job.InUse {
			err = resident.ErrInUse
		} else if !o.dryRun {
			err = job.Clear()
		}
		entry, inUse := clearedJob{job.Name, job.Path, job.Bytes}, errors.Is(err, resident.ErrInUse)
		if err == nil {
			report.Removed = append(report.Removed, entry)
		} else if inUse {
			report.InUse = append(report.InUse, entry)
		}
		if err != nil && (!inUse || len(names) > 0) {
			failures = errors.Join(failures, fmt.Errorf("cannot clear %s on %s: %w", residentJobName(job.Name, job.Path), report.Host, err))
		}
	}
	if o.json {
		return errors.Join(failures, printJSON(cmd.OutOrStdout(), report))
	}
	out, verb := cmd.OutOrStdout(), "removed"
	if o.dryRun {
		verb = "would remove"
	}
	for _, job := range report.Removed {
		fmt.Fprintf(out, "%s: %s %s, %s\n", report.Host, verb, residentJobName(job.Name, job.Path), humanize.IBytes(job.Bytes))
	}
	for _, job := range report.InUse {
		fmt.Fprintf(out, "%s: kept %s, which is in use\n", report.Host, residentJobName(job.Name, job.Path))
	}
	if len(report.Removed)+len(report.InUse) == 0 && failures == nil {
		fmt.Fprintf(out, "%s: nothing to clear in %s\n", report.Host, report.Dir)
	}
	return failures
}
