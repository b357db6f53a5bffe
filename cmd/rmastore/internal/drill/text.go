package drill

import (
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/rmastore/rmastore/internal/base/words"
)

// How much of who read what is shown to people. The JSON has it all.
const (
	maxReadersShown = 24
	maxSourcesShown = 8
)

// WriteText writes the report for people.
func (r *Report) WriteText(w io.Writer) error {
	var text strings.Builder
	r.writeStored(&text)
	r.writeDeaths(&text)
	r.writeLoads(&text)
	r.writeVerdict(&text)
	_, err := io.WriteString(w, text.String())
	return err
}

func (r *Report) writeStored(w io.Writer) {
	scheme := words.Count(r.Replicas, "copy")
	if r.Parity.K > 0 {
		scheme = "parity " + r.Parity.String()
	}
	fmt.Fprintf(w, "Stored %s: %s in %s of %s, %s on %s", r.File, size(r.Bytes), words.Count(r.Blocks, "block"),
		size(r.BlockSize), scheme, words.Count(r.Ranks, "rank"))
	if r.Spares > 0 {
		fmt.Fprintf(w, " with %s", words.Count(r.Spares, "spare"))
	}
	fmt.Fprintf(w, ".\n  Reading took %s, and the submit %s. The ranks hold %s for it.\n", duration(r.ReadMS), duration(r.SubmitMS), size(r.StoredBytes))
	switch width := r.Parity.K + r.Parity.M; {
	case r.Bytes == 0 || r.Replicas == 1 && width == 0:
	case r.Domains < width:
		fmt.Fprintf(w, "  There are fewer failure domains than ranges in a stripe: its %d span only %s, of which %d may be lost.\n",
			width, words.Count(r.Domains, "domain"), r.DomainTolerance)
	case width > 0:
		fmt.Fprintf(w, "  A stripe's %d ranges are in different failure domains.\n", width)
	case r.Domains < r.Replicas:
		fmt.Fprintf(w, "  There are fewer failure domains than copies: a block's %d copies span only %s.\n", r.Replicas, words.Count(r.Domains, "domain"))
	default:
		fmt.Fprintf(w, "  A block's %d copies are in different failure domains.\n", r.Replicas)
	}
	if r.Spill != nil {
		fmt.Fprintf(w, "  Spilled to %s as version %d in %s.\n", r.Spill.Dir, r.Spill.Version, duration(r.Spill.MS))
	}
}

func (r *Report) writeDeaths(w io.Writer) {
	if len(r.Recoveries) == 0 {
		fmt.Fprint(w, "\nNo rank was killed; --kill names the victims.\n")
		return
	}
	manner := ""
	if len(r.Recoveries) > 1 {
		manner = ", one by one"
	}
	fmt.Fprintf(w, "\nKilled %s with SIGKILL%s.\n", nameRanks(r.Killed), manner)
	switch {
	case r.Restarted:
		r.writeRestart(w)
	case r.Detected:
		fmt.Fprintf(w, "  The survivors detected the deaths through %s's ULFM.\n", r.MPI)
	default:
		fmt.Fprintf(w, "  %s does not report deaths, so the survivors were told who died.\n", r.MPI)
	}
	for _, recovery := range r.Recoveries {
		if len(recovery.Promoted) > 0 {
			fmt.Fprintf(w, "  Spare %s took over after the death of %s.\n", nameRanks(recovery.Promoted), nameRanks(recovery.Killed))
		}
	}

	fmt.Fprintln(w)
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', tabwriter.AlignRight)
	if r.Restarted {
		fmt.Fprint(table, "died\tnew ranks\tloaded\tdetection\tlaunch\t")
	} else {
		fmt.Fprint(table, "died\tranks left\tloaded\tdetection\t")
	}
	fmt.Fprint(table, "agreement\tload\tSIGKILL to loaded\t")
	if r.Recoveries[0].Repair != nil {
		fmt.Fprint(table, "repaired\trepair\t")
	}
	for _, recovery := range r.Recoveries {
		fmt.Fprintf(table, "\n%v\t%d\t%s\t%s\t", recovery.Killed, recovery.Workers, size(recovery.LoadedBytes), duration(recovery.DetectionMS))
		if r.Restarted {
			fmt.Fprintf(table, "%s\t", duration(recovery.LaunchMS))
		}
		fmt.Fprintf(table, "%s\t%s\t%s\t", duration(recovery.AgreementMS), duration(recovery.LoadMS), duration(recovery.TotalMS))
		if repair := recovery.Repair; repair != nil {
			fmt.Fprintf(table, "%s\t%s\t", size(repair.Bytes), duration(repair.MS))
		}
	}
	fmt.Fprintln(table)
	_ = table.Flush() // w is a strings.Builder
}

