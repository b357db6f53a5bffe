package forecast

import (
	"fmt"
	"io"
	"slices"
	"strings"
	"text/tabwriter"

	"github.com/dustin/go-humanize"

	"github.com/rmastore/rmastore/internal/base/words"
)

// WriteText writes the report for people.
func (r *Report) WriteText(w io.Writer) error {
	var text page
	r.describeJob(&text)
	r.describeChoices(&text)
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
		r.name(), r.Placement, humanize.IBytes(r.RangeBytes))
	p.linef("The store needs %s a rank for each version.", humanize.IBytes(r.MemoryBytes))
	held, width := "copies", r.Replicas
	if r.Parity.K > 0 {
		held, width = "the ranges of a stripe", r.Parity.K+r.Parity.M
	}
	if r.HoldingRanks < r.Ranks {
		p.linef("The last node is short: to keep %s apart only %s ranks hold any, so each holds more.", held, comma(r.HoldingRanks))
	}
	switch {
	case r.NodeSpread == width:
	case r.Parity.K == 0:
		p.linef("There are fewer nodes than replicas, so some copies share a node.")
	case r.NodeTolerance == 0:
		p.linef("A node holds more of a stripe than the %s that it can spare, so a node's loss loses data.", words.Count(r.Parity.M, "range"))
	default:
		p.linef("There are fewer nodes than the %d ranges of a stripe, so some share a node.", width)
	}
}

// name is such as "4 replicas" or "parity 4+2".
func (s Scheme) name() string {
	if s.Parity.K > 0 {
		return "parity " + s.Parity.String()
	}
	return words.Count(s.Replicas, "replica")
}

func (r *Report) describeChoices(p *page) {
	p.linef("\nThe choices. Risks are exact, for random rank failures with no repair.")
	heads := [][]string{{"", "memory", "always survives", "failures", "chance of loss"}, {"", "a rank", "ranks, nodes", "until loss", "after " + comma(r.FailRanks)}}
	if r.Recovery != nil {
		heads[0], heads[1] = append(heads[0], "load", "repair"), append(heads[1], "ms", "ms")
	}
	p.row(heads[0]...)
	p.row(heads[1]...)
	var bounded, scaled bool
	for _, c := range slices.Concat(r.ByReplicas, r.ByParity) {
		name, least, most := c.name(), "", ""
		if c.Scheme == r.Scheme {
			name += " (chosen)"
		}
		if !c.Exact {
			bounded, least, most = true, "at least ", "at most "
		}
		cells := []string{
			name, humanize.IBytes(c.MemoryBytes), fmt.Sprintf("%d, %d", c.RankTolerance, c.NodeTolerance),
			least + decimal(c.ExpectedFailures), fmt.Sprintf("%s%.3g", most, c.LossProbability),
		}
		switch t := c.Recovery; {
		case r.Recovery == nil:
		case t == nil:
			cells = append(cells, "-", "-")
		case t.LostBytes > 0:
			cells = append(cells, "lost", "lost")
		default:
			scaled = scaled || t.Ranks < r.Ranks
			cells = append(cells, fmt.Sprintf("%.3f", t.LoadMillis[Fabrics[0].Key]), fmt.Sprintf("%.3f", t.RepairMillis[Fabrics[0].Key]))
		}
		p.row(cells...)
	}
	if bounded {
		p.linef("The exact risk of %s would take too long to work out on this many ranks, so its figures are bounds.", r.name())
	}
	if r.Recovery != nil {
		p.linef("Load and repair follow the death of %s, and are modelled for %s.", words.Count(r.FailRanks, "consecutive rank"), Fabrics[0].Name)
	}
	if scaled {
		p.linef("Some are for a smaller job, of which the same fraction dies.")
	}
	if r.Parity.K == 0 && len(r.ByParity) > 0 {
		p.linef("--parity K+M gives the whole report for a code.")
	}
}

func (r *Report) describeRisk(p *page) {
	p.linef("\nWith %s", r.name())
	p.row("always survived", fmt.Sprintf("any %s, or any %s", words.Count(r.RankTolerance, "rank"), words.Count(r.NodeTolerance, "whole node")))
	if r.ApproxFailures != nil {
		p.row("paper's approximation", fmt.Sprintf("%s failures until loss; chance of loss %.3g", decimal(*r.ApproxFailures), *r.ApproxLossProbability))
	}
	p.row("Monte Carlo, ranks", r.MonteCarlo.describe(" failures until loss"))
	if r.RanksPerNode == 1 {
		return
	}
	if r.ExpectedNodeFailures != nil {
		p.row("exact, whole nodes", decimal(*r.ExpectedNodeFailures)+" failures until loss")
	}
	p.row("Monte Carlo, whole nodes", r.NodeFailures.describe(" failures until loss"))
}

func (r *Report) describeRecovery(p *page) {
	s := r.Recovery
	p.linef("\nRecovery from the death of %s", words.Count(r.FailRanks, "consecutive rank"))
	gone, mend, margin, unmetered := "has no copy left", "rebuild their copies", "fewest copies", ""
	if r.Parity.K > 0 {
		gone, mend, margin, unmetered = "cannot be rebuilt", "rebuild their ranges", "fewest deaths that lose data", "decoding, "
	}
	if s.Ranks < r.Ranks {
		p.linef("Scaled down: the figures below are for %s of %s ranks.", comma(s.FailRanks), comma(s.Ranks))
	}
	if s.LostBytes > 0 {
		p.linef("DATA IS LOST: %s %s. The figures below are for the rest.", humanize.IBytes(s.LostBytes), gone)
	}
	both := func(name string, cell func(Traffic) string) { p.row(name, cell(s.Load), cell(s.Repair)) }
	p.row("", "load their data", mend)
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
	p.linef("Times are a model of the links alone: no failure detection, %sagreement or copying within a node.", unmetered)

	if s.Repaired.FewestCopies == 0 {
		return
	}
	p.linef("\nAfterwards")
	p.row("", margin, "further random failures until loss")
	p.row("without repair", comma(s.Unrepaired.FewestCopies), s.Unrepaired.FurtherFailures.describe(""))
	p.row("with one repair", comma(s.Repaired.FewestCopies), s.Repaired.FurtherFailures.describe(""))
	if r.RankTolerance > 0 {
		p.linef("One repair guards against the next few deaths, and adds little against very many.")
		p.linef("With a repair after every death, nothing is lost unless %d ranks die before one ends.", r.RankTolerance+1)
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
