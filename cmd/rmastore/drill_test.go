package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/drill"
	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/layout"
)

// drillSite is a directory that holds a random file F, and in which commands run.
type drillSite struct {
	*testing.T
	dir     string
	content []byte
}

func newDrillSite(t *testing.T, size int) drillSite {
	mpitest.Launcher(t)
	s := drillSite{T: t, dir: t.TempDir(), content: make([]byte, size)}
	_, _ = rand.NewChaCha8([32]byte{byte(size)}).Read(s.content) // it never fails
	s.write("F", s.content)
	return s
}

func (s drillSite) write(name string, content []byte) {
	if err := os.WriteFile(filepath.Join(s.dir, name), content, 0o644); err != nil {
		s.Fatal(err)
	}
}

// command is rmastore with the given words, of which "rmastore" is the binary again.
func (s drillSite) command(line string) *exec.Cmd {
	binary, args := mpitest.Build(s.T, "./cmd/rmastore"), strings.Fields(line)
	if i := slices.Index(args, "rmastore"); i >= 0 {
		args[i] = binary
	}
	cmd := launchCommand(s.T, binary, args...)
	cmd.Dir = s.dir
	return cmd
}

func (s drillSite) run(wantStatus int, line string) (stdout, stderr string) {
	s.Helper()
	status, stdout, stderr := launchOutcome(s.T, s.command(line))
	if status != wantStatus {
		s.Fatalf("%s: status %d, want %d\n%s%s", line, status, wantStatus, stdout, stderr)
	}
	return stdout, stderr
}

func (s drillSite) report(wantStatus int, flags string) (report drill.Report) {
	s.Helper()
	stdout, _ := s.run(wantStatus, "drill F --out G --json "+flags)
	if err := json.Unmarshal([]byte(stdout), &report); err != nil {
		s.Fatalf("standard output is not one JSON document: %v\n%s", err, stdout)
	}
	return report
}

// recovers runs a drill that must give F back as G.
func (s drillSite) recovers(flags string) drill.Report {
	s.Helper()
	report := s.report(0, flags)
	if !report.Verified || report.Bytes != uint64(len(s.content)) || report.Out != "G" || len(report.Lost) > 0 {
		s.Errorf("report: %+v", report)
	}
	s.wantCopy("G")
	return report
}

func (s drillSite) wantCopy(name string) {
	s.Helper()
	if got, err := os.ReadFile(filepath.Join(s.dir, name)); err != nil || !bytes.Equal(got, s.content) {
		s.Errorf("%s differs from F: %d bytes for %d, %v", name, len(got), len(s.content), err)
	}
}

func (s drillSite) files() (names []string) {
	entries, err := os.ReadDir(s.dir)
	if err != nil {
		s.Fatal(err)
	}
	for _, entry := range entries {
		names = append(names, entry.Name())
	}
	return names
}

func (s drillSite) wantFiles(want ...string) {
	s.Helper()
	if got := s.files(); !slices.Equal(got, want) {
		s.Errorf("the directory holds %q, want %q", got, want)
	}
}

func wantPhrases(t *testing.T, text string, phrases ...string) {
	t.Helper()
	for _, phrase := range phrases {
		if !strings.Contains(text, phrase) {
			t.Errorf("no %q in:\n%s", phrase, text)
		}
	}
}

func TestDrillReturnsTheFile(t *testing.T) {
	for _, c := range []struct {
		size  int
		flags string
	}{
		{0, "--transport shm"},
		{1, "--transport shm"},
		{200, "--transport tcp"}, // fewer blocks than ranks
		{3<<20 + 17, "--transport shm --block-size 1000"},
		{3<<20 + 17, "--transport tcp"},
	} {
		t.Run(fmt.Sprint(c.size, c.flags), func(t *testing.T) {
			mpitest.NeedSurvival(t)
			s := newDrillSite(t, c.size)
			report := s.recovers("--ranks 8 --replicas 4 --kill 0,5 " + c.flags)
			s.wantFiles("F", "G")
			if len(report.Recoveries) != 1 || report.Detected != mpitest.Launcher(t).ULFM {
				t.Fatalf("report: %+v", report)
			}
			if checkRecovery(t, report); report.StoredBytes < 4*report.Bytes || report.Replicas != 4 {
				t.Errorf("%d copies in %d bytes", report.Replicas, report.StoredBytes)
			}
		})
	}
}

