package main

import (
	"slices"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/outlook"
	"github.com/rmastore/rmastore/hwtest"
	"github.com/rmastore/rmastore/internal/base/defaults"
)

// finding returns one of a report's findings, all of which are always there.
func finding(report hwtest.Report, name string) *hwtest.Finding {
	return &report.Findings[slices.IndexFunc(report.Findings, func(f hwtest.Finding) bool { return f.Name == name })]
}

// doctorOutlook is for a store with the default replicas on as many nodes as were
// checked. It is empty where the store cannot be relied on at all.
func doctorOutlook(report hwtest.Report) outlook.Table {
	if !report.OK() {
		return outlook.Table{}
	}
	s := outlook.Setup{RankTolerance: min(defaults.Replicas, report.Ranks) - 1, NodeTolerance: min(defaults.Replicas, report.Nodes) - 1, Nodes: report.Nodes}
	if finding(report, "survival").Figures["job_outlives_rank"] > 0 {
		s.InPlace = outlook.Told
		if finding(report, "ulfm").Status == hwtest.Fail {
			s.InPlace = outlook.Untold
		}
	}
	switch {
	case finding(report, "resident").Figures["unusable_nodes"] > 0:
		s.NoRestart = "no resident copies: see resident"
	case finding(report, "restart").Status == hwtest.Fail:
		s.NoRestart = "the trial failed: see restart"
	}
	return outlook.For(s)
}
