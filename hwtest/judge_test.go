package hwtest

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/base/ports"
	"github.com/rmastore/rmastore/rma"
)

// cluster deals ranks round robin to nodes n0, n1 and so on.
func cluster(nodes, ranks int) job {
	infos := make([]rma.Info, ranks)
	for rank := range infos {
		infos[rank].Host = fmt.Sprint("n", rank%nodes)
	}
	return newJob(infos)
}

func TestRoundsCoverEveryNodeWithFewPairs(t *testing.T) {
	for _, nodes := range []int{2, 3, 4, 5, 8, 513} {
		j := cluster(nodes, 2*nodes+1)
		seen := map[pair]bool{}
		for _, r := range j.linkRounds() {
			reads, holds := map[string]bool{}, map[string]bool{}
			for _, p := range r {
				if seen[p] || !j.crosses(p) {
					t.Errorf("%d nodes: %v is repeated or within a node", nodes, p)
				}
				seen[p], reads[j.hosts[p.Reader]], holds[j.hosts[p.Holder]] = true, true, true
			}
			if len(r) != nodes || len(reads) != nodes || len(holds) != nodes {
				t.Errorf("%d nodes: a round has %d pairs, %d readers and %d holders", nodes, len(r), len(reads), len(holds))
			}
		}
		if want := min(3, nodes-1) * nodes; len(seen) != want {
			t.Errorf("%d nodes: %d pairs, want %d", nodes, len(seen), want)
		}

		linked := map[string]bool{}
		for _, r := range j.sleepRounds() {
			busy := map[int]bool{}
			for _, p := range r {
				if busy[p.Reader], busy[p.Holder] = true, true; j.crosses(p) {
					linked[j.hosts[p.Reader]], linked[j.hosts[p.Holder]] = true, true
				}
			}
			if len(busy) != 2*len(r) {
				t.Errorf("%d nodes: a rank is in two pairs of %v", nodes, r)
			}
		}
		if len(linked) != nodes {
			t.Errorf("%d nodes: the sleep test links %d", nodes, len(linked))
		}
	}
}

func TestJudgeLinks(t *testing.T) {
	narrow := func(l *link) { l.BytesPerSecond /= 4 }
	for _, c := range []struct {
		nodes    int
		portGbps float64
		affected func(pair) bool
		harm     func(*link)
		status   Status
		words    string
	}{
		{nodes: 64, portGbps: 100, status: Pass, words: "none of 192"},
		{nodes: 1, status: Unknown, words: "one node"},
		{nodes: 2, status: Unknown, words: "two nodes"},
		{nodes: 8, portGbps: 1600, status: Fail, words: "under a tenth"},
		{2, 0, func(p pair) bool { return p.Holder == 1 }, narrow, Fail, "n1 to n0"},
		{3, 0, func(p pair) bool { return p.Holder == 2 || p.Reader == 2 }, narrow, Fail, "out of n2 is slow"},
		{64, 0, func(p pair) bool { return p.Reader == 7 }, narrow, Fail, "out of n7 is slow"},
		{64, 0, func(p pair) bool { return p == pair{3, 35} }, func(l *link) { l.Latency *= 10 }, Fail, "switch ports on these paths"},
	} {
		j := cluster(c.nodes, 2*c.nodes)
		var links []link
		for i, p := range slices.Concat(j.linkRounds()...) {
			l := link{p, time.Duration(2000 + i%3*900), 11e9 - float64(i%4)*1e9} // a healthy spread
			if c.affected != nil && c.affected(p) {
				c.harm(&l)
			}
			links = append(links, l)
		}
		expectFinding(t, judgeLinks(j, links, c.portGbps), c.status, c.words)
	}
}

