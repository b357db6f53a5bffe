package hwtest

import (
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/base/ports"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// roceMTU is the payload of a full RoCE packet on Ethernet with an MTU of 1500.
const roceMTU = 1024

// watchDevice returns a function which fails the test unless the Soft-RoCE
// device has since carried as many packets as that many bytes need.
func watchDevice(t *testing.T) (carried func(bytes uint64)) {
	t.Helper()
	if mpitest.InRank() {
		return nil
	}
	list, err := ports.List("/sys")
	if err != nil || len(list) != 1 {
		t.Fatalf("want one RDMA port, and have %v: %v", list, err)
	}
	before := list[0].Traffic()
	return func(bytes uint64) {
		t.Helper()
		time.Sleep(counterDelay)
		got, want := list[0].Traffic().Since(before), bytes/roceMTU
		if want == 0 || got.SentPackets.Value < want || got.ReceivedPackets.Value < want {
			t.Errorf("%d bytes need %d packets, and %v counted %+v", bytes, want, list[0], got)
		}
		t.Logf("%v carried %d packets for %d bytes", list[0], got.SentPackets.Value, bytes)
	}
}
