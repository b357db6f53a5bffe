package main

import (
	"bytes"
	"encoding/json"
	"encoding/xml"
	"errors"
	"io"
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/bench"
)

const (
	benchQuick    = " --per-rank 1028KiB --repeats 1 --dir ."
	benchCoreOnly = " --skip resident,files,mpi-io,latency,incremental,repair,restart"
)

func benchJSON[T any](s drillSite, line string) (document T) {
	s.Helper()
	stdout, _ := s.run(0, line+" --json")
	if err := json.Unmarshal([]byte(stdout), &document); err != nil {
		s.Fatalf("standard output is not one JSON document: %v\n%s", err, stdout)
	}
	return document
}

// wantPlot checks that a file is well-formed SVG with the given phrases.
func wantPlot(s drillSite, name string, phrases ...string) {
	s.Helper()
	plot, err := os.ReadFile(filepath.Join(s.dir, name))
	for decoder := xml.NewDecoder(bytes.NewReader(plot)); err == nil; {
		_, err = decoder.Token()
	}
	if !errors.Is(err, io.EOF) || bytes.Contains(plot, []byte("NaN")) || bytes.Contains(plot, []byte("Inf")) {
		s.Errorf("%s: %v\n%s", name, err, plot)
	}
	wantPhrases(s.T, string(plot), append(phrases, "<svg")...)
}

func TestBenchKeepsItsFixedKeys(t *testing.T) {
	for flag, submitted := range map[string]float64{"": 0, " --all-remote": 1} {
		document := benchJSON[struct {
			Median map[string]float64 `json:"median_ms"`
			Remote map[string]float64 `json:"remote_share"`
		}](newDrillSite(t, 0), "bench --ranks 2 --replicas 1 --placement plain --no-verify --per-rank 1MiB --repeats 3"+benchCoreOnly+flag)
		for key, remote := range map[string]float64{"submit_first": submitted, "submit_again": submitted, "load_lost": 1, "load_all": 1, "load_4k": 1} {
			if document.Median[key] <= 0 || document.Remote[key] != remote {
				t.Errorf("%s%s: %v ms with a remote share of %v, want %v", key, flag, document.Median[key], document.Remote[key], remote)
			}
		}
	}
}

func TestBenchMeasuresEverything(t *testing.T) {
	s := newDrillSite(t, 0)
	const perRank = 1028 << 10
	report := benchJSON[bench.Report](s, "bench --ranks 3 --replicas 2 --range-size 8KiB --svg plot.svg"+benchQuick)
	for op, want := range map[bench.Op]uint64{
		bench.SubmitFirst: 6 * perRank, bench.SubmitAgain: 6 * perRank, bench.LoadLost: perRank, bench.LoadPercent: perRank,
		bench.LoadAll: 3 * perRank, bench.LoadOne: perRank, bench.LoadSmall: 3 * 4096,
	} {
		if report.Bytes[op] != want || report.MedianMS[op] <= 0 {
			t.Errorf("%s: %d bytes in %v ms, want %d bytes", op, report.Bytes[op], report.MedianMS[op], want)
		}
	}
	for name, c := range map[string][2]float64{ // got, want
		"remote share of load_all, with 2 of 3 ranks holding each block": {report.RemoteShare[bench.LoadAll], 1.0 / 3},
		"repaired bytes, of the copies on one rank":                      {float64(report.Bytes[bench.Repair]) / (2 * perRank), 1},
	} {
		if math.Abs(c[0]-c[1]) > 0.05 {
			t.Errorf("%s: %v, want about %v", name, c[0], c[1])
		}
	}
	for _, method := range []bench.Method{bench.BareMPI, bench.BareMessages, bench.FileCached, bench.MPIIO} {
		baseline := report.Baselines[method]
		if want := report.MedianMS[bench.LoadAll] / baseline.MedianMS[bench.LoadAll]; !(math.Abs(baseline.Ratio[bench.LoadAll]-want) < 1e-5) {
			t.Errorf("%s: %+v, want a ratio of %v for load_all", method, baseline, want)
		}
	}
	for _, op := range []bench.Op{bench.SubmitAgain, bench.LoadAll, bench.LoadSmall} {
		if with := report.Resident; with == nil || !(math.Abs(with.Ratio[op]-with.MedianMS[op]/report.MedianMS[op]) < 1e-5) || with.Ratio[op] <= 0 {
			t.Errorf("%s with resident copies: %+v, notes %q", op, with, report.Notes)
		}
	}
	if restore := report.MedianMS[bench.Restore]; restore <= 0 || report.MedianMS[bench.Restart] <= restore {
		t.Errorf("a restart took %v ms, of which the store %v; notes %q", report.MedianMS[bench.Restart], restore, report.Notes)
	}
	if _, uncached := report.Baselines[bench.FileUncached]; uncached == (len(report.Notes) > 0) {
		t.Errorf("uncached files measured: %t, with notes %q", uncached, report.Notes)
	}
	if i := report.Incremental; i.Ranges != 386 || i.ChangedRanges != 4 || min(i.Named.Bytes, i.Detected.Bytes) <= 0 || max(i.Named.Bytes, i.Detected.Bytes) > 0.02 {
		t.Errorf("incremental: %+v", i)
	}
	if l := report.SmallLoad; l.P50US <= 0 || l.P99US < l.P50US || l.Allocations >= 0.5 {
		t.Errorf("small loads: %+v", l)
	}
	if m := report.Memory; m.PeakBytes < 2*perRank || m.PeakBytes > m.LimitBytes || m.LimitBytes != 2*perRank*105/100+16<<20 {
		t.Errorf("memory: %+v", m)
	}
	wantPlot(s, "plot.svg", "submit_detected", "repair", "MPI-IO: ", "bare MPI: ")
	s.wantFiles("F", "plot.svg")

	var table strings.Builder
	if err := report.WriteText(&table); err != nil {
		t.Fatal(err)
	}
	wantPhrases(t, table.String(), "3 ranks, 1 node, 2 replicas", "bare MPI", "\nload_1pct ", "\nrepair ", "\nrestart ", "bare messages", "p99", "With resident copies", "Changing 4 of 386 ranges", "within the bound")
}

