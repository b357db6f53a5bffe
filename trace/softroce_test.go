package trace

import (
	"slices"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/tracereport"
)

// readBytes adds up the lengths of the RDMA READ requests that arrived.
func readBytes(s tracereport.Summary) (n uint64) {
	for _, row := range s.RoCE {
		if row.Direction == "received" && row.Opcode == "RC_READ_REQUEST" {
			n += row.ReadBytes
		}
	}
	return n
}

func TestSoftRoCEReadsAccountForTheBytesGot(t *testing.T) {
	mpitest.NeedSoftRoCE(t)
	_, s := record(t, mpiJob(t, 2, knownProgram(t), "bulk"), Config{})
	const got = 2 << 20
	if s.MPI.GetCalls != 8 || s.MPI.GetBytes != got {
		t.Errorf("MPI layer: %+v", s.MPI.Totals)
	}
	if !slices.Contains(s.Transport, tracereport.Calls{Name: "ucp_get_nbx", Calls: 8, Bytes: got}) {
		t.Errorf("transport layer: %+v", s.Transport)
	}
	// A request that times out on a slow machine is sent again.
	if asked := readBytes(s); asked < got || asked > got+got/4 {
		t.Errorf("READ requests asked for %d bytes, and %d were got", asked, got)
	}
	if !slices.ContainsFunc(s.Links, func(l tracereport.LinkSummary) bool { return l.Name == "rxe0:1" && *l.SentPackets >= got/4096 }) {
		t.Errorf("links: %+v", s.Links)
	}
}

// There is no Omni-Path adapter, but the drivers load without one.
func TestSoftRoCEKernelHasTheOmniPathTracepoints(t *testing.T) {
	mpitest.NeedSoftRoCE(t)
	start(t, command(t, "modprobe", "-d", "/run/kernel", "hfi1"))()
	_, s := record(t, command(t, "true"), Config{})
	want := 0
	for _, driver := range driverTracepoints {
		want += len(driver.names)
	}
	if len(s.Tracepoints) != want {
		t.Errorf("attached to %v; notes %v", s.Tracepoints, s.Notes)
	}
}