func TestJudgeTraffic(t *testing.T) {
	const got = 8 << 20
	count := func(n uint64) ports.Count { return ports.Count{Value: n, Known: true} }
	port := func(name string, busy, idle uint64) portMeter {
		return portMeter{name, ports.Traffic{ReceivedBytes: count(busy)}, ports.Traffic{ReceivedBytes: count(idle)}, "port_rcv_data", 4}
	}
	inUnits := func(counter string, unit, busy uint64) []portMeter {
		return []portMeter{{Name: "a:1", Busy: ports.Traffic{ReceivedBytes: count(busy)}, Counter: counter, UnitBytes: unit}}
	}
	packets := func(n uint64) portMeter {
		return portMeter{Name: "rxe0:1", Busy: ports.Traffic{ReceivedPackets: count(n)}}
	}
	for name, c := range map[string]struct {
		nodes               int
		tcp                 uint64
		ports               []portMeter
		transport, counters Status
		words               string
	}{
		"laptop":          {1, 100, nil, Pass, Unknown, "shared memory"},
		"idle adapter":    {1, 0, []portMeter{port("a:1", 0, 0)}, Pass, Unknown, "shared memory"},
		"Ethernet":        {2, got, nil, Pass, Unknown, "TCP"},
		"adapter unused":  {2, got, []portMeter{port("a:1", 0, 0)}, Fail, Unknown, "TCP, although a:1"},
		"unseen fabric":   {2, 0, nil, Unknown, Unknown, "no port's counters"},
		"InfiniBand":      {2, 0, []portMeter{port("a:1", got*1025/1000, 300), port("b:1", 500, 0)}, Pass, Pass, "through a:1 "},
		"two rails":       {2, 0, []portMeter{port("a:1", got/2, 0), port("b:1", got/2, 0)}, Pass, Pass, "a:1, b:1"},
		"8-byte words":    {2, 0, []portMeter{port("a:1", got*51/100, 0)}, Pass, Fail, "8-byte words"},
		"Omni-Path":       {2, 0, inUnits("port_rcv_data", 8, got*102/100), Pass, Pass, "8-byte words, as"},
		"half a flit":     {2, 0, inUnits("port_rcv_data", 8, got*204/100), Pass, Fail, "4-byte words, but"},
		"EFA":             {2, 0, inUnits("rx_bytes", 1, got*102/100), Pass, Pass, "rx_bytes counts bytes"},
		"odd unit":        {2, 0, []portMeter{port("a:1", 4*got, 0)}, Pass, Unknown, "no known unit"},
		"another job":     {2, 0, []portMeter{port("a:1", 2*got, got)}, Unknown, Unknown, "other traffic"},
		"no counters":     {2, 0, []portMeter{{Name: "a:1"}}, Unknown, Fail, "stuck"},
		"packets":         {1, 0, []portMeter{packets(got / 1000)}, Pass, Pass, "packets only"},
		"too few packets": {1, 0, []portMeter{packets(got / 50000)}, Pass, Unknown, "do not fit"},
	} {
		t.Run(name, func(t *testing.T) {
			j, meters := cluster(c.nodes, 2), []meter{{pair{0, 1}, got, c.tcp, c.ports}}
			transport, counters := setupOf(ompi4, "").judgeTransport(j, meters), judgeCounters(j, meters)
			expectFinding(t, transport, c.transport)
			expectFinding(t, counters, c.counters)
			if text := transport.Detail + " " + counters.Detail; !strings.Contains(text, c.words) {
				t.Errorf("no %q in %q", c.words, text)
			}
		})
	}
}

func TestJudgeOneSided(t *testing.T) {
	j, across, within := cluster(2, 4), pair{0, 1}, pair{0, 2}
	good := sleepTrial{within, true, true, 900 * time.Millisecond, time.Second, false} // slow, yet proven
	judge := func(other sleepTrial) Finding {
		return setupOf(ompi4, "").judgeOneSided(j, []sleepTrial{good, other}, false)
	}
	expectFinding(t, judge(sleepTrial{across, true, true, 0, time.Second, false}), Pass, "truly", "within and between")
	expectFinding(t, judge(sleepTrial{across, false, false, time.Second, time.Second, false}), Fail, "emulated: gets", "1 of 2 pairs (between nodes)")
	expectFinding(t, judge(sleepTrial{across, true, false, time.Second, time.Second, false}), Fail, "large gets")
	expectFinding(t, judge(sleepTrial{across, false, false, time.Millisecond, time.Second, false}), Unknown, "n1 to n0")
	expectFinding(t, setupOf(ompi4, "").judgeOneSided(j, []sleepTrial{good}, true), Pass, "progress thread")

	// Direct reads make up for emulation within a node, and no further.
	good = sleepTrial{within, false, false, time.Second, time.Second, true}
	expectFinding(t, judge(good), Pass, "direct reads")
	expectFinding(t, judge(sleepTrial{across, true, true, 0, time.Second, false}), Pass, "MPI (between nodes); direct reads")
	expectFinding(t, judge(sleepTrial{across, false, false, time.Second, time.Second, false}), Fail, "1 of 2 pairs (between nodes); direct reads")
}

func TestSlotsShowEveryWrongByte(t *testing.T) {
	s := newSlot(pageBytes, 4091, 65)
	memory := make([]byte, s.end)
	s.guard(memory)
	fill(s.data(memory), 3, 5)
	if s.fault(memory, 3, 5) != "" || s.fault(memory, 4, 5) == "" || s.fault(memory, 3, 13) == "" {
		t.Error("the pattern does not depend on exactly the rank and the offset")
	}
	for at, want := range map[int]string{-1: "beside", 0: "byte 0 ", 64: "byte 64 ", 65: "beside"} {
		memory[s.at+at] ^= 1
		if fault := s.fault(memory, 3, 5); !strings.Contains(fault, want) {
			t.Errorf("a flip at %d: %q", at, fault)
		}
		memory[s.at+at] ^= 1
	}
}

