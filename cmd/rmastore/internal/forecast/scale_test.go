package forecast

import (
	"math"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/scale"
	"github.com/rmastore/rmastore/layout"
)

// The simulator runs the store's own Load and Repair, and times each get.
func TestModelAgreesWithTheSimulator(t *testing.T) {
	for _, job := range []scale.Job{
		{Ranks: 128, RanksPerNode: 16, Dead: 16, Replicas: 4, Bytes: 16 << 20},
		{Ranks: 96, RanksPerNode: 8, Dead: 1, Replicas: 2, Bytes: 16 << 20},
		{Ranks: 100, RanksPerNode: 1, Dead: 3, Replicas: 3, Bytes: 4 << 20},
		{Ranks: 120, RanksPerNode: 12, Dead: 12, Replicas: 3, Bytes: 8 << 20, Placement: layout.Plain},
		{Ranks: 48, RanksPerNode: 4, Dead: 4, Parity: layout.Parity{K: 4, M: 2}, Bytes: 16 << 20},
		{Ranks: 40, RanksPerNode: 1, Dead: 2, Parity: layout.Parity{K: 6, M: 3}, Bytes: 8 << 20},
	} {
		calls, err := scale.Run(job)
		if err != nil {
			t.Fatal(err)
		}
		report, err := Run(t.Context(), Job{
			Ranks: job.Ranks, Replicas: job.Replicas, Parity: job.Parity, RanksPerNode: job.RanksPerNode, FailRanks: job.Dead,
			PerRankBytes: uint64(job.Bytes), BlockSize: scale.BlockSize, Placement: job.Placement, Trials: 1,
		})
		if err != nil {
			t.Fatal(err)
		}
		// A rebuild reads whole granules, in pieces if the code is wide, and waits for each piece.
		slack, pieces, slowest := 0.0, uint64(1), 1.3
		if job.Parity.K > 0 {
			slack, pieces, slowest = 0.2, 4, 2
		}
		differs := func(got int, want uint64) bool { return math.Abs(float64(got)/float64(want)-1) > slack }
		models := map[string]Traffic{scale.Load: report.Recovery.Load, scale.Repair: report.Recovery.Repair}
		for _, c := range calls {
			if pages := (int(report.MemoryBytes)-1)>>21 + 1; c.Name == scale.FirstSubmit && c.ArenaBytes != pages<<21 {
				t.Errorf("%+v: a version takes %d bytes, and the forecast is %d", job, c.ArenaBytes, report.MemoryBytes)
			}
			model, modelled := models[c.Name]
			if !modelled {
				continue
			}
			gets, bytes := max(c.Got.Calls, c.Served.Calls), max(c.Got.Bytes, c.Served.Bytes)
			wantGets := min(max(uint64(gets), model.BottleneckMessages), pieces*model.BottleneckMessages)
			if differs(c.LinkBytes, model.BusiestLinkBytes) || differs(bytes, model.BottleneckBytes) || differs(gets, wantGets) {
				t.Errorf("%+v: %+v, and the forecast is %+v", job, c, model)
			}
			ratio := c.Time.Seconds() * 1e3 / model.ModelledMillis["hdr100"]
			t.Logf("%+v: %s takes %v, %.2f times the forecast", job, c.Name, c.Time, ratio)
			if ratio < 0.9-slack || ratio > slowest {
				t.Errorf("%+v: %s takes %v, and the forecast is %.3f ms", job, c.Name, c.Time, model.ModelledMillis["hdr100"])
			}
		}
	}
}