// checkRecovery checks the account of the death of ranks 0 and 5 of 8.
func checkRecovery(t *testing.T, report drill.Report) {
	recovery, dead := report.Recoveries[0], []int{0, 5}
	var wantBlocks, loaded uint64
	for _, rank := range dead {
		if wantBlocks += report.Blocks / 8; uint64(rank) < report.Blocks%8 {
			wantBlocks++
		}
	}
	for _, reads := range recovery.Loads {
		var read uint64
		for _, source := range reads.From {
			if read += source.Bytes; slices.Contains(dead, source.Rank) || slices.Contains(dead, reads.Rank) {
				t.Errorf("rank %d read from rank %d", reads.Rank, source.Rank)
			}
		}
		// A rebuilt byte takes K reads, of whole granules.
		least := reads.Bytes - reads.RebuiltBytes + reads.RebuiltBytes*uint64(report.Parity.K)
		if loaded += reads.Bytes; read < least || read > least && reads.RebuiltBytes == 0 {
			t.Errorf("the sources do not add up: %+v", reads)
		}
	}
	if !slices.Equal(recovery.Killed, dead) || recovery.Workers != 6 || loaded != wantBlocks*report.BlockSize || loaded != recovery.LoadedBytes {
		t.Errorf("want %d blocks loaded by 6 survivors: %+v", wantBlocks, recovery)
	}
	if parts := recovery.DetectionMS + recovery.AgreementMS + recovery.LoadMS; recovery.DetectionMS <= 0 || recovery.AgreementMS <= 0 || math.Abs(parts-recovery.TotalMS) > 1e-6 {
		t.Errorf("the times do not add up: %+v", recovery)
	}
}

func TestDrillWithoutDeaths(t *testing.T) {
	s := newDrillSite(t, 35<<20+1) // each rank's part takes two pieces
	if report := s.recovers("--ranks 2 --replicas 1"); len(report.Recoveries) > 0 || len(report.ReadBack.From) != 2 {
		t.Errorf("report: %+v", report)
	}
	newDrillSite(t, 100).recovers("--ranks 1 --block-size 32MiB")
}

func TestDrillSpeaksToPeople(t *testing.T) {
	mpitest.NeedSurvival(t)
	stdout, stderr := newDrillSite(t, 1<<20).run(0, "drill F --ranks 4 --replicas 2 --kill 1")
	how := "the survivors were told who died"
	if mpitest.Launcher(t).ULFM {
		how = "The survivors detected the deaths"
	}
	wantPhrases(t, stdout, "Stored F: 1.0 MiB", "2 copies on 4 ranks", "fewer failure domains than copies", "Killed rank 1 with SIGKILL", how,
		"detection", "agreement", "rank 3  85 KiB  from", "verified: all 1,048,576 bytes")
	if stderr != "" {
		t.Errorf("standard error is no terminal, yet has: %q", stderr)
	}
}

func TestDrillOneByOneDownToOneRank(t *testing.T) {
	mpitest.NeedSurvival(t)
	report := newDrillSite(t, 1<<20+3).recovers("--ranks 16 --replicas 2 --one-by-one --kill 8,0,1-4,15,6,7,9-14")
	if len(report.Recoveries) != 15 || report.ReadBack.Rank != 5 {
		t.Fatalf("report: %+v", report)
	}
	for i, recovery := range report.Recoveries {
		if !slices.Equal(recovery.Killed, report.Killed[i:i+1]) || recovery.Workers != 15-i || (recovery.Repair.Bytes == 0) != (i == 14) {
			t.Errorf("death %d: %+v, repair %+v", i, recovery, recovery.Repair)
		}
	}
}

func TestDrillSpares(t *testing.T) {
	for flags, want := range map[string]string{ // killed, promoted, workers
		"--spares 2 --kill 1":                   "[1][4]4",
		"--spares 2 --kill 0,4 --transport tcp": "[0,4][5]4",
		"--spares 2 --kill 0,4,2 --one-by-one":  "[4][]4[0][5]4[2][]3",
	} {
		t.Run(flags, func(t *testing.T) {
			mpitest.NeedSurvival(t)
			var got string
			for _, r := range newDrillSite(t, 1<<20).recovers("--ranks 4 --replicas 2 " + flags).Recoveries {
				got += fmt.Sprintf("[%v][%v]%d", r.Killed, r.Promoted, r.Workers)
			}
			if got != want {
				t.Errorf("recoveries %s, want %s", got, want)
			}
		})
	}
}

func TestDrillSurvivesAWholeDomain(t *testing.T) {
	// Without the labels, ranks 0 and 2 hold the same blocks.
	for _, flags := range []string{"--ranks-per-domain 2 --kill 0,1", "--domains a,b --kill 0,2"} {
		t.Run(flags, func(t *testing.T) {
			mpitest.NeedSurvival(t)
			if report := newDrillSite(t, 1<<20).recovers("--ranks 4 --replicas 2 " + flags); report.Domains != 2 {
				t.Errorf("the copies span %d domains", report.Domains)
			}
		})
	}
}