func TestReadLauncher(t *testing.T) {
	for env, want := range map[string]launcher{
		"": {"", -1, -1, false},
		"OMPI_COMM_WORLD_RANK=2 OMPI_COMM_WORLD_SIZE=4":                                 {mpirun4, 2, 4, false},
		"OMPI_COMM_WORLD_RANK=0 OMPI_MCA_orte_enable_recovery=1":                        {mpirun4, 0, -1, true},
		"OMPI_COMM_WORLD_RANK=0 OMPI_MCA_orte_enable_recovery=1 PRTE_LAUNCHED=1":        {mpirun5, 0, -1, false},
		"OMPI_COMM_WORLD_RANK=0 OMPI_MCA_mpi_ft_enable=1 PRTE_LAUNCHED=1":               {mpirun5, 0, -1, true},
		"SLURM_PROCID=5 SLURM_STEP_NUM_TASKS=8 OMPI_MCA_mpi_ft_enable=1":                {srun, 5, 8, false},
		"PMI_RANK=3 PMI_SIZE=6 MPI_LOCALRANKID=0 SLURM_PROCID=1 SLURM_STEP_NUM_TASKS=2": {hydra, 3, 6, false},
	} {
		if got := setupOf(ompi4, env).launcher; got != want {
			t.Errorf("%s: %+v, want %+v", env, got, want)
		}
	}
}

func TestJudgeLauncher(t *testing.T) {
	const byHydra = "PMI_RANK=0 MPI_LOCALRANKID=0"
	for _, c := range []struct {
		banner, env string
		status      Status
	}{
		{ompi4, "OMPI_COMM_WORLD_RANK=0", Pass}, {ompi5, underULFM, Pass}, {mpich, byHydra, Pass},
		{ompi5, "SLURM_STEP_NUM_TASKS=2", Pass}, {"Another MPI 1.0", underULFM, Pass},
		{ompi4, underULFM, Fail}, {ompi5, "OMPI_COMM_WORLD_RANK=0", Fail}, {ompi5, byHydra, Fail}, {mpich, underULFM, Fail},
	} {
		f := setupOf(c.banner, c.env).judgeLauncher("/opt/daemon")
		if expectFinding(t, f, c.status, "(/opt/daemon)"); f.Critical != (c.status == Fail) {
			t.Errorf("%s under %s: %+v", c.banner, c.env, f)
		}
	}
	expectFinding(t, setupOf(mpich, "").judgeLauncher(""), Unknown, "none")
}

func TestJudgeMPI(t *testing.T) {
	a, b := rma.Info{Host: "a", Version: "v4"}, rma.Info{Host: "b", Version: "v5"}
	u := setupOf(ompi4, "SLURM_STEP_NUM_TASKS=8")
	expectFinding(t, u.judgeMPI([]rma.Info{a, a}, 1, "/lib/libmpi.so"), Pass, "Open MPI 4.1.4 (/lib/libmpi.so), 2 ranks on 1 node")
	expectFinding(t, u.judgeMPI([]rma.Info{a}, 1, ""), Fail, "8 processes", "--mpi=pmix")
	expectFinding(t, u.judgeMPI([]rma.Info{a, b}, 2, ""), Fail, "b runs v5")
	expectFinding(t, judgeThreads("single", errors.New("too low")), Fail, "too low")
}

func TestULFMNeverPassesWithoutADeath(t *testing.T) {
	for why, d := range map[string]deathTest{
		"no survivor": {1, true, true, true},
		"not allowed": {4, false, true, true},
		"would end":   {4, true, false, true},
	} {
		ulfm, survival := d.untried(setupOf(ompi5, ""))
		expectFinding(t, ulfm, Unknown, why)
		if expectFinding(t, survival, Unknown, why); d.safe() {
			t.Errorf("%+v kills a rank", d)
		}
	}
}

func TestTextTellsCriticalFromCostly(t *testing.T) {
	r := Report{Findings: []Finding{fail(nameOneSided, "emulated", "Do this.")}}
	want := "fail     one_sided      emulated\n                        fix: Do this.\n\n" +
		"0 pass, 1 fail, 0 unknown. The store works here; what failed costs only speed or a feature.\n"
	if r.String() != want {
		t.Errorf("got\n%vwant\n%s", r, want)
	}
	r = r.with(setupOf(ompi4, "").judgeIntegrity([]tally{{Transfers: 5}, {5, 1, 0, "this one"}}))
	if text := r.String(); r.OK() || !strings.Contains(text, "FAIL     integrity      1 of 10") || !strings.Contains(text, "Do not rely") {
		t.Errorf("got\n%s", text)
	}
}
