package tracereport

import (
	"bytes"
	"encoding/json"
	"errors"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"
)

const ms = time.Millisecond

// hostile would end a script, add an element or clear a terminal if it could.
const hostile = `</script><img src=x onerror="window.broken=1"><!--` + "\x1b[2J"

// node returns a record in which rank gets 3 KiB in a phase, from the other of
// two ranks, and its link peaks at half its rate. It starts rank seconds late.
func node(name string, rank int) Record {
	names := []Name{{MPI, "MPI_Get", Get}, {Phases, hostile, ""}}
	get, phase, other := int32(rank), int32(1-rank), 1-rank
	if rank == 1 {
		slices.Reverse(names)
	}
	return Record{
		Command: "solver " + hostile, Nodes: []string{name}, Recordings: 1,
		Start: time.Date(2026, 1, 2, 3, 4, rank, 0, time.UTC), Duration: 1000 * ms,
		Names:     names,
		Processes: []Process{{Node: name, PID: 77, Rank: rank, Name: hostile, End: 950 * ms, Signal: "SIGKILL"}},
		Flows:     []Flow{{Name: int(get), Target: other, Calls: 3, Bytes: 3072}},
		Spans: []Span{
			{Name: phase, Target: -1, Start: 0, Duration: 900 * ms},
			{Name: get, Target: int32(other), Start: 100 * ms, Duration: 400 * ms, Bytes: 1024},
			{Name: get, Target: int32(other), Start: 450 * ms, Duration: 100 * ms, Bytes: 1024},
			{Name: get, Target: int32(other), Start: 800 * ms, Duration: NoEnd, Bytes: 1024},
		},
		Links: []Link{{
			Node: name, Name: "ib0:1", Source: "port counters", Gbps: 8, SentBytes: new(uint64(300e6)), ReceivedBytes: new(uint64(0)),
			Samples: []Sample{{0, 0, 0}, {500 * ms, 250e6, 0}, {1000 * ms, 300e6, 0}},
		}},
		RoCE: []RoCE{
			{name, "e0", "sent", "tcx egress", "RC_READ_REQUEST", 17, 2, 64, 2048},
			{name, "e0", "sent", "tcx egress", "RC_READ_REQUEST", 18, 1, 32, 1024},
		},
		Sources: []Source{{MPI, "uprobes in libmpi.so"}},
		Notes:   []Note{{name, hostile}},
		Dropped: Dropped{Events: 2},
	}
}

func twoNodes() *Record { return new(Merge([]Record{node("b", 1), node("a", 0)})) }

