package forecast

import (
	"fmt"
	"io"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/rmastore/rmastore/internal/base/words"
)

// WriteText writes the report for people.
func (r *Report) WriteText(w io.Writer) error {
	var text page
	r.describeJob(&text)
	r.describeRisk(&text)
	if r.Recovery != nil {
		r.describeRecovery(&text)
	}
	table := tabwriter.NewWriter(w, 0, 0, 3, ' ', 0)
	if _, err := io.WriteString(table, text.String()); err != nil {
		return err
	}
	return table.Flush()
}

// page is lines of text, with tabs between the cells of tables.
type page struct{ strings.Builder }

func (p *page) linef(format string, args ...any) { p.WriteString(fmt.Sprintf(format, args...) + "\n") }

func (p *page) row(cells ...string) { p.linef("  %s", strings.Join(cells, "\t")) }

func (r *Report) describeJob(p *page) {
	p.linef("%s on %s, %s of data a rank, %s, %s ranges of %s",
		words.Count(r.Ranks, "rank"), words.Count(r.Nodes, "node"), humanize.IBytes(r.PerRankBytes),
		words.Count(r.Replicas, "replica"), r.Placement, humanize.IBytes(r.RangeBytes))
	p.linef("The store needs %s a rank for each version.", humanize.IBytes(r.MemoryBytes))
	if r.HoldingRanks < r.Ranks {
		p.linef("The last node is short: to keep copies apart only %s ranks hold any, so each holds more.", comma(r.HoldingRanks))
	}
	if r.NodeSpread < r.Replicas {
		p.linef("There are fewer nodes than replicas, so some copies share a node.")
	}
}

func (r *Report) describeRisk(p *page) {
	p.linef("\nRandom rank failures, with no repair (exact)")
	p.row("replicas", "memory a rank", "failures until loss", "chance of loss after "+comma(r.FailRanks))
	for _, c := range r.ByReplicas {
		name := comma(c.Replicas)
		if c.Replicas == r.Replicas {
			name += " (chosen)"
		}
		p.row(name, humanize.IBytes(c.MemoryBytes), decimal(c.ExpectedFailures), fmt.Sprintf("%.3g", c.LossProbability))
	}

	p.linef("\nWith %s", words.Count(r.Replicas, "replica"))
	p.row("always survived", fmt.Sprintf("any %s, or any %s", words.Count(r.Replicas-1, "rank"), words.Count(r.NodeSpread-1, "whole node")))
	p.row("paper's approximation", fmt.Sprintf("%s failures until loss; chance of loss %.3g", decimal(r.ApproxFailures), r.ApproxLossProbability))
	p.row("Monte Carlo, ranks", r.MonteCarlo.describe(" failures until loss"))
	if r.RanksPerNode > 1 {
		p.row("Monte Carlo, whole nodes", r.NodeFailures.describe(" failures until loss"))
	}
}

func (r *Report) describeRecovery(p *page) {
	s := r.Recovery
	p.linef("\nRecovery from the death of %s", words.Count(r.FailRanks, "consecutive rank"))
	if s.Ranks < r.Ranks {
		p.linef("Scaled down: the figures below are for %s of %s ranks.", comma(s.FailRanks), comma(s.Ranks))
	}
	if s.LostBytes > 0 {
		p.linef("DATA IS LOST: %s has no copy left. The figures below are for the rest.", humanize.IBytes(s.LostBytes))
	}
	both := func(name string, cell func(Traffic) string) { p.row(name, cell(s.Load), cell(s.Repair)) }
	p.row("", "load their data", "rebuild their copies")
	both("read in all", func(t Traffic) string { return humanize.IBytes(t.Bytes) })
	both("over the network", func(t Traffic) string { return humanize.IBytes(t.NetworkBytes) })
	both("busiest link", func(t Traffic) string { return humanize.IBytes(t.BusiestLinkBytes) })
	both("  over an even share", func(t Traffic) string { return fmt.Sprintf("%.2fx", t.LinkRatio) })
	both("busiest rank, bytes", func(t Traffic) string { return humanize.IBytes(t.BottleneckBytes) })
	both("busiest rank, gets", func(t Traffic) string { return humanize.Comma(int64(t.BottleneckMessages)) })
	p.row("extra memory a rank", "none", humanize.IBytes(s.RepairMemoryBytes))
	for _, f := range Fabrics {
		both("model: "+f.Name, func(t Traffic) string { return fmt.Sprintf("%.3f ms", t.ModelledMillis[f.Key]) })
	}
	p.linef("Times are a model of the links alone: no failure detection, agreement or copying within a node.")

	if s.Repaired.FewestCopies == 0 {
		return
	}
	p.linef("\nAfterwards")
	p.row("", "fewest copies", "further random failures until loss")
	p.row("without repair", comma(s.Unrepaired.FewestCopies), s.Unrepaired.FurtherFailures.describe(""))
	p.row("with one repair", comma(s.Repaired.FewestCopies), s.Repaired.FurtherFailures.describe(""))
	if r.Replicas > 1 {
		p.linef("One repair guards against the next few deaths, and adds little against very many.")
		p.linef("With a repair after every death, nothing is lost unless %d ranks die before one ends.", r.Replicas)
	}
}

func (e *Estimate) describe(unit string) string {
	if e == nil {
		return "skipped as too slow; --trials runs it"
	}
	return fmt.Sprintf("%s ± %.2f%s (%s)", decimal(e.Mean), e.StandardError, unit, words.Count(e.Trials, "trial"))
}

func comma(n int) string { return humanize.Comma(int64(n)) }

func decimal(x float64) string { return humanize.FormatFloat("#,###.##", x) }