func TestDrillTakesSpacesInListsAndWritesToAPipe(t *testing.T) {
	s := newDrillSite(t, 1<<20)
	// Taken as three domains, these labels put both copies of some blocks on ranks 0 to 2.
	cmd := s.command("drill F -np 4 --replicas 2 --out -")
	cmd.Args = append(cmd.Args, "--domains", "a, a, a, b", "--kill", "0 1 - 2")
	status, stdout, stderr := launchOutcome(t, cmd)
	if wantPhrases(t, stderr, "Killed ranks 0-2", "verified"); status != 0 || stdout != string(s.content) {
		t.Errorf("status %d, and %d bytes of output that should be F:\n%s", status, len(stdout), stderr)
	}
	s.wantFiles("F")
}

func TestDrillFallsBackToASpill(t *testing.T) {
	mpitest.NeedSurvival(t)
	s := newDrillSite(t, 2<<20+5)
	for version := uint64(1); version <= 2; version++ {
		report := s.recovers("--ranks 4 --replicas 2 --kill 0,2 --spill D")
		if report.Spill.Version != version || report.ReadBack.DiskBytes == 0 || report.ReadBack.DiskBytes >= report.Bytes {
			t.Errorf("spill %+v, read back %+v", report.Spill, report.ReadBack)
		}
		s.run(0, "export D --out exported")
		s.wantCopy("exported")
		s.content = s.content[1<<20:]
		s.write("F", s.content)
	}
}

func TestDrillSpillsAnEmptyFile(t *testing.T) {
	s := newDrillSite(t, 0)
	s.recovers("--ranks 2 --spill D")
	s.run(0, "export D --out exported")
	s.wantCopy("exported")
}

func TestDrillListsExactlyWhatIsLost(t *testing.T) {
	mpitest.NeedSurvival(t)
	const flags = "--ranks 4 --replicas 2 --kill 0,2"
	s := newDrillSite(t, 1<<20+5)
	report := s.report(1, flags)
	s.wantFiles("F")

	placed, err := layout.New(layout.Config{Blocks: report.Blocks, BlockSize: 64, Ranks: 4, Replicas: 2,
		Topology: layout.Topology{Domain: make([]int, 4), Node: make([]int, 4)}})
	if err != nil {
		t.Fatal(err)
	}
	listed := make([]bool, len(s.content))
	for _, lost := range report.Lost {
		for offset := range lost.Bytes {
			listed[lost.Offset+offset] = true
		}
	}
	for offset, got := range listed {
		first, _ := placed.Locate(uint64(offset)/64/placed.RangeBlocks(), 0)
		if want := first%2 == 0; got != want || report.Verified || report.Out != "" {
			t.Fatalf("byte %d is held first by rank %d: %+v", offset, first, report)
		}
	}

	s.write("G", []byte("precious"))
	stdout, stderr := s.run(1, "drill F --out G "+flags)
	last := report.Lost[len(report.Lost)-1]
	wantPhrases(t, stdout, "NOT verified", fmt.Sprintf("bytes %d-%d", last.Offset, last.Offset+last.Bytes-1))
	wantPhrases(t, stderr, "data was lost", "G was not written")
	s.content = []byte("precious")
	s.wantCopy("G")
	s.wantFiles("F", "G")
}

func TestDrillJoinsAJob(t *testing.T) {
	s, kill := newDrillSite(t, 1<<20), ""
	if mpitest.Launcher(t).Survives() {
		kill = " --kill 0"
	}
	stdout, _ := s.run(0, "run -n 4 -- rmastore drill F --spares 1 --replicas 2 --out G"+kill)
	if wantPhrases(t, stdout, "on 3 ranks with 1 spare"); strings.Count(stdout, "Stored") != 1 {
		t.Errorf("want one report:\n%s", stdout)
	}
	s.wantCopy("G")
	s.wantFiles("F", "G")

	for line, want := range map[string]struct {
		status int
		text   string
	}{
		"drill F --ranks 8": {2, "the launcher started 2 ranks"},
		"drill F --out F":   {2, "is the file to be stored"},
		"drill F --out -":   {2, "needs a regular file"},
		"drill absent":      {1, "cannot read absent"},
	} {
		if _, stderr := s.run(want.status, "run -n 2 -- rmastore "+line); strings.Count(stderr, want.text) != 1 {
			t.Errorf("%s: want %q once in:\n%s", line, want.text, stderr)
		}
	}
}

