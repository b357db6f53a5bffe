package machinetest

import (
	"bufio"
	"context"
	"encoding/json"
	"io"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/tracereport"
)

// roceMTU is the payload of a full RoCE packet on Ethernet with an MTU of 1500.
const roceMTU = 1024

// traceRestart runs a rank, and in a restarted job does so under a tracer. That
// one's summary stays on its machine, and the rank's output goes where it would have.
const traceRestart = `[ "$RMASTORE_ATTEMPT" != 0 ] || exec "$@"
	exec "$0" trace --json -- sh -c 'exec "$@" >&3' - "$@" 3>&1 >/var/tmp/trace.json`

func TestAMachineIsPoweredOff(t *testing.T) {
	if os.Getenv("RMASTORE_TEST_MACHINES") != "3" {
		t.Skip("needs three machines joined by RDMA; make test-rdma runs this test")
	}
	ctx, cancel := context.WithTimeout(t.Context(), mpitest.Scale(100*time.Second))
	defer cancel()
	self, err := os.Executable()
	must(t, err)
	rmastore := mpitest.Build(t, "./cmd/rmastore")
	// An emulated machine that is busy can take seconds to answer.
	run := exec.CommandContext(ctx, rmastore, "run", "--hosts", "node0:1,node1:1,node2:1", "-n", "3",
		"--restarts", "1", "--min-ranks", "2", "--host-timeout", "20s", "--", "sh", "-c", traceRestart, rmastore, self, asRank)
	var said strings.Builder
	run.Stderr, run.WaitDelay = io.MultiWriter(&said, t.Output()), 5*time.Second
	output, err := run.StdoutPipe()
	must(t, err)
	must(t, run.Start())

	var reports []report
	for began, lines := time.Now(), bufio.NewScanner(output); lines.Scan(); {
		t.Logf("%.0f s: %s", time.Since(began).Seconds(), lines.Text())
		var r report
		if json.Unmarshal(lines.Bytes(), &r) != nil {
			continue // UCX logs to standard output
		}
		if r.Rank == lostRank && r.Host != "node2" {
			t.Errorf("rank %d is on %s", r.Rank, r.Host)
		}
		if reports = append(reports, r); len(reports) == 3 {
			// No process is ended and no connection closed, so this ssh never returns.
			off := exec.CommandContext(ctx, "ssh", "node2", "busybox poweroff -n -f")
			must(t, off.Start())
			defer func() { cancel(); _ = off.Wait() }()
		}
	}
	if err := run.Wait(); err != nil || len(reports) != 5 {
		t.Fatalf("%v, with reports %+v", err, reports)
	}
	if !strings.Contains(said.String(), "node2") {
		t.Error("run did not name the lost machine")
	}

	a, b := reports[3], reports[4]
	if hosts := a.Host + b.Host; hosts != "node0node1" && hosts != "node1node0" {
		t.Fatalf("the second job ran on %s and %s", a.Host, b.Host)
	}
	// Each survivor lacks a part of the lost rank's blocks, and no part is lacked by both.
	if min(a.RemoteBytes, b.RemoteBytes) == 0 || a.RemoteBytes+b.RemoteBytes > rankBytes {
		t.Errorf("%d and %d of the %d bytes came from another machine", a.RemoteBytes, b.RemoteBytes, rankBytes)
	}
	traces := map[string]tracereport.Summary{}
	for _, r := range reports[3:] {
		text, err := exec.CommandContext(ctx, "ssh", r.Host, "cat /var/tmp/trace.json && ! ls /dev/shm | grep -q rmastore").Output()
		if err != nil {
			t.Fatalf("%s has no trace, or still has copies: %v", r.Host, err)
		}
		var summary tracereport.Summary
		must(t, json.Unmarshal(text, &summary))
		traces[r.Host] = summary
	}
	expectReads(t, a, traces[a.Host], traces[b.Host])
	expectReads(t, b, traces[b.Host], traces[a.Host])
}

// expectReads follows a rank's remote bytes down through MPI, the link and both adapters.
func expectReads(t *testing.T, r report, reader, holder tracereport.Summary) {
	t.Helper()
	asked, _ := roce(reader, "sent", "RC_READ_REQUEST")
	served, _ := roce(holder, "received", "RC_READ_REQUEST")
	_, answered := roce(holder, "sent", "RC_READ_RESPONSE")
	_, arrived := roce(reader, "received", "RC_READ_RESPONSE")
	gets := reader.MPI.GetBytes
	t.Logf("%s loaded %d bytes remotely, in %d packets. In the whole job it got %d by MPI; READ requests for %d left it and for %d reached the holder; responses of %d left that and of %d arrived",
		r.Host, r.RemoteBytes, r.ReceivedPackets, gets, asked, served, answered, arrived)
	if !r.Restored || r.Ranks != 2 || r.DiskBytes != 0 {
		t.Errorf("not a restart of two ranks from memory: %+v", r)
	}
	if gets < r.RemoteBytes || min(asked, served, answered, arrived) < gets {
		t.Errorf("RDMA READs do not account for %s's bytes; notes %v and %v", r.Host, reader.Notes, holder.Notes)
	}
	if r.ReceivedPackets < r.RemoteBytes/roceMTU {
		t.Errorf("%s's adapter counted too few packets", r.Host)
	}
}

// roce adds up the bytes that packets asked for and carried.
func roce(s tracereport.Summary, direction, opcodePrefix string) (asked, carried uint64) {
	for _, row := range s.RoCE {
		if row.Direction == direction && strings.HasPrefix(row.Opcode, opcodePrefix) {
			asked, carried = asked+row.ReadBytes, carried+row.Bytes
		}
	}
	return asked, carried
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
