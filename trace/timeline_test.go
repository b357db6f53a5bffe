package trace

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/tracereport"
)

func TestATimeIsRightOrUnknown(t *testing.T) {
	const window, unknown = 7, tracereport.NoEnd
	var (
		get   = jobEvent{Kind: jobKindKIND_TRANSFER, Call: 1, Object: window}
		flush = jobEvent{Kind: jobKindKIND_SYNCED, Object: window, Target: -1, Slot: 100}
	)
	with := func(kind jobKind, request, slot uint64, flags jobFlag) jobEvent {
		return jobEvent{Kind: kind, Object: request, Slot: slot, Flags: flags}
	}
	own, shared := with(jobKindKIND_REQUEST, 1, 8, 0), with(jobKindKIND_REQUEST, 1, 8, jobFlagFLAG_SHARED)
	wait, among := with(jobKindKIND_DONE, 1, 16, 0), with(jobKindKIND_DONE, 1, 16, jobFlagFLAG_MORE)
	failedFlush, flushAfterGap := flush, flush
	failedFlush.Flags, flushAfterGap.Gaps = jobFlagFLAG_FAILED, 1
	// An event's time is its place in the list.
	for name, c := range map[string]struct {
		events []jobEvent
		want   []time.Duration
	}{
		"a moved request":         {[]jobEvent{get, own, wait, flush}, []time.Duration{2}},
		"a failed wait":           {[]jobEvent{get, own, with(jobKindKIND_DONE, 1, 8, jobFlagFLAG_FAILED), flush}, []time.Duration{unknown}},
		"a failed flush":          {[]jobEvent{get, failedFlush, flush}, []time.Duration{unknown}},
		"lost events":             {[]jobEvent{get, flushAfterGap}, []time.Duration{unknown}},
		"an exception":            {[]jobEvent{get, {Kind: jobKindKIND_DOUBT}, get, flush}, []time.Duration{unknown, 1}},
		"a handle used again":     {[]jobEvent{get, own, get, own, wait, flush}, []time.Duration{unknown, 2}},
		"a freed request":         {[]jobEvent{get, own, with(jobKindKIND_FREED, 1, 8, 0), wait, flush}, []time.Duration{4}},
		"shared, waited together": {[]jobEvent{get, shared, get, shared, among, among, {Kind: jobKindKIND_WAITED}}, []time.Duration{6, 4}},
		"shared, one of two":      {[]jobEvent{get, shared, get, shared, wait, flush}, []time.Duration{1, 1}},
	} {
		line := newTimeline(0)
		for at, e := range c.events {
			e.TimeNs = uint64(at)
			line.add(e)
		}
		var (
			r   tracereport.Record
			got []time.Duration
		)
		open := line.cut(&r)
		for _, s := range r.Spans {
			got = append(got, s.Duration)
		}
		if line.cut(&r); !slices.Equal(got, c.want) || open != 0 || len(r.Spans) != 0 {
			t.Errorf("%s: %v, want %v; %d are open, and %d come again", name, got, c.want, open, len(r.Spans))
		}
	}
}

func TestRankAndWorld(t *testing.T) {
	proxy := func() []string { return strings.Fields("hydra_pmi_proxy --pgid 3 --proxy-id 0") }
	for text, want := range map[string]tracereport.Process{
		"HOME=/":                              {Rank: -1},
		"SLURM_PROCID=0 PMIX_RANK=0 PMI_ID=5": {Rank: 5},
		"PMI_RANK=1 PMI_SIZE=2 PMI_SPAWNED=1": {Rank: 1, WorldSize: 2, World: "spawn 3"},
		"PMIX_RANK=1 OMPI_PARENT_PORT=x PMIX_NAMESPACE=prterun-a-9@2": {Rank: 1, World: "spawn 1"},
		"PMIX_RANK=1 OMPI_PARENT_PORT=x PMIX_NAMESPACE=196611":        {Rank: 1, World: "spawn 2"},
	} {
		env := environment(strings.Fields(text))
		got := tracereport.Process{World: env.world(proxy)}
		if got.Rank, got.WorldSize = env.rank(); got != want {
			t.Errorf("%s: %+v", text, got)
		}
	}
}