func TestDrillRefusesKillsThatEndTheJob(t *testing.T) {
	s := newDrillSite(t, 100)
	cmd, want := s.command("drill F --ranks 2 --kill 0 --on-death continue --out G"), "ends the whole job"
	if launcher := mpitest.Launcher(t); launcher.Kind == launch.OpenMPI {
		want, cmd.Env = "would end with its first death", append(os.Environ(), "OMPI_MCA_orte_enable_recovery=0", "OMPI_MCA_mpi_ft_enable=0")
	}
	if status, _, stderr := launchOutcome(t, cmd); status != 1 || strings.Count(stderr, want) != 1 {
		t.Errorf("status %d, want 1 and %q once in:\n%s", status, want, stderr)
	}
	s.wantFiles("F")
}

func TestDrillExplainsMistakesInOneLine(t *testing.T) {
	s := newDrillSite(t, 100)
	if err := os.Symlink("F", filepath.Join(s.dir, "link")); err != nil {
		t.Fatal(err)
	}
	for _, c := range []struct {
		line, env string
		status    int
		text      string
	}{
		{"F --out G", "PATH= RMASTORE_MPIRUN=mpirun", 1, "mpirun"},
		{"", "", 2, "name one file"},
		{"absent", "", 1, "cannot read absent: no such file"},
		{".", "", 1, "not a regular file"},
		{"/dev/null", "", 1, "not a regular file"},
		{"/proc/version --ranks 2 --spares 1", "", 1, "does not have the 0 bytes"},
		{"F --kill 8", "", 2, "the ranks are 0 to 7"},
		{"F --kill 1,0-2", "", 2, "rank 1 twice"},
		{"F --kill 0-7", "", 2, "one must survive"},
		{"F --kill 1,x", "", 2, "want ranks such as"},
		{"F --kill -1", "", 2, "want ranks such as"},
		{"F --ranks 3 --replicas 4", "", 2, "--replicas 4 needs as many ranks, and there are 3"},
		{"F --ranks 5 --parity 4+2", "", 2, "--parity 4+2 needs 6 ranks, and there are 5"},
		{"F --parity 4+2 --replicas 3", "", 2, "give one of them"},
		{"F --parity 4", "", 2, "want K+M"},
		{"F --parity 4+0", "", 2, "at least 1+1"},
		{"F --replicas 0", "", 2, "--replicas must be at least 1"},
		{"F --ranks 0", "", 2, "--ranks must be at least 1"},
		{"F --spares -1", "", 2, "--spares"},
		{"F --block-size 0", "", 2, "--block-size"},
		{"F --domains a,,b", "", 2, "empty item"},
		{"F --domains a --ranks-per-domain 2", "", 2, "ranks-per-domain"},
		{"F --kill-node a --on-death continue", "", 2, "goes on in place"},
		{"F --kill-node a --one-by-one", "", 2, "die at once"},
		{"F --kill 1 --spares 1 --on-death restart", "", 2, "--spares wait inside a job"},
		{"F --ranks 2 --kill-node absent", "", 2, "absent has none of the ranks"},
		{"F --out - --json", "", 2, "needs standard output"},
		{"F --out link", "", 2, "is the file to be stored"},
		{"F --out absent/G", "", 1, "absent/G: no such file"},
		{"F --out .", "", 1, "not a regular file"},
		{"F --spill F", "", 1, "not a directory"},
		{"F --ranks 2 --spill F/D --out G", "", 1, "F/D"},
	} {
		cmd := s.command("drill " + c.line)
		cmd.Env = append(os.Environ(), strings.Fields(c.env)...)
		status, stdout, stderr := launchOutcome(t, cmd)
		if status != c.status || stdout != "" || !strings.Contains(stderr, c.text) || strings.Count(stderr, "\n") != 1 {
			t.Errorf("drill %s: status %d, want %d and one line with %q:\n%s%s", c.line, status, c.status, c.text, stdout, stderr)
		}
	}
	s.wantCopy("F")
	s.wantFiles("F", "link")
}

func TestDrillThatFailsReleasesASpareThatWasToDie(t *testing.T) {
	mpitest.NeedSurvival(t)
	_, stderr := newDrillSite(t, 100).run(1, "drill F --ranks 2 --spares 1 --kill 2 --spill F/D")
	if !strings.Contains(stderr, "F/D") || strings.Count(stderr, "\n") != 1 {
		t.Errorf("want one line about the spill:\n%s", stderr)
	}
}