func (r *Report) writeRestart(w io.Writer) {
	if first := r.Recoveries[0]; first.Daemon != "" {
		fmt.Fprintf(w, "  All on %s died, with the launcher's %s there.\n", strings.Join(first.Nodes, ", "), first.Daemon)
	} else if len(first.Nodes) > 0 {
		fmt.Fprintf(w, "  All on %s died. The launcher has no daemon of its own there to kill.\n", strings.Join(first.Nodes, ", "))
	}
	fmt.Fprintln(w, "  The victims' copies were deleted, as if their memory were gone.")
	fmt.Fprintf(w, "  The job ended and was restarted on %s. The new ranks adopted the copies left in the nodes' memory.\n", r.MPI)
}

// tally is what one rank read from each holder.
type tally map[int]uint64

// disk stands for the spill in a tally.
const disk = -1

func (t tally) add(reads Reads) tally {
	if t == nil {
		t = tally{}
	}
	for _, source := range reads.From {
		t[source.Rank] += source.Bytes
	}
	if reads.DiskBytes > 0 {
		t[disk] += reads.DiskBytes
	}
	return t
}

// describe returns the total, and a phrase such as "itself 1.0 MiB, rank 3 512 KiB".
func (t tally) describe(reader int) (total uint64, sources string) {
	var phrases []string
	var others int
	var otherBytes uint64
	for _, holder := range slices.Sorted(maps.Keys(t)) {
		total += t[holder]
		switch {
		case holder == disk:
			phrases = append(phrases, "disk ("+size(t[holder])+")")
		case holder == reader:
			phrases = append(phrases, "itself ("+size(t[holder])+")")
		case len(phrases) < maxSourcesShown:
			phrases = append(phrases, fmt.Sprintf("%d (%s)", holder, size(t[holder])))
		default:
			others, otherBytes = others+1, otherBytes+t[holder]
		}
	}
	if others > 0 {
		phrases = append(phrases, fmt.Sprintf("%d more (%s)", others, size(otherBytes)))
	}
	return total, strings.Join(phrases, ", ")
}

func (r *Report) writeLoads(w io.Writer) {
	readers, rebuilt := map[int]tally{}, uint64(0)
	for _, recovery := range r.Recoveries {
		for _, reads := range recovery.Loads {
			readers[reads.Rank] = readers[reads.Rank].add(reads)
			rebuilt += reads.RebuiltBytes
		}
	}
	if len(readers) == 0 {
		return
	}
	if r.Restarted {
		fmt.Fprint(w, "\nWhat the new ranks read, and from which of them:\n")
	} else {
		fmt.Fprint(w, "\nWho read the dead ranks' blocks, and from which ranks:\n")
	}
	table := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	for _, reader := range slices.Sorted(maps.Keys(readers))[:min(len(readers), maxReadersShown)] {
		total, sources := readers[reader].describe(reader)
		fmt.Fprintf(table, "  rank %d\t%s\tfrom %s\n", reader, size(total), sources)
	}
	_ = table.Flush() // w is a strings.Builder
	if more := len(readers) - maxReadersShown; more > 0 {
		fmt.Fprintf(w, "  and %d more; --json lists them.\n", more)
	}
	if rebuilt > 0 {
		fmt.Fprintf(w, "  That includes the reads of stripes from which %s was rebuilt.\n", size(rebuilt))
	}
}

func (r *Report) writeVerdict(w io.Writer) {
	if !r.Verified {
		fmt.Fprint(w, "\nNOT verified. These ranges have no copy left:\n")
		for _, lost := range r.Lost {
			fmt.Fprintf(w, "  bytes %d-%d (blocks %d-%d)\n", lost.Offset, lost.Offset+lost.Bytes-1, lost.First, lost.End()-1)
		}
		if r.Parity.K > 0 {
			fmt.Fprint(w, "A larger M in --parity K+M, --spill or --one-by-one guard against that.\n")
		} else {
			fmt.Fprint(w, "More --replicas, --spill or, with two or more copies, --one-by-one guard against that.\n")
		}
		return
	}
	fmt.Fprintf(w, "\nRank %d read the whole file back in %s", r.ReadBack.Rank, duration(r.ReadBack.MS))
	if r.ReadBack.DiskBytes > 0 {
		fmt.Fprintf(w, ", %s of it from disk", size(r.ReadBack.DiskBytes))
	}
	if r.ReadBack.RebuiltBytes > 0 {
		fmt.Fprintf(w, ", %s of it rebuilt from parity", size(r.ReadBack.RebuiltBytes))
	}
	if r.Out == "-" {
		fmt.Fprint(w, ", and wrote it to standard output")
	} else if r.Out != "" {
		fmt.Fprintf(w, ", and wrote %s", r.Out)
	}
	fmt.Fprintf(w, ".\nRecovered and verified: all %s match the SHA-256 digests taken before the submit.\n", words.Count(r.Bytes, "byte"))
}

func size(bytes uint64) string { return humanize.IBytes(bytes) }

func nameRanks(ranks RankList) string {
	if len(ranks) == 1 {
		return "rank " + ranks.String()
	}
	return "ranks " + ranks.String()
}

func duration(ms float64) string {
	switch {
	case ms < 10:
		return fmt.Sprintf("%.2f ms", ms)
	case ms < 1000:
		return fmt.Sprintf("%.0f ms", ms)
	}
	return fmt.Sprintf("%.1f s", ms/1000)
}
