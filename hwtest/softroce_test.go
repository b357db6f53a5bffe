package hwtest

import (
	"bytes"
	"encoding/json"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/tracereport"
)

func TestSoftRoCEDoctor(t *testing.T) {
	mpitest.NeedSoftRoCE(t)
	carried := watchDevice(t)
	r := doctor(t, 0, nil, "--ranks", "2")
	expectSound(t, r)
	expect(t, r, nameTransport, Pass, "RDMA", "rxe0:1")
	expect(t, r, nameOneSided, Pass, "truly one-sided")
	expect(t, r, namePorts, Pass, "rxe0:1 ACTIVE")
	expect(t, r, nameCounters, Pass, "packets only")
	for _, name := range []string{nameULFM, nameSurvival, nameLockedMemory, nameEBPF, nameSettings} {
		expect(t, r, name, Pass)
	}
	expect(t, r, nameULFMCost, Fail, "pml ucx on RoCE")
	// What doctor advises for an adapter is what has just been run.
	for words := range slices.Chunk(strings.Fields(getsOverUCX), 3) {
		if got := os.Getenv("OMPI_MCA_" + words[1]); got != words[2] {
			t.Errorf("the advice is %v, and this machine has %q", words, got)
		}
	}
	carried(2 * burstBytes)
}

// drillReport is what these tests read of drill's JSON.
type drillReport struct {
	Verified, Detected bool
	ReadBack           drillReads `json:"read_back"`
	Recoveries         []struct {
		Promoted []int
		Workers  int
		Loads    []drillReads
		Repair   *struct{ Bytes uint64 }
	}
}

type drillReads struct {
	Rank int
	From []struct {
		Rank  int
		Bytes uint64
	}
}

// The first death promotes the spare, and the second shrinks the job, so that
// the repair needs a wider window. With two copies, the file outlives the
// second only if the first was repaired.
func TestSoftRoCEDrillReadsWithRDMA(t *testing.T) {
	mpitest.NeedSoftRoCE(t)
	dir := t.TempDir()
	in, out, reportFile := filepath.Join(dir, "in"), filepath.Join(dir, "out"), filepath.Join(dir, "report")
	data := make([]byte, 2<<20+77)
	fill(data, 1, 0)
	must(t, os.WriteFile(in, data, 0o600))

	carried := watchDevice(t)
	got := rmastore(t, nil, "trace", "--json", "--", "sh", "-c", `exec "$@" >"$0"`, reportFile, mpitest.Build(t, "./cmd/rmastore"),
		"drill", in, "--ranks", "3", "--spares", "1", "--replicas", "2", "--kill", "1,0", "--one-by-one", "--out", out, "--json")
	if got.status != 0 {
		t.Fatalf("%+v", got)
	}
	var (
		report drillReport
		trace  tracereport.Summary
	)
	text, err := os.ReadFile(reportFile)
	must(t, err)
	must(t, json.Unmarshal(text, &report))
	must(t, json.Unmarshal([]byte(got.stdout), &trace))

	if recovered, _ := os.ReadFile(out); !report.Verified || !report.Detected || !bytes.Equal(recovered, data) {
		t.Fatalf("the file did not come back: %s", text)
	}
	if r := report.Recoveries; len(r) != 2 || !slices.Equal(r[0].Promoted, []int{3}) || r[1].Workers != 2 {
		t.Fatalf("want a promotion and then a shrink: %s", text)
	}
	loaded, repaired := remoteBytes(report.ReadBack), uint64(0)
	for _, r := range report.Recoveries {
		if r.Repair == nil || r.Repair.Bytes == 0 {
			t.Fatalf("nothing was repaired: %s", text)
		}
		loaded, repaired = loaded+remoteBytes(r.Loads...), repaired+r.Repair.Bytes
	}
	if loaded == 0 {
		t.Fatalf("nothing was loaded remotely: %s", text)
	}
	carried(loaded + repaired)

	var requested uint64
	for _, row := range trace.RoCE {
		if row.Direction == "received" && row.Opcode == "RC_READ_REQUEST" {
			requested += row.ReadBytes
		}
	}
	moved, gets := loaded+repaired, trace.MPI.GetBytes
	t.Logf("loaded remotely %d, repaired %d; MPI gets %d; READ requests %d", loaded, repaired, gets, requested)
	// Gets also fetch checksums, and whole granules at a load's edges.
	if gets < moved || gets > moved+moved/20 {
		t.Errorf("the store read %d bytes remotely, with gets of %d", moved, gets)
	}
	// A request that times out on a slow machine is sent again.
	if requested < gets || requested > gets+gets/4 {
		t.Errorf("gets of %d bytes, and READ requests for %d; notes %v", gets, requested, trace.Notes)
	}
	for _, name := range []string{"submit", "recover", "load", "repair"} {
		if !slices.ContainsFunc(trace.Phases, func(p tracereport.Phase) bool { return strings.EqualFold(p.Name, name) }) {
			t.Errorf("no phase %s in %v", name, trace.Phases)
		}
	}
}

func remoteBytes(reads ...drillReads) (bytes uint64) {
	for _, r := range reads {
		for _, source := range r.From {
			if source.Rank != r.Rank {
				bytes += source.Bytes
			}
		}
	}
	return bytes
}
