package tracereport

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"
)

const sec = time.Second

// The names of restarted and survived.
const (
	nGet int32 = iota
	nRead
	nOpen
	nRestore
	nLoad
	nSubmit
	nRecover
)

var storeNames = []Name{
	{MPI, "MPI_Get", Get}, {MPI, "direct read", Read},
	{Phases, opening, ""}, {Phases, restoring, ""}, {Phases, loading, ""}, {Phases, submitting, ""}, {Phases, recovering, ""},
}

// span adds one to the latest process.
func (r *Record) span(name int32, target int, start, end time.Duration) {
	s := Span{int32(len(r.Processes) - 1), name, int32(target), start, end - start, 0}
	if target >= 0 {
		s.Bytes = 1 << 20
		r.Flows = append(r.Flows, Flow{Process: int(s.Process), Name: int(name), Target: target, Calls: 1, Bytes: 1 << 20})
	}
	r.Spans = append(r.Spans, s)
}

// restarted returns a job on all but the last of some hosts. It loses n1 after
// 10 s, and has loaded after 14 s, the last rank last, from rank 0 over a full link.
func restarted(hosts, slots int) *Record {
	ranks := (hosts - 1) * slots
	r := &Record{Command: "solver", Duration: 20 * sec, Recordings: hosts, Names: storeNames, Sources: []Source{{MPI, "uprobes"}, {Phases, "USDT probes"}}}
	loss := Death{At: 10 * sec, Node: "n1"}
	for host := range hosts {
		r.Nodes, r.Hosts = append(r.Nodes, fmt.Sprint("n", host)), append(r.Hosts, Host{Node: fmt.Sprint("n", host), Probed: true, ClockError: ms / 10})
		l := Link{Node: r.Nodes[host], Name: "ib0:1", Source: "port counters", Gbps: 8, SentBytes: new(uint64(0))}
		for at := time.Duration(0); at <= 20*sec; at += 100 * ms {
			moved := uint64(min(max(at-13*sec, 0), sec))
			if l.Samples = append(l.Samples, Sample{at, 0, moved / 10}); host == 0 {
				l.Samples[len(l.Samples)-1] = Sample{at, moved * 9 / 10, 0}
			}
		}
		r.Links = append(r.Links, l)
	}
	r.Hosts[1].Until = 10 * sec
	for rank := range ranks {
		p := Process{Node: r.Nodes[rank/slots], PID: 100 + rank, Rank: rank, Start: sec, End: 12*sec + 50*ms, Fate: Stopped}
		if p.Node == "n1" {
			p.End, p.Fate, loss.Ranks = 10*sec, Lost, append(loss.Ranks, rank)
		}
		r.Processes = append(r.Processes, p)
		r.span(nOpen, -1, 2*sec, 3*sec)
		r.span(nRestore, -1, 3*sec, 3*sec+ms)
		r.span(nSubmit, -1, 9*sec, 9500*ms)
	}
	for rank := range ranks {
		host := rank / slots
		r.Processes = append(r.Processes, Process{Node: r.Nodes[host+min(host, 1)], PID: 9000 + rank, Rank: rank, Attempt: 1, Start: 12200 * ms, End: 19 * sec})
		end := 13400*ms + time.Duration(rank%7)*ms*10
		if rank == ranks-1 {
			end = 14 * sec
		}
		r.span(nOpen, -1, 12700*ms, 12900*ms)
		r.span(nRestore, -1, 12900*ms, 13*sec)
		r.span(nLoad, -1, 13*sec, end)
		r.span(nGet, 0, 13*sec, end-100*ms)
		r.span(nRead, rank, end-100*ms, end-50*ms)
		r.span(nSubmit, -1, 15*sec, 15500*ms)
		r.span(nLoad, -1, 15500*ms, 18*sec) // of its later work
	}
	r.Attempts = []Attempt{
		{0, ranks, ms, sec, 12 * sec, "host n1 was lost (no answer for 2s)", []Death{{11 * sec, "n0", []int{0}, "SIGABRT"}, loss}},
		{1, ranks, 12100 * ms, 12200 * ms, 0, "", nil},
	}
	return r
}

func stagesOf(v Recovery) string {
	var stages []string
	for _, s := range v.Stages {
		stages = append(stages, fmt.Sprint(s.Name, " ", s.End-s.Start))
	}
	return strings.Join(stages, ", ")
}