func TestBenchSweepsParityBesideCopies(t *testing.T) {
	const perRank = 1028 << 10
	s := newDrillSite(t, 0)
	sweep := benchJSON[bench.SweepReport](s, "bench --ranks 4 --sweep parity=2+1 --range-size 8KiB --svg plot.svg --skip resident,files,mpi-io,latency"+benchQuick)
	report := sweep.Runs[0]
	copies := report.Baselines[bench.Copies]
	for _, op := range []bench.Op{bench.SubmitAgain, bench.LoadRemote, bench.LoadDead, bench.LoadHeld, bench.Repair} {
		if want := report.MedianMS[op] / copies.MedianMS[op]; !(want > 0 && math.Abs(copies.Ratio[op]-want) < 1e-5) {
			t.Errorf("%s: a ratio of %v, want %v", op, copies.Ratio[op], want)
		}
	}
	if report.RemoteBytes[bench.LoadRemote] != 4*perRank || copies.RemoteBytes[bench.LoadRemote] != 4*perRank || report.Bytes[bench.SubmitAgain] != 6*perRank {
		t.Errorf("bytes %v, remote %v, and with copies %v", report.Bytes, report.RemoteBytes, copies.RemoteBytes)
	}
	rebuilt := report.RebuiltBytes
	if report.Bytes[bench.LoadDead] != perRank || rebuilt[bench.LoadDead] == 0 || rebuilt[bench.LoadHeld] != report.Bytes[bench.LoadHeld] || rebuilt[bench.LoadAll] != 0 {
		t.Errorf("rebuilt %v of %v", rebuilt, report.Bytes)
	}
	if m := report.Memory; m.PeakBytes > m.LimitBytes || m.LimitBytes != perRank*3/2*105/100+16<<20 {
		t.Errorf("memory: %+v", m)
	}
	wantPlot(s, "plot.svg", "copies at 2+1")
	var table strings.Builder
	if err := report.WriteText(&table); err != nil {
		t.Fatal(err)
	}
	wantPhrases(t, table.String(), "1 node, parity 2+1", "divided by the time with 2 copies: a submit", "a dead rank's share")
}

func TestBenchSaysWhyResidentCopiesWereNotMeasured(t *testing.T) {
	s := newDrillSite(t, 0)
	t.Setenv("RMASTORE_RESIDENT_DIR", filepath.Join(s.dir, "absent"))
	report := benchJSON[bench.Report](s, "bench --ranks 2 --skip bare-mpi,files,mpi-io,latency,incremental,repair"+benchQuick)
	if wantPhrases(t, strings.Join(report.Notes, " "), "Resident copies were not measured", "A restart was not measured", "absent"); report.Resident != nil {
		t.Errorf("resident: %+v", report.Resident)
	}
}

