package systemtest

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/browser"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/trial"
	"github.com/rmastore/rmastore/internal/tracereport"
)

var traceFlags = []string{"-n", "6", "--restarts", "1", "--min-ranks", "4", "--trace", "trace.json", "--trace-html", "report.html"}

// losesNode1 lets a traced job lose a host and finish. It checks the trace against
// what the ranks have told by the wall clock, which all these hosts share.
func (s scene) losesNode1(lose func(string) error) tracereport.Summary {
	s.t.Helper()
	// By now the first submits are so old that their hosts have sent them.
	first := s.Events().Of(trial.Committed)[0]
	s.must(s.Await(func(all trial.Events) bool {
		return all.Of(trial.Committed).Last().Time.Sub(first.Time) > time.Second && all.Of(trial.Committed).Last().Step > first.Step+3
	}))
	before := time.Now()
	s.must(lose("node1"))
	after := time.Now()
	s.resumes(1, 4, "node0", "node2")
	s.ends(trial.Finished)

	file, err := os.Open(filepath.Join(s.Dir, "trace.json"))
	s.must(err)
	r, err := tracereport.ReadChrome(file)
	s.must(err)
	s.must(file.Close())
	summary := tracereport.Summarize(&r)
	if !slices.Equal(r.Nodes, s.Cluster.Nodes()) || len(summary.MPI.Ranks) != 10 || *summary.WholeJob || len(summary.Recoveries) != 1 || summary.Recoveries[0].Loader == nil {
		s.t.Fatalf("%+v", summary)
	}
	// A rank tells of a commit between the end of that submit and the begin of its next.
	submits := map[[2]int][]tracereport.Span{}
	for _, span := range r.Spans {
		if p := r.Processes[span.Process]; r.Names[span.Name].Text == "submit" {
			submits[[2]int{p.Attempt, p.Rank}] = append(submits[[2]int{p.Attempt, p.Rank}], span)
		}
	}
	for _, rank := range summary.MPI.Ranks {
		told := s.Events().Of(trial.Committed).Where(func(e trial.Event) bool { return e.Attempt == rank.Attempt && e.Rank == rank.Rank })
		spans := submits[[2]int{rank.Attempt, rank.Rank}]
		fate := map[bool]string{true: tracereport.Lost, false: tracereport.Stopped}[rank.Node == "node1"]
		if len(spans) == 0 || rank.Node != told[0].Host || rank.Node != "node1" && len(spans) < len(told) ||
			rank.Attempt == 0 && rank.Fate != fate && (rank.Node == "node1" || rank.Fate != "") || rank.Attempt == 1 && rank.Fate+rank.Signal != "" {
			s.t.Fatalf("%+v has %d submits, and told of %d on %s", rank, len(spans), len(told), told[0].Host)
		}
		slack := r.Hosts[slices.Index(r.Nodes, rank.Node)].ClockError + 5*time.Millisecond // the wall clock may be slewed
		for i := range min(len(told), len(spans)-1) {
			if at := told[i].Time.Sub(r.Start); at < spans[i].Start+spans[i].Duration-slack || at > spans[i+1].Start+slack {
				s.t.Fatalf("%+v told of a commit at %v, which is not between %+v and %+v", rank, at, spans[i], spans[i+1])
			}
		}
	}
	v := summary.Recoveries[0]
	loaded := s.Events().Of(trial.Loaded).Last().Time.Sub(r.Start)
	if v.Start > after.Sub(r.Start)+mpitest.Scale(time.Second) || v.Start < before.Sub(r.Start)-mpitest.Scale(2*time.Second) || v.End > loaded+mpitest.Scale(time.Second) ||
		v.Stages[len(v.Stages)-1].Name != "load" {
		s.t.Errorf("the host was lost at %v and the ranks had loaded at %v, but %+v", before.Sub(r.Start), loaded, v)
	}
	s.says(`rmastore: trace: Host node1 was lost with ranks 2-3, and the restarted ranks had loaded their data .* Loading waited for rank \d on node[02]`)
	return summary
}

