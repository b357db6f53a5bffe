package offheap

import (
	"errors"
	"math"
	"strings"
	"testing"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/addresses"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// limitAddresses lets the process map so many more bytes until the test ends.
func limitAddresses(t *testing.T, bytes uint64) {
	var before unix.Rlimit
	must(t, unix.Getrlimit(unix.RLIMIT_AS, &before))
	t.Cleanup(func() { must(t, unix.Setrlimit(unix.RLIMIT_AS, &before)) })
	wide := min(before.Max, math.MaxInt64)
	must(t, unix.Setrlimit(unix.RLIMIT_AS, &unix.Rlimit{Cur: wide, Max: before.Max}))
	must(t, unix.Setrlimit(unix.RLIMIT_AS, &unix.Rlimit{Cur: wide - addresses.Left() + bytes, Max: before.Max}))
}

func TestUnderALimitOnlyWhatIsUsedCounts(t *testing.T) {
	const limit = 2 << 30
	limitAddresses(t, limit)
	var reservations [3][]byte
	for i := range reservations {
		var err error
		reservations[i], err = Reserve(64 << 30)
		must(t, err)
		must(t, Commit(reservations[i][:PageBytes]))
		reservations[i][0] = byte(i)
	}
	if left := addresses.Left(); left < limit*3/4 {
		t.Fatalf("the reservations left %d of %d bytes", left, limit)
	}

	// One may still take most of the room, and reads as zeros up to there.
	memory := reservations[1]
	far := memory[limit*5/8:][:PageBytes]
	must(t, Commit(far))
	far[0] = 7
	Release(far)
	if memory[0] != 1 || memory[limit/2] != 0 || far[0] != 0 {
		t.Error("wrong bytes")
	}
	if err := Commit(memory[limit:][:PageBytes]); !errors.Is(err, unix.ENOMEM) || !strings.Contains(err.Error(), "ulimit -v") {
		t.Errorf("past the limit: %v", err)
	}
	for _, memory := range reservations {
		must(t, Unmap(memory))
	}
	if left := addresses.Left(); left < limit*3/4 {
		t.Errorf("%d of %d bytes came back", left, limit)
	}
}

func TestGrowthNeverOverwritesAnotherMapping(t *testing.T) {
	limitAddresses(t, 2<<30)
	memory, err := Reserve(64 << 30)
	must(t, err)
	place := memory[8*PageBytes:][:PageBytes]
	_, err = unix.MmapPtr(-1, 0, unsafe.Pointer(&place[0]), PageBytes, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS|unix.MAP_FIXED)
	must(t, err)
	place[0] = 7
	if err := Commit(place); !errors.Is(err, unix.ENOMEM) {
		t.Errorf("got %v", err)
	}
	must(t, Unmap(memory))
	if place[0] != 7 {
		t.Error("the other mapping has changed")
	}
	must(t, unmap(place))
}

func TestMoreThanTheNodeHasIsRefused(t *testing.T) {
	memory, err := Reserve(2 * NodeBytes())
	must(t, err)
	if err := Commit(memory); !errors.Is(err, unix.ENOMEM) {
		t.Errorf("got %v", err)
	}
	must(t, Unmap(memory))
}