func TestBenchSweepsWithEveryLoadRemote(t *testing.T) {
	s := newDrillSite(t, 0)
	sweep := benchJSON[bench.SweepReport](s, "bench --ranks 2 --replicas 1 --all-remote --transport tcp --sweep range-size=4KiB,100KiB --svg plot.svg"+benchQuick+benchCoreOnly)
	if len(sweep.Runs) != 2 || sweep.Runs[0].RangeBytes != 4<<10 || sweep.Runs[1].RangeBytes != 100<<10 {
		t.Fatalf("sweep: %+v", sweep)
	}
	for _, run := range sweep.Runs {
		for op, bytes := range map[bench.Op]int64{bench.LoadLost: run.PerRankBytes, bench.LoadOne: run.PerRankBytes, bench.LoadAll: 2 * run.PerRankBytes} {
			if run.RemoteShare[op] != 1 || run.RemoteBytes[op] != uint64(bytes) {
				t.Errorf("%s: %d bytes remote, a share of %v", op, run.RemoteBytes[op], run.RemoteShare[op])
			}
		}
	}
	wantPlot(s, "plot.svg", "by range-size", "rmastore at 100KiB")
}

func TestBenchSweepsRanksInsideAJob(t *testing.T) {
	s := newDrillSite(t, 0)
	stdout, _ := s.run(0, "run -n 3 -- rmastore bench --replicas 2 --sweep ranks=2,3 --skip bare-mpi,mpi-io,latency,incremental"+benchQuick)
	if wantPhrases(t, stdout, "\nranks ", "\n2 ", "\n3 "); strings.Count(stdout, "median of 1") != 1 {
		t.Errorf("want one table:\n%s", stdout)
	}
	s.wantFiles("F")
	for line, status := range map[string]int{"--ranks 3": 2, "--dir absent --per-rank 4KiB --repeats 1 --skip bare-mpi,latency": 1} {
		if _, stderr := s.run(status, "run -n 2 -- rmastore bench "+line); strings.Count(stderr, "too few")+strings.Count(stderr, "--dir absent") != 1 {
			t.Errorf("%s: want the cause once in:\n%s", line, stderr)
		}
	}
}

func TestBenchLeavesNothingAfterCtrlC(t *testing.T) {
	s := newDrillSite(t, 0)
	cmd := s.command("bench --ranks 2 --per-rank 4KiB --repeats 1000000 --dir . --svg plot.svg")
	if err := cmd.Start(); err != nil {
		t.Fatal(err)
	}
	for deadline := time.Now().Add(time.Minute); !strings.Contains(strings.Join(s.files(), " "), "rmastore-bench-"); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("no scratch directory appeared")
		}
	}
	if err := cmd.Process.Signal(os.Interrupt); err != nil {
		t.Fatal(err)
	}
	if _ = cmd.Wait(); cmd.ProcessState.ExitCode() != 1 {
		t.Errorf("ended with %v", cmd.ProcessState)
	}
	s.wantFiles("F")
}

func TestBenchExplainsMistakesInOneLine(t *testing.T) {
	s := newDrillSite(t, 0)
	for line, want := range map[string]struct {
		status int
		text   string
	}{
		"--ranks 1":                          {2, "at least 2"},
		"--ranks 2 --replicas 3":             {2, "--replicas 3 is not possible on 2 ranks"},
		"--parity 4+2":                       {2, "needs 6 ranks, and there are 4"},
		"--parity 2+1 --replicas 2":          {2, "give one of them"},
		"--sweep parity=2+1,2":               {2, "--sweep parity=2: "},
		"--replicas 0":                       {2, "at least 1"},
		"--per-rank 1000":                    {2, "from 4KiB"},
		"--sweep range-size=1,5MiB":          {2, "write a fraction as 1.5MiB"},
		"--svg - --json":                     {2, "needs standard output"},
		"--block-size 100":                   {2, "power of two"},
		"--placement random":                 {2, "permuted or plain"},
		"--repeats 0":                        {2, "--repeats"},
		"--all-remote":                       {2, "more ranks than replicas"},
		"--skip nothing":                     {2, "want some of"},
		"--sweep colour=red":                 {2, "range-size"},
		"--sweep ranks=2,x":                  {2, "--sweep ranks=x"},
		"--sweep placement=plain,odd":        {2, "--sweep placement=odd"},
		"--sweep per-rank=4KiB,5":            {2, "--sweep per-rank=5"},
		"--sweep ranks=2 --sweep replicas=1": {2, "one setting"},
		"--dir absent":                       {1, "--dir absent: no such file"},
		"--svg absent/plot.svg":              {1, "--svg"},
	} {
		if stdout, stderr := s.run(want.status, "bench "+line); stdout != "" || !strings.Contains(stderr, want.text) || strings.Count(stderr, "\n") != 1 {
			t.Errorf("bench %s: want one line with %q:\n%s%s", line, want.text, stdout, stderr)
		}
	}
}
