package trace

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/tracereport"
)

func knownProgram(t testing.TB) string {
	t.Helper()
	needProbes(t)
	return mpitest.Compile(t, "testdata/known.c")
}

// wantPlain checks a trace of the scene "plain".
func wantPlain(t *testing.T, s tracereport.Summary, ranks int) {
	t.Helper()
	each := tracereport.Totals{GetCalls: 111, GetBytes: 100_240, PutCalls: 3, PutBytes: 120}
	n := uint64(ranks)
	if want := (tracereport.Totals{GetCalls: n * 111, GetBytes: n * 100_240, PutCalls: n * 3, PutBytes: n * 120}); s.MPI.Totals != want {
		t.Errorf("totals %+v, want %+v; notes %v", s.MPI.Totals, want, s.Notes)
	}
	if len(s.MPI.Ranks) != ranks || len(s.MPI.Pairs) != ranks {
		t.Fatalf("ranks %+v and pairs %+v", s.MPI.Ranks, s.MPI.Pairs)
	}
	for i, r := range s.MPI.Ranks {
		if pair := s.MPI.Pairs[i]; r.Rank != i || r.Totals != each || pair.Rank != i || pair.Target != (i+1)%ranks || pair.GetCalls != 110 {
			t.Errorf("rank %d is %+v, with %+v", i, r, pair)
		}
	}
	for _, c := range s.MPI.Calls {
		if uint64(c.Completion.Timed) != c.Calls {
			t.Errorf("%s: %d of %d calls were seen to complete", c.Name, c.Completion.Timed, c.Calls)
		}
	}
	if s.Dropped != (tracereport.Dropped{}) {
		t.Errorf("dropped %+v", s.Dropped)
	}
}

func hasNote(s tracereport.Summary, text string) bool {
	return slices.ContainsFunc(s.Notes, func(n tracereport.Note) bool { return strings.Contains(n.Text, text) })
}

func TestKnownCounts(t *testing.T) {
	program := knownProgram(t)
	for name, config := range map[string]Config{"multi-uprobe links": {}, "perf events": {perfEvents: true}} {
		t.Run(name, func(t *testing.T) {
			_, s := record(t, mpiJob(t, 2, program, "plain"), config)
			wantPlain(t, s, 2)
			if hasNote(s, "already running") || hasNote(s, "not traced") {
				t.Errorf("notes %v", s.Notes)
			}
		})
	}
}

func TestAnotherJobIsNeitherCountedNorProbed(t *testing.T) {
	program := knownProgram(t)
	ours, theirs := gate(t.TempDir()), gate(t.TempDir())
	cmd := mpiJob(t, 2, program, "plain", string(ours))
	traced := make(chan *Trace, 1)
	go func() { traced <- must(Run(t.Context(), cmd, Config{})) }()
	probed := ours.arrived(t, 0)

	// The other job is even a child of the tracer's process.
	waitForTheirs := start(t, mpiJob(t, 2, program, "plain", string(theirs)))
	if here, there := breakpoints(t, probed), breakpoints(t, theirs.arrived(t, 0)); here == 0 || there != 0 {
		t.Errorf("%d breakpoints in our job and %d in the other", here, there)
	}
	theirs.open(t)
	waitForTheirs()
	ours.open(t)
	wantPlain(t, summarize(t, <-traced), 2)
}

func TestTimeToCompletion(t *testing.T) {
	r, _ := record(t, mpiJob(t, 2, knownProgram(t), "completion"), Config{})
	const pause = 200 * time.Millisecond
	for process := range int32(2) {
		// Compared with each other, not with the clock: the machine may be busy.
		start, end := map[int64]time.Duration{}, map[int64]time.Duration{}
		for _, s := range r.Spans {
			if s.Process == process && r.Names[s.Name].Layer == tracereport.MPI && s.Duration > 0 {
				start[s.Bytes], end[s.Bytes] = s.Start, s.Start+s.Duration
			}
		}
		if len(end) != 7 {
			t.Fatalf("ends by size: %v", end)
		}
		for what, holds := range map[string]bool{
			"a flush ends its target's get":   end[1] < start[3],
			"MPI_Test ends its request":       end[3] < start[4],
			"MPI_Testsome ends its requests":  max(end[5], end[7]) < start[6],
			"a request lasts until its wait":  end[4] > start[6]+pause && end[4] < end[6],
			"a copied request is recognised":  end[6] < end[2]-pause,
			"unlocking ends the other target": end[2] > start[6]+2*pause,
		} {
			if !holds {
				t.Errorf("not true that %s: starts %v, ends %v", what, start, end)
			}
		}
	}
}

func TestNoCompletionCountsWithoutTiming(t *testing.T) {
	_, s := record(t, mpiJob(t, 2, knownProgram(t), "completion"), Config{NoCompletion: true})
	if s.MPI.GetCalls != 14 || s.MPI.GetBytes != 56 || !hasNote(s, "not timed") {
		t.Errorf("totals %+v, notes %v", s.MPI.Totals, s.Notes)
	}
	for _, c := range s.MPI.Calls {
		if c.Completion.Timed != 0 {
			t.Errorf("%s was timed", c.Name)
		}
	}
}
