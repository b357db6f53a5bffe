package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/rmastore/rmastore/internal/base/atomicfile"
	"github.com/rmastore/rmastore/internal/base/spill"
)

func init() { root.AddCommand(newExportCommand()) }

func newExportCommand() *cobra.Command {
	var out string
	var number uint64
	cmd := &cobra.Command{
		Use:   "export DIR --out FILE",
		Short: "Write the newest good version in a spill directory to a file",
		Long: `Export writes the blocks of the newest good version in DIR to FILE, end to end.
It needs no MPI. Newer versions that are unfinished or damaged are skipped, each
with a warning. With --version it writes that version or fails.

Every byte is verified. FILE appears whole or not at all: after a failure, a file
that was already there is unchanged. With --out - or a pipe, a version is read
twice: nothing is written until all of it has been verified.`,
		Example: `  rmastore export /scratch/job/spill --out state.bin
  rmastore export /scratch/job/spill --out state-41.bin --version 41`,
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completeSpillDir,
		RunE: func(cmd *cobra.Command, args []string) error {
			if out == "" {
				return usagef("--out needs a file name")
			}
			entries, err := listSpills(args[0])
			if err != nil {
				return err
			}
			if insideSpill(out, entries) {
				return usagef("--out %s is among the spill's own files; choose another place", out)
			}
			if cmd.Flags().Changed("version") {
				if entries, err = spillsNumbered(entries, number); err != nil {
					return fmt.Errorf("%s: %w", args[0], err)
				}
			}
			return exportNewest(cmd, args[0], entries, out)
		},
	}
	cmd.Flags().StringVar(&out, "out", "", "the `FILE` to write, or - for standard output (required)")
	cmd.Flags().Uint64Var(&number, "version", 0, "write version `N` (default: the newest good one)")
	cobra.CheckErr(cmd.MarkFlagRequired("out"))
	return cmd
}

func insideSpill(path string, entries []spill.Entry) bool {
	parent, err := os.Stat(filepath.Dir(path))
	return err == nil && slices.ContainsFunc(entries, func(entry spill.Entry) bool {
		own, err := os.Stat(entry.Path)
		return err == nil && os.SameFile(own, parent)
	})
}

func spillsNumbered(entries []spill.Entry, number uint64) ([]spill.Entry, error) {
	var found []spill.Entry
	var others []string
	for _, entry := range entries {
		if entry.Number == number {
			found = append(found, entry)
		}
		others = append(others, strconv.FormatUint(entry.Number, 10))
	}
	if found == nil {
		return nil, fmt.Errorf("no version %d; it has %s", number, strings.Join(slices.Compact(others), ", "))
	}
	return found, nil
}

// exportNewest tries the entries in turn. Only a fault in the spill moves it on
// to the next: failing to write is no reason to settle for older data.
func exportNewest(cmd *cobra.Command, dir string, entries []spill.Entry, out string) error {
	for _, entry := range entries {
		err := entry.Err
		if err == nil {
			err = exportSpill(cmd.Context(), dir, entry.Version, out)
		}
		if _, unusable := errors.AsType[*spill.FileError](err); unusable {
			cmd.PrintErrf("rmastore: warning: skipping version %d: %v\n", entry.Number, err)
			continue
		}
		if err == nil {
			_, err = fmt.Fprintf(reportWriter(cmd, out), "Wrote version %d to %s: %s, verified.\n", entry.Number, outputName(out), humanize.IBytes(entry.Length))
		}
		return err
	}
	return fmt.Errorf("%s: no good version to export; %s was not written", dir, outputName(out))
}

func exportSpill(ctx context.Context, dir string, v spill.Version, out string) error {
	r, err := spill.Open(dir, v)
	if err != nil {
		return err
	}
	defer func() { _ = r.Close() }()
	copyTo := func(w io.Writer) error {
		buffer := make([]byte, min(v.Length, 1<<20))
		for done := uint64(0); done < v.Length; {
			if ctx.Err() != nil {
				return fmt.Errorf("%s was not written: %w", out, context.Cause(ctx))
			}
			next := buffer[:min(v.Length-done, uint64(len(buffer)))]
			if err := r.ReadAt(next, v.PayloadOffset()+done); err != nil {
				return err
			}
			if _, err := w.Write(next); err != nil {
				return err
			}
			done += uint64(len(next))
		}
		return nil
	}
	output := atomicfile.Output{Path: out}
	if !output.IsStream() {
		return output.Write(copyTo)
	}
	// A stream cannot take bytes back, so no older version may follow any that it got.
	if err := copyTo(io.Discard); err != nil {
		return err
	}
	if err := output.Write(copyTo); err != nil {
		return errors.New(outputName(out) + " is incomplete: " + err.Error())
	}
	return nil
}
