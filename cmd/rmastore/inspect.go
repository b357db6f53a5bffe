package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"strings"
	"text/tabwriter"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/internal/base/resident"
	"github.com/rmastore/rmastore/internal/base/spill"
)

func init() { root.AddCommand(newInspectCommand()) }

func newInspectCommand() *cobra.Command {
	var asJSON, copies bool
	cmd := &cobra.Command{
		Use:   "inspect [DIR]",
		Short: "Verify a spill directory, or list this node's resident copies",
		Long: `Inspect lists the versions spilled to DIR, newest first, and checks every byte.
It needs no MPI, changes nothing, and may run while a job is spilling.

It exits 1 if a file is damaged, naming each one; also if DIR holds no spill, or
one in a newer format. An unfinished spill is listed but is not damage.

Without DIR, or with --resident, it lists the resident copies that your jobs have
on this node, and says which are left over. "rmastore clear" removes those.`,
		Example: `  rmastore inspect /scratch/job/spill
  rmastore inspect /scratch/job/spill --json | jq -r '.versions[].damage[].path'
  srun --ntasks-per-node 1 rmastore inspect`,
		Args:              cobra.MaximumNArgs(1),
		ValidArgsFunction: completeSpillDir,
		RunE: func(cmd *cobra.Command, args []string) error {
			switch {
			case len(args) == 0:
				return inspectResident(cmd.OutOrStdout(), resident.FromEnvironment().Dir, asJSON)
			case copies || holdsOnlyResident(args[0]):
				return inspectResident(cmd.OutOrStdout(), args[0], asJSON)
			}
			report, err := inspectSpills(cmd.Context(), args[0])
			if err != nil {
				return err
			}
			if asJSON {
				err = printJSON(cmd.OutOrStdout(), report)
			} else {
				err = report.print(cmd.OutOrStdout())
			}
			return errors.Join(err, report.verdict())
		},
	}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print one JSON document")
	cmd.Flags().BoolVar(&copies, "resident", false, "list the resident copies in DIR, not its spills")
	return cmd
}

func completeSpillDir(_ *cobra.Command, args []string, _ string) ([]string, cobra.ShellCompDirective) {
	if len(args) > 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return nil, cobra.ShellCompDirectiveFilterDirs
}

// spillStatus is inspect's finding on one version.
type spillStatus string

const (
	spillGood       spillStatus = "good"
	spillUnfinished spillStatus = "unfinished"
	spillDamaged    spillStatus = "damaged"
	spillNewer      spillStatus = "newer-format"
)

type inspectReport struct {
	Dir      string           `json:"dir"`
	OK       bool             `json:"ok"`
	Versions []inspectVersion `json:"versions"`
}

type inspectVersion struct {
	Number    uint64          `json:"version"`
	ID        string          `json:"id"`
	Path      string          `json:"path"`
	Status    spillStatus     `json:"status"`
	Written   time.Time       `json:"written,omitzero"`
	Length    uint64          `json:"length"`
	Blocks    uint64          `json:"blocks"`
	BlockSize int             `json:"block_size"`
	Parts     int             `json:"parts"`
	Damage    []inspectDamage `json:"damage"`
}

type inspectDamage struct {
	Path    string `json:"path"`
	Problem string `json:"problem"`
}

// listSpills is spill.List for a path that a person typed: finding nothing is
// an error that says where to look instead.
func listSpills(dir string) ([]spill.Entry, error) {
	entries, err := spill.List(dir)
	if failed, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, fmt.Errorf("spill directory %s: %w", dir, failed.Err)
	}
	if err != nil || len(entries) > 0 {
		return entries, err
	}
	parent := filepath.Join(dir, "..")
	absolute, _ := filepath.Abs(dir)
	siblings, _ := spill.List(parent)
	for _, sibling := range siblings {
		if filepath.Base(sibling.Path) == filepath.Base(absolute) {
			return nil, fmt.Errorf("%s is a single version; name the directory above it, %s", dir, parent)
		}
	}
	var stores []string
	children, _ := os.ReadDir(dir)
	for _, child := range children {
		if path := filepath.Join(dir, child.Name()); child.IsDir() {
			if inside, _ := spill.List(path); len(inside) > 0 {
				stores = append(stores, path)
			}
		}
	}
	if len(stores) > 0 {
		return nil, fmt.Errorf("%s holds no spill itself; name one of: %s", dir, strings.Join(stores, ", "))
	}
	return nil, fmt.Errorf("%s holds no spill", dir)
}

func inspectSpills(ctx context.Context, dir string) (inspectReport, error) {
	report := inspectReport{Dir: dir}
	entries, err := listSpills(dir)
	if err != nil {
		return report, err
	}
	for _, entry := range entries {
		version := inspectVersion{
			Number: entry.Number, ID: fmt.Sprintf("%016x", entry.ID), Path: entry.Path, Status: spillGood,
			Written: entry.Written, Length: entry.Length, Blocks: entry.Blocks, BlockSize: entry.BlockSize,
			Parts: entry.Parts, Damage: []inspectDamage{},
		}
		damaged, err := spill.Check(ctx, entry)
		switch {
		case errors.Is(err, spill.ErrUnsealed):
			version.Status = spillUnfinished
		case errors.Is(err, spill.ErrNewerFormat):
			version.Status = spillNewer
		case err != nil:
			return report, err
		}
		for _, file := range damaged {
			version.Status = spillDamaged
			version.Damage = append(version.Damage, inspectDamage{file.Path, file.Err.Error()})
		}
		report.Versions = append(report.Versions, version)
	}
	report.OK = report.verdict() == nil
	return report, nil
}

func (r inspectReport) print(out io.Writer) error {
	var rows, damage strings.Builder
	rows.WriteString("VERSION\tSTATUS\tSIZE\tBLOCKS\tPARTS\tWRITTEN\tDIRECTORY\n")
	for _, v := range r.Versions {
		details := "-\t-\t-\t-"
		if v.Parts > 0 {
			each := "varying length"
			if v.BlockSize > 0 {
				each = humanize.IBytes(uint64(v.BlockSize))
			}
			details = fmt.Sprintf("%s\t%d of %s\t%d\t%s", humanize.IBytes(v.Length), v.Blocks, each, v.Parts, v.Written.Format(time.DateTime))
		}
		fmt.Fprintf(&rows, "%d\t%s\t%s\t%s\n", v.Number, v.Status, details, filepath.Base(v.Path))
		for _, file := range v.Damage {
			fmt.Fprintf(&damage, "%s: %s\n", file.Path, file.Problem)
		}
	}
	if damage.Len() > 0 {
		rows.WriteString("\n" + damage.String())
	}
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	_, err := io.WriteString(table, rows.String())
	return errors.Join(err, table.Flush())
}

// verdict is nil if every finished spill was read and found intact.
func (r inspectReport) verdict() error {
	var damaged []string
	var newer error
	for _, v := range r.Versions {
		for _, file := range v.Damage {
			damaged = append(damaged, file.Path)
		}
		if v.Status == spillNewer {
			newer = fmt.Errorf("cannot check %s: %w", v.Path, spill.ErrNewerFormat)
		}
	}
	switch len(damaged) {
	case 0:
		return newer
	case 1:
		return fmt.Errorf("%s is damaged", damaged[0])
	}
	return fmt.Errorf("%s and %d more are damaged", damaged[0], len(damaged)-1)
}
