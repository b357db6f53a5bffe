// Command table prints what the store's calls cost on simulated jobs of several
// sizes. "make scale" runs it, and docs/scale.md explains it.
package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"os"
	"runtime/debug"
	"slices"
	"text/tabwriter"

	"github.com/dustin/go-humanize"
	"github.com/spf13/pflag"

	"github.com/rmastore/rmastore/internal/testkit/scale"
)

const (
	defaultRange, defaultOpen = 256 << 10, 1024
	// mostParcels is how many the ranks of a large submit may send together.
	mostParcels = 1 << 20
)

func main() {
	job := scale.Job{Weigh: true}
	ranks := pflag.IntSlice("ranks", []int{64, 256, 1024, 4096}, "the sizes of the jobs")
	pflag.IntVar(&job.RanksPerNode, "ranks-per-node", 16, "ranks that share a link, and die together")
	pflag.IntVar(&job.Spares, "spares", 0, "spare ranks, at most those of a node")
	pflag.IntVar(&job.Replicas, "replicas", 4, "copies of each block")
	small := pflag.Int("mib", 8, "MiB a rank in the table of calls; 0 leaves it out")
	large := pflag.Int("large-mib", 256, "MiB a rank in the table of one large submit; 0 leaves it out")
	pflag.Parse()
	debug.SetGCPercent(10) // nearly all of the heap is tables that last

	var err error
	switch {
	case pflag.NArg() > 0:
		err = fmt.Errorf("%q is no flag", pflag.Arg(0))
	case job.Replicas < 1:
		err = errors.New("--replicas must be at least 1")
	case *small != 0:
		job.Bytes = *small << 20
		err = printCalls(os.Stdout, job, *ranks)
	}
	if err == nil && *large != 0 {
		job.Bytes = *large << 20
		err = printSubmits(os.Stdout, job, *ranks)
	}
	if err != nil {
		fmt.Fprintln(os.Stderr, "scale:", err)
		os.Exit(1)
	}
}

func size(bytes int) string { return humanize.IBytes(uint64(bytes)) }

func newTable(w io.Writer) *tabwriter.Writer {
	return tabwriter.NewWriter(w, 0, 0, 2, ' ', tabwriter.AlignRight)
}

func run(job scale.Job) ([]scale.Call, error) {
	defer debug.FreeOSMemory()
	fmt.Fprintf(os.Stderr, "simulating %d ranks\n", job.Ranks)
	return scale.Run(job)
}

func printCalls(w io.Writer, job scale.Job, ranks []int) error {
	job.Dead = job.RanksPerNode
	results := make([][]scale.Call, len(ranks))
	for i := range ranks {
		var err error
		job.Ranks = ranks[i]
		if results[i], err = run(job); err != nil {
			return err
		}
	}
	fmt.Fprintf(w, "\nThe busiest rank in each call, modelled on InfiniBand HDR100.\n%s a rank, %d replicas, %d ranks a node, %d spares. One node dies.\n\n",
		size(job.Bytes), job.Replicas, job.RanksPerNode, job.Spares)
	table := newTable(w)
	fmt.Fprintln(table, "call\tranks\tcontrol\tbytes\tdata\tbytes\tpeers\tarena\theap\tms\t")
	for call := range slices.Concat(results[:min(len(results), 1)]...) {
		for i := range ranks {
			c := results[i][call]
			fmt.Fprintf(table, "%s\t%d\t%d\t%s\t%d\t%s\t%d\t%s\t%s\t%.2f\t\n", c.Name, ranks[i], c.Control.Calls, size(c.Control.Bytes),
				max(c.Sent.Calls, c.Got.Calls, c.Served.Calls), size(max(c.Sent.Bytes, c.Got.Bytes, c.Served.Bytes)),
				c.Peers, size(c.ArenaBytes), size(c.HeapBytes), c.Time.Seconds()*1e3)
		}
	}
	return table.Flush()
}

// printSubmits makes the ranges of a large job larger, and keeps fewer of them
// open, so that its schedules fit in memory and as many bytes are under way.
func printSubmits(w io.Writer, job scale.Job, ranks []int) error {
	job.Spares, job.Weigh = 0, false
	table := newTable(w)
	fmt.Fprintln(table, "ranks\trange\topen\tpeers\tms\tlinks' ms\tratio\t")
	for _, job.Ranks = range ranks {
		coarser := 1
		for job.Ranks*job.Replicas*(job.Bytes/defaultRange/coarser) > mostParcels && coarser < defaultOpen/2 {
			coarser *= 2
		}
		job.RangeBytes, job.OpenMessages = defaultRange*coarser, defaultOpen/coarser
		calls, err := run(job)
		if err != nil {
			return err
		}
		c := calls[len(calls)-1]
		fmt.Fprintf(table, "%d\t%s\t%d\t%d\t%.1f\t%.1f\t%.3f\t\n", job.Ranks, size(job.RangeBytes), job.OpenMessages, c.Peers,
			c.Time.Seconds()*1e3, c.LinkTime().Seconds()*1e3, float64(c.Time)/float64(cmp.Or(c.LinkTime(), c.Time)))
	}
	fmt.Fprintf(w, "\nA first submit of %s a rank, against the time that its busiest link needs.\n\n", size(job.Bytes))
	return table.Flush()
}