func TestNodeLossIsTraced(t *testing.T) {
	s := newScene(t, mpitest.Cluster(t, 3), 2, "words=1500007", "pause=100000")
	s.run(traceFlags...)
	summary := s.losesNode1(s.Kill)
	if len(summary.Gaps) != 1 || !strings.Contains(summary.Gaps[0], "breaks off on node1") {
		t.Errorf("gaps %q", summary.Gaps)
	}
	// At its end each rank loads another's part, of which it holds only half itself.
	for _, rank := range summary.MPI.Ranks[6:] {
		if rank.GetBytes+rank.ReadBytes < 100_000 {
			t.Errorf("%+v", rank)
		}
	}
	if testing.Short() {
		return
	}

	page, err := os.ReadFile(filepath.Join(s.Dir, "report.html"))
	s.must(err)
	tab := browser.Open(t, browser.Start(t), string(page))
	tab.WantText("h1", "In the part of the job that was traced")
	tab.WantText(".recovery h2", "Host node1 was lost with ranks 2-3")
	tab.WantText(".recovery .waited", summary.Recoveries[0].WaitedFor)
	const row = 36 // each host has one, and one for each of its two slots
	sweep := func(canvas string, y float64, patterns ...string) {
		t.Helper()
		said := tab.Sweep(canvas, y)
		for _, pattern := range patterns {
			if !regexp.MustCompile(pattern).MatchString(said) {
				t.Errorf("%s at %v does not say %q, but:\n%s", canvas, y, pattern, said)
			}
		}
	}
	tab.MustElement("#whole").MustClick()
	sweep("#job", 10, "host node1 was lost with ranks 2-3", "noticed: ", "restart 1: 4 ranks")
	sweep("#timeline", 4*row+10, `submit\n.*\nrank 2 \(first start\) on node1`)
	tab.MustElement(".show-load").MustClick()
	sweep("#job", 30, "load took")
	sweep("#timeline", 7*row+10, `load\n.*\nrank 2 \(restart 1\) on node2`)
	tab.MustElement(".show-recovery").MustClick()
}

// Here no host may probe, each has a clock of its own, and the lost one just falls silent.
func TestNodeLossIsTracedWithoutPrivileges(t *testing.T) {
	if testing.Short() || mpitest.Launcher(t).Kind != launch.OpenMPI {
		t.Skip("once is enough")
	}
	s := newScene(t, mpitest.Cluster(t, 3), 2)
	script := func(name, text string) string {
		s.must(os.WriteFile(filepath.Join(s.Dir, name), []byte("#!/bin/sh\n"+text+"\n"), 0o700))
		return filepath.Join(s.Dir, name)
	}
	tracer := script("tracer", fmt.Sprintf(`exec setpriv --bounding-set=-all --inh-caps=-all %s "$@"`, s.Kit.Path("rmastore")))
	// The launcher puts its own directory first on PATH, and with it the real ssh.
	shell := script("skewed", "export '"+s.Cluster.Env()[0]+`'; host=$1; shift
exec ssh "$host" "exec unshare --time --monotonic $((${host#node} * 3600 + 100)) sh -c '$(printf %s "$*" | sed "s/'/'\\\\''/g")'"`)
	s.must(s.Start(s.ctx, slices.Concat(
		[]string{"env", "RMASTORE_TRACER=" + tracer, "OMPI_MCA_plm_rsh_agent=" + shell, "OMPI_MCA_plm_rsh_no_tree_spawn=1", s.Kit.Path("rmastore"), "run"},
		[]string{"--hosts", s.Cluster.Slots(2), "--host-timeout", "4s"}, traceFlags, []string{"--"}, s.Program())...))
	s.awaitAll(trial.Committed, 0)
	s.says("^rmastore: trace on node0,node1,node2: .*permission denied.*setcap .*RMASTORE_TRACER")
	clocks := map[string]bool{}
	for _, node := range s.Cluster.Nodes() {
		offsets, err := os.ReadFile(fmt.Sprintf("/proc/%d/timens_offsets", s.Ranks(node)[0].PID))
		s.must(err)
		clocks[string(offsets)] = true
	}
	summary := s.losesNode1(s.Unplug)
	v := summary.Recoveries[0]
	if len(clocks) != 3 || summary.MPI.Traced || v.Stages[0].End-v.Stages[0].Start < 3500*time.Millisecond || !strings.Contains(v.WaitedFor, "gets were not traced") {
		t.Errorf("%d clocks; %+v", len(clocks), v)
	}
}
