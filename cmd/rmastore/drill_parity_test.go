package main

import (
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/drill"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/layout"
)

func TestDrillRebuildsFromParity(t *testing.T) {
	mpitest.NeedSurvival(t)
	report := newDrillSite(t, 24<<20+17).recovers("--ranks 8 --parity 4+2 --kill 0,5 --ranks-per-domain 2")
	checkRecovery(t, report)
	// A rank's memory comes in pages of up to 2 MiB.
	if least := report.Bytes * 6 / 4; report.StoredBytes < least || report.StoredBytes > least*105/100+8*2<<20 {
		t.Errorf("the ranks hold %d bytes for %d", report.StoredBytes, report.Bytes)
	}
	if share := float64(report.ReadBack.RebuiltBytes) / float64(report.Bytes); share < 0.2 || share > 0.3 {
		t.Errorf("two of eight holders are dead, and %v of the file was rebuilt", share)
	}
	var text strings.Builder
	if err := report.WriteText(&text); err != nil {
		t.Fatal(err)
	}
	wantPhrases(t, text.String(), "parity 4+2 on 8 ranks", "its 6 span only 4 domains, of which 1 may be lost", "reads of stripes from which", "rebuilt from parity")
}

// After the spare, stripes narrow to 2+2, and then become copies.
func TestDrillOneByOneWithParity(t *testing.T) {
	mpitest.NeedSurvival(t)
	report := newDrillSite(t, 1<<20+3).recovers("--ranks 5 --spares 1 --parity 3+2 --one-by-one --kill 1,0,4,2 --block-size 1000 --transport tcp")
	if len(report.Recoveries) != 4 || report.ReadBack.Rank != 3 || report.Recoveries[0].Repair.Bytes == 0 {
		t.Errorf("report: %+v", report)
	}
}

// lostOfStripes works out which blocks one machine's dead ranks take with them.
func lostOfStripes(t *testing.T, report drill.Report) (lost []layout.Range) {
	oneNode := make([]int, report.Ranks)
	placed, err := layout.New(layout.Config{Blocks: report.Blocks, BlockSize: int(report.BlockSize), Ranks: report.Ranks, Parity: report.Parity,
		Topology: layout.Topology{Domain: oneNode, Node: oneNode}})
	if err != nil {
		t.Fatal(err)
	}
	gone := func(id uint64) bool {
		holder, _ := placed.Locate(id, 0)
		return slices.Contains(report.Killed, holder)
	}
	for id := range placed.Ranges() {
		stripe, _ := placed.Stripe(id)
		missing := 0
		for place := range report.Parity.K + report.Parity.M {
			if other, exists := placed.InStripe(stripe, place); exists && gone(other) {
				missing++
			}
		}
		if !gone(id) || missing <= report.Parity.M {
			continue
		}
		if span, last := placed.Span(id), len(lost)-1; last >= 0 && lost[last].End() == span.First {
			lost[last].Count += span.Count
		} else {
			lost = append(lost, span)
		}
	}
	return lost
}

func TestDrillFallsBackOrListsWhatParityCannotRebuild(t *testing.T) {
	const flags = "--ranks 7 --parity 4+2 --kill 0,2,3"
	s := newDrillSite(t, 1<<20+5)
	report := s.report(1, flags)
	want := lostOfStripes(t, report)
	if len(want) == 0 || !slices.EqualFunc(report.Lost, want, func(got drill.LostRange, want layout.Range) bool { return got.Range == want }) {
		t.Errorf("lost %v, want %v", report.Lost, want)
	}
	s.wantFiles("F")
	if back := s.recovers(flags + " --spill D --on-death restart").ReadBack; back.DiskBytes == 0 || back.RebuiltBytes == 0 {
		t.Errorf("want some of it from disk, and some rebuilt: %+v", back)
	}
}