func TestARestartIsExplained(t *testing.T) {
	const loader = "Loading waited for rank 3 on n2, which finished 590 ms after the median rank. "
	const longest = " The longest stage, 2.00 s, went on noticing the failure."
	drop := func(r *Record, names ...int32) {
		r.Spans = slices.DeleteFunc(r.Spans, func(s Span) bool { return slices.Contains(names, s.Name) })
	}
	for name, c := range map[string]struct {
		change func(*Record)
		want   string
	}{
		"a full link": {
			func(*Record) {},
			"Of its 1.00 s in loads, 90% went on gets from rank 0 on n0, held up by link ib0:1 of n0, which sent 858 MiB/s, 90% of its rate.",
		},
		"a link with room": {
			func(r *Record) { r.Links[0].Gbps, r.Links[2].Gbps = 80, 80 },
			"Of its 1.00 s in loads, 90% went on gets from rank 0 on n0, over link ib0:1 of n0, which sent 858 MiB/s, 9% of its rate.",
		},
		"the reader's link is slower": {
			func(r *Record) { r.Links[2].Gbps = 0.8 },
			"Of its 1.00 s in loads, 90% went on gets from rank 0 on n0, held up by link ib0:1 of n2, which received 95 MiB/s, 100% of its rate.",
		},
		"samples too far apart": {
			func(r *Record) { r.Links[0].Samples = []Sample{r.Links[0].Samples[0], r.Links[0].Samples[200]} },
			"Of its 1.00 s in loads, 90% went on gets from rank 0 on n0, over link ib0:1 of n0.",
		},
		"no network": {
			func(r *Record) { drop(r, nGet) },
			"Of its 1.00 s in loads, 5% went on direct reads from rank 3 on the same node. For 95% it waited for no transfer, as when it copies and verifies.",
		},
		"no probes": {
			func(r *Record) { drop(r, nGet, nRead); r.Processes[7].Untraced = true },
			"Its gets were not traced, so the trace cannot tell whom it waited for.",
		},
	} {
		r := restarted(3, 2)
		c.change(r)
		// Merging moves the time axis, and must change no length.
		all := Summarize(new(Merge([]Record{*r, {Start: r.Start.Add(-time.Minute)}}))).Recoveries
		if len(all) != 1 || all[0].WaitedFor != loader+c.want+longest {
			t.Fatalf("%s: %+v", name, all)
		}
		if got := stagesOf(all[0]); got != "detect 2s, clear up 100ms, launch 100ms, start MPI 500ms, open 200ms, restore 100ms, load 1s" ||
			all[0].Outcome != "Host n1 was lost with ranks 2-3, and the restarted ranks had loaded their data 4.00 s later." {
			t.Errorf("%s: %s %s", name, all[0].Outcome, got)
		}
	}
}

func TestRecoveriesInPlaceAreExplained(t *testing.T) {
	r := &Record{Duration: 10 * sec, Recordings: 1, Names: storeNames}
	for rank := range 4 {
		r.Processes = append(r.Processes, Process{Node: "a", Rank: rank})
		switch p := &r.Processes[rank]; rank {
		case 0:
			p.End, p.Signal = sec, "SIGKILL"
			continue
		case 1:
			p.End, p.Signal = 5*sec, "SIGKILL"
		default:
			r.span(nRecover, -1, 5*sec+time.Duration(rank)*ms, 5100*ms)
		}
		r.span(nRecover, -1, sec+time.Duration(rank)*100*ms, 1310*ms)
		r.span(nLoad, -1, 1310*ms, 1320*ms)
		r.span(nLoad, -1, 3*sec, 4*sec) // after a pause
	}
	all := r.recoveries()
	if len(all) != 2 || stagesOf(all[0]) != "detect 300ms, recover 10ms, load 10ms" || stagesOf(all[1]) != "detect 3ms, recover 97ms" ||
		!strings.HasSuffix(all[0].WaitedFor, "went on noticing the failure, and waited for rank 3 on a.") ||
		all[1].Outcome != "Rank 1 died by SIGKILL, and the survivors had agreed to go on 100 ms later." {
		t.Errorf("%+v", all)
	}
	r.Processes[1].End = 5200 * ms // it was declared dead first
	if all := r.recoveries(); len(all) != 2 || !strings.HasSuffix(all[1].Outcome, "97 ms after the last of them began to recover.") {
		t.Errorf("%+v", all)
	}
}

func TestTransfersThatOneFlushEndsShareItsTimeByTheirBytes(t *testing.T) {
	got := apportion([]Span{{Start: 0, Duration: 100, Bytes: 3}, {Start: 20, Duration: 80, Bytes: 1}, {Start: 200, Duration: 7, Bytes: UnknownBytes}})
	if fmt.Sprintf("%.0f", got) != "[80 20 7]" {
		t.Error(got)
	}
}

func TestThinningKeepsTheRecovery(t *testing.T) {
	r := restarted(3, 2)
	want := r.recoveries()[0]
	for i := range 1000 { // the program's work, long before
		r.Spans = append(r.Spans, Span{Name: nGet, Start: 4*sec + time.Duration(i)*ms, Duration: 1}, Span{Name: nLoad, Start: 4*sec + time.Duration(i)*ms, Duration: 2})
	}
	before := len(r.Spans)
	r.Thin(20)
	got := r.recoveries()[0]
	if len(r.Spans) != 40 || int(r.Dropped.Spans) != before-40 || stagesOf(got) != stagesOf(want) || got.Loader.Share != want.Loader.Share ||
		!strings.Contains(got.WaitedFor, "Some transfers may be missing") {
		t.Errorf("%d spans are left, %d dropped, and %+v", len(r.Spans), r.Dropped.Spans, got)
	}
}
