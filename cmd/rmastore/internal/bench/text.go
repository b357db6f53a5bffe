package bench

import (
	"fmt"
	"io"
	"math"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/rmastore/rmastore/internal/base/words"
)

var methodNames = map[Method]string{
	theStore: "rmastore", Copies: "copies", BareMPI: "bare MPI", BareMessages: "bare messages",
	FileCached: "cached files", FileUncached: "uncached files", MPIIO: "MPI-IO",
}

// sweepOps are the operations that the table and the plot of a sweep show.
var sweepOps = []Op{SubmitFirst, SubmitAgain, LoadLost, LoadAll, LoadOne, LoadSmall}

// methods lists the store, and the baselines that were measured.
func (r *Report) methods() []Method {
	measured := slices.DeleteFunc(slices.Clone(baselines), func(method Method) bool { return r.Baselines[method].MedianMS == nil })
	return append([]Method{theStore}, measured...)
}

// ops lists the operations that were measured.
func (r *Report) ops() []Op {
	return slices.DeleteFunc(slices.Clone(allOps), func(op Op) bool {
		_, ok := r.MedianMS[op]
		return !ok
	})
}

// setUp describes the run, a phrase for each setting.
func (r *Report) setUp() []string {
	checksums := "checksums on"
	if !r.Checksums {
		checksums = "checksums off"
	}
	scheme := words.Count(r.Replicas, "replica")
	if r.Parity.K > 0 {
		scheme = "parity " + r.Parity.String()
	}
	phrases := []string{
		words.Count(r.Ranks, "rank"), words.Count(r.Nodes, "node"), scheme, size(r.PerRankBytes) + " a rank",
		size(r.BlockSize) + " blocks", size(r.RangeBytes) + " ranges", r.Placement, checksums,
	}
	if r.AllRemote {
		phrases = append(phrases, "all loads remote")
	}
	return append(phrases, r.MPI)
}

// setUp describes what all the runs have in common.
func (s *SweepReport) setUp() []string {
	return slices.DeleteFunc(s.Runs[0].setUp(), func(phrase string) bool {
		return slices.ContainsFunc(s.Runs, func(r *Report) bool { return !slices.Contains(r.setUp(), phrase) })
	})
}

// WriteText writes the report as a table for people.
func (r *Report) WriteText(w io.Writer) error {
	var text strings.Builder
	fmt.Fprintf(&text, "%s\nThe slowest rank's time, median of %d. In brackets: the store's time divided by that one.\n\n", strings.Join(r.setUp(), ", "), r.Repeats)
	header := []string{"operation", "bytes", "remote"}
	for _, method := range r.methods() {
		header = append(header, methodNames[method])
	}
	rows := [][]string{header}
	for _, op := range r.ops() {
		row := []string{string(op), "", "", duration(r.MedianMS[op])}
		if bytes, moves := r.Bytes[op]; moves {
			row[1], row[2] = size(bytes), fmt.Sprintf("%.0f%%", 100*r.RemoteShare[op])
		}
		for _, method := range r.methods()[1:] {
			cell := ""
			if ms, ok := r.time(method, op); ok {
				cell = fmt.Sprintf("%s (%.2f)", duration(ms), r.Baselines[method].Ratio[op])
			}
			row = append(row, cell)
		}
		rows = append(rows, row)
	}
	writeTable(&text, rows)
	r.writeFindings(&text)
	_, err := io.WriteString(w, text.String())
	return err
}

func (r *Report) writeFindings(w io.Writer) {
	fmt.Fprintln(w)
	r.writeParity(w)
	if r.Resident != nil {
		r.Resident.writeText(w)
	}
	if s := r.SmallLoad; s != nil {
		fmt.Fprintf(w, "Scattered 4 KiB loads: p50 %s, p99 %s, %g allocations each.\n", duration(s.P50US/1e3), duration(s.P99US/1e3), s.Allocations)
	}
	if i := r.Incremental; i != nil {
		fmt.Fprintf(w, "Changing %d of %d ranges, against a full submit: named, %.1f%% of the time and %.1f%% of the bytes sent; detected, %.1f%% and %.1f%%.\n",
			i.ChangedRanges, i.Ranges, 100*i.Named.Time, 100*i.Named.Bytes, 100*i.Detected.Time, 100*i.Detected.Bytes)
	}
	if m := r.Memory; m != nil {
		verdict := "within"
		if m.PeakBytes > m.LimitBytes {
			verdict = "OVER"
		}
		fmt.Fprintf(w, "Peak memory of a first submit: %s a rank, %s the bound of %s (1.05 x what it holds + 16 MiB).\n", size(m.PeakBytes), verdict, size(m.LimitBytes))
	}
	fmt.Fprintln(w, "Loaded bytes were checked, outside the timed part, and were right.")
	for _, note := range r.Notes {
		fmt.Fprintln(w, note)
	}
}

// WriteText writes the sweep as a table for people, a row for each run.
func (s *SweepReport) WriteText(w io.Writer) error {
	var text strings.Builder
	fmt.Fprintf(&text, "%s\nThe slowest rank's time, median of %d.", strings.Join(s.setUp(), ", "), s.Runs[0].Repeats)
	if _, ok := s.Runs[0].Baselines[BareMPI]; ok {
		fmt.Fprint(&text, " In brackets: divided by that of bare MPI.")
	}
	fmt.Fprint(&text, "\n\n")
	header := []string{s.Setting}
	for _, op := range sweepOps {
		header = append(header, string(op))
	}
	rows := [][]string{append(header, "load_all remote")}
	for i, r := range s.Runs {
		row := []string{s.Values[i]}
		for _, op := range sweepOps {
			cell := duration(r.MedianMS[op])
			if ratio, ok := r.Baselines[BareMPI].Ratio[op]; ok {
				cell += fmt.Sprintf(" (%.2f)", ratio)
			}
			row = append(row, cell)
		}
		rows = append(rows, append(row, fmt.Sprintf("%.0f%%", 100*r.RemoteShare[LoadAll])))
	}
	writeTable(&text, rows)
	fmt.Fprint(&text, "\nLoaded bytes were checked, outside the timed part, and were right. --json has all else that was measured.\n")
	_, err := io.WriteString(w, text.String())
	return err
}

// writeTable aligns the first column left and the others right.
func writeTable(text *strings.Builder, rows [][]string) {
	width := 0
	for _, row := range rows {
		width = max(width, len(row[0]))
	}
	var aligned strings.Builder
	table := tabwriter.NewWriter(&aligned, 0, 0, 2, ' ', tabwriter.AlignRight)
	for _, row := range rows {
		fmt.Fprintf(table, "%-*s\t%s\t\n", width, row[0], strings.Join(row[1:], "\t"))
	}
	_ = table.Flush() // a strings.Builder takes everything
	for line := range strings.Lines(aligned.String()) {
		text.WriteString(strings.TrimSpace(line) + "\n")
	}
}

func size[T int64 | uint64](bytes T) string { return humanize.IBytes(uint64(bytes)) }

// duration gives three digits, in the unit that suits them.
func duration(ms float64) string {
	value, unit := scaled(ms)
	decimals := 2
	if value >= 1 {
		decimals = max(2-int(math.Log10(value)), 0)
	}
	return fmt.Sprintf("%.*f %s", decimals, value, unit)
}

func scaled(ms float64) (value float64, unit string) {
	switch {
	case ms < 1:
		return ms * 1e3, "µs"
	case ms < 1e3:
		return ms, "ms"
	}
	return ms / 1e3, "s"
}