func output(t *testing.T, write func(io.Writer, *Record) error, r *Record) string {
	t.Helper()
	var b strings.Builder
	if err := write(&b, r); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

func TestMergeAlignsNodes(t *testing.T) {
	r := twoNodes()
	if r.Duration != 2000*ms || r.Start.Second() != 0 || r.Links[1].Samples[1].At != 1500*ms || r.Dropped.Events != 4 {
		t.Errorf("merged %+v", r)
	}
	for _, s := range r.Spans {
		rank := time.Duration(r.Processes[s.Process].Rank)
		if s.Start/time.Second != rank || (r.Names[s.Name].Op == Get) != (s.Bytes > 0) {
			t.Errorf("rank %d has %+v, named %v", rank, s, r.Names[s.Name])
		}
	}
	s := Summarize(r)
	each := Totals{GetCalls: 3, GetBytes: 3072}
	if want := []Pair{{Rank: 0, Target: 1, Totals: each}, {Rank: 1, Target: 0, Totals: each}}; !slices.Equal(s.MPI.Pairs, want) || s.MPI.GetBytes != 6144 {
		t.Errorf("MPI %+v", s.MPI)
	}
	if got, want := *s.MPI.Calls[0].Completion, (Completion{4, 2, 100e3, 400e3, 400e3}); got != want {
		t.Errorf("completion %+v, want %+v", got, want)
	}
	if load := *s.Links[0].PeakLoad; load != 0.5 {
		t.Errorf("peak load %v", load)
	}
}

func TestMergeCountsANodesLinksOnce(t *testing.T) {
	s := Summarize(new(Merge([]Record{node("a", 0), node("a", 1)})))
	if len(s.Links) != 1 || len(s.RoCE) != 2 || s.MPI.GetCalls != 6 {
		t.Errorf("%+v", s)
	}
}

func TestMergeCountsNoRecordingTwice(t *testing.T) {
	a, b, c := node("a", 0), node("b", 1), node("c", 1)
	reread := func(records ...Record) Record {
		r, err := ReadChrome(strings.NewReader(output(t, WriteChrome, new(Merge(records)))))
		if err != nil {
			t.Fatal(err)
		}
		return r
	}
	for name, c := range map[string]struct {
		records []Record
		gets    uint64
		says    string
	}{
		"a copy":            {[]Record{a, b, a}, 6, "counts once"},
		"a part and whole":  {[]Record{a, reread(a, b)}, 6, "counts once"},
		"a whole twice":     {[]Record{reread(a, b), reread(b, a)}, 6, "counts once"},
		"wholes that cross": {[]Record{reread(a, b), reread(b, c)}, 6, "merge the original files"},
		"another job":       {[]Record{reread(a, b), c}, 9, "several processes are rank 1"},
	} {
		s := Summarize(new(Merge(c.records)))
		if said := strings.Join(s.caveats(), "\n"); s.MPI.GetCalls != c.gets || s.Dropped.Events != c.gets*2/3 || !strings.Contains(said, c.says) {
			t.Errorf("%s: %d gets, %+v, and %q", name, s.MPI.GetCalls, s.Dropped, said)
		}
	}
}

func TestAPartDoesNotReadAsTheWholeJob(t *testing.T) {
	sized := func(r Record, size int) Record {
		r.Processes[0].WorldSize = size
		return r
	}
	for _, c := range []struct {
		records     []Record
		whole, says string
	}{
		{[]Record{sized(node("a", 0), 2), sized(node("b", 1), 2)}, "true", ".\n6 gets moved"},
		{[]Record{sized(node("a", 0), 8), sized(node("b", 1), 8)}, "false", "note: ranks 2-7 of 8 were not traced"},
		{[]Record{sized(node("b", 1), 2)}, "false", "In the part of the job that was traced, 3 gets"},
		{[]Record{node("a", 0)}, "false", "note: rank 1 was not traced"}, // but was a target
		{[]Record{node("a", 0), node("b", 1)}, "null", "the size of the job is not known"},
		{[]Record{node("a", 0), node("b", 1), {Nodes: []string{"c"}, Start: node("a", 0).Start, Recordings: 1, Unprobed: 1}}, "false", "MPI_Get ≥ 6 ≥ 6.0 KiB"},
	} {
		r := new(Merge(c.records))
		text := output(t, WriteText, r)
		if !strings.Contains(output(t, WriteJSON, r), `"whole_job": `+c.whole) || !strings.Contains(text+squeeze(text), c.says) {
			t.Errorf("want whole_job %s and %q:\n%s", c.whole, c.says, text)
		}
	}
}

func squeeze(text string) string { return strings.Join(strings.Fields(text), " ") }

func TestEachKindOfTransferIsShownAsItself(t *testing.T) {
	r := Record{
		Recordings: 1, Nodes: []string{"a"}, Sources: []Source{{MPI, "uprobes"}},
		Names: []Name{{MPI, "MPI_Get", Get}, {MPI, "MPI_Put", Put}, {MPI, "MPI_Accumulate", Accumulate}, {MPI, "MPI_Fetch_and_op", Atomic}, {MPI, "direct read", Read}},
		Processes: []Process{
			{Node: "a", PID: 5, WorldSize: 1}, {Node: "a", PID: 6, World: "spawn 1", WorldSize: 1},
		},
		Flows: []Flow{{0, 0, 0, 2, 100, 1}, {0, 1, UnknownTarget, 1, 0, 1}, {0, 2, 0, 3, 30, 0}, {0, 3, 0, 4, 32, 0}, {1, 4, 0, 5, 500, 0}},
	}
	s, text := Summarize(&r), squeeze(output(t, WriteText, &r))
	if want := (Totals{2, 100, 1, 0, 3, 30, 4, 32, 5, 500, 2}); s.MPI.Totals != want || len(s.MPI.Pairs) != 2 || s.MPI.Pairs[1].World != "spawn 1" {
		t.Errorf("%+v", s.MPI)
	}
	for _, want := range []string{
		"2 gets moved at least 100 B, 1 put moved an unknown number of bytes, 3 accumulates moved 30 B, 4 atomics moved 32 B and 5 direct reads moved 500 B.",
		"MPI_Get 2 ≥ 100 B", "MPI_Put 1 - ", "0 (spawn 1) a 6 0 0 B 0 0 B 0 0 B 0 0 B 5 500 B 500 B",
	} {
		if !strings.Contains(text, want) {
			t.Errorf("no %q in %s", want, text)
		}
	}
}

func TestSlowCountersMakeNoPeaks(t *testing.T) {
	l := Link{SentBytes: new(uint64(0)), Refresh: time.Second}
	for at := time.Duration(0); at < 10*time.Second; at += 50 * ms {
		l.Samples = append(l.Samples, Sample{At: at, Sent: 1e9 * uint64((at+30*ms)/time.Second)})
	}
	if peak := *summarizeLink(l).PeakBytesPerSecond; peak > 1e9 || peak < 0.6e9 {
		t.Errorf("a steady 1 GB/s peaks at %v", peak)
	}
}

func TestChromeEvents(t *testing.T) {
	want := twoNodes()
	text := output(t, WriteChrome, want)
	if got, err := ReadChrome(strings.NewReader(text)); err != nil || !reflect.DeepEqual(&got, want) {
		t.Errorf("read back %+v, %v", got, err)
	}
	var file struct{ TraceEvents []event }
	if err := json.Unmarshal([]byte(text), &file); err != nil {
		t.Fatal(err)
	}
	began, lengths, kinds := map[string]event{}, []float64{}, map[string]int{}
	for _, e := range file.TraceEvents {
		if kinds[e.Phase]++; e.Phase == "b" {
			began[e.ID] = e
		} else if b := began[e.ID]; e.Phase == "e" && b.Name == e.Name && b.PID == e.PID {
			lengths = append(lengths, (e.Us-b.Us)/1000)
		}
	}
	if !slices.Equal(lengths, []float64{900, 400, 100, 900, 400, 100}) || len(began) != 6 || kinds["i"] != 6 || kinds["C"] != 6 {
		t.Errorf("lengths %v, events %v", lengths, kinds)
	}
}

func TestReadRefusesOtherFiles(t *testing.T) {
	good := output(t, WriteChrome, twoNodes())
	for text, want := range map[string]string{
		"":                   "not a whole trace",
		good[:len(good)/2]:   "not a whole trace",
		`{"traceEvents":[]}`: "--out",
		strings.Replace(good, `"rmastore_format":1`, `"rmastore_format":2`, 1): "format 2",
		strings.Replace(good, `"spans":[[0,`, `"spans":[[9,`, 1):               "span 0",
	} {
		if _, err := ReadChrome(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func TestText(t *testing.T) {
	text := output(t, WriteText, twoNodes())
	squeezed := squeeze(text)
	for _, want := range []string{
		"6 gets moved 6.0 KiB", "(uprobes in libmpi.so)", "MPI_Get 6 6.0 KiB 100 ms 400 ms 400 ms 2",
		"a ib0:1 286 MiB 0 B - - 477 MiB/s 50.0%", "b e0 sent RC_READ_REQUEST 2 3 96 B 3.0 KiB", "totals are exact: 4",
	} {
		if !strings.Contains(squeezed, want) {
			t.Errorf("no %q in\n%s", want, text)
		}
	}
	if strings.Contains(text, "\x1b") {
		t.Error("an escape character reached the terminal")
	}
}

type fullDisk struct{}

func (fullDisk) Write([]byte) (int, error) { return 0, io.ErrShortWrite }

var writers = []func(io.Writer, *Record) error{WriteText, WriteJSON, WriteChrome, WriteHTML}

func TestWriteErrorsAreReturned(t *testing.T) {
	for i, write := range writers {
		if err := write(fullDisk{}, twoNodes()); !errors.Is(err, io.ErrShortWrite) {
			t.Errorf("writer %d: %v", i, err)
		}
	}
}

// Whatever is accepted must be safe to merge and to write.
func FuzzReadChrome(f *testing.F) {
	seed, _ := json.Marshal(map[string]stored{"otherData": {format, twoNodes()}})
	f.Add(seed)
	seed, _ = json.Marshal(map[string]stored{"otherData": {format, restarted(3, 1)}})
	f.Add(seed)
	f.Add([]byte(`{"otherData":{"rmastore":{}}}`))
	f.Fuzz(func(_ *testing.T, file []byte) {
		if r, err := ReadChrome(bytes.NewReader(file)); err == nil {
			for _, write := range writers {
				_ = write(io.Discard, new(Merge([]Record{r, r})))
			}
		}
	})
}
