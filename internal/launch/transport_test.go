package launch_test

import (
	"os"
	"strconv"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/launch"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

func TestSoftRoCEGetNeedsNoTarget(t *testing.T) {
	mpitest.NeedSoftRoCE(t)
	program := mpitest.Compile(t, "testdata/sleeper.c")
	before := sentPackets(t)
	result, stdout, stderr := run(t, launch.Job{Ranks: 2, Program: []string{program}})
	if !result.Success() || stdout != "0 wrong bytes, before the target woke\n" {
		t.Errorf("%v\n%s%s", result, stdout, stderr)
	}
	const mtu = 1024 // of RoCE over Ethernet frames of 1500 bytes
	packets := sentPackets(t) - before
	t.Logf("rxe0 sent %d packets", packets)
	if packets < 1<<20/mtu {
		t.Error("that is too few to have carried 1 MiB")
	}
}

func sentPackets(t *testing.T) int {
	t.Helper()
	text, err := os.ReadFile("/sys/class/infiniband/rxe0/ports/1/hw_counters/sent_pkts")
	if err != nil {
		t.Fatal(err)
	}
	packets, err := strconv.Atoi(strings.TrimSpace(string(text)))
	if err != nil {
		t.Fatal(err)
	}
	return packets
}

// A get over TCP waits for its target, which shows that TCP really is in use.
func TestTransportIsTheOneAskedFor(t *testing.T) {
	if mpitest.SoftRoCE() || mpitest.Launcher(t).Kind != launch.OpenMPI {
		t.Skip("this MPI's gets do not tell the transports apart")
	}
	program := mpitest.Compile(t, "testdata/sleeper.c")
	result, stdout, stderr := run(t, launch.Job{Ranks: 2, Program: []string{program}, Env: []string{"RMASTORE_TRANSPORT=tcp"}})
	if !result.Success() || stdout != "0 wrong bytes, after the target woke\n" {
		t.Errorf("%v\n%s%s", result, stdout, stderr)
	}
}
