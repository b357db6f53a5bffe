package scale

import (
	"math/bits"
	"testing"
)

func costs(t *testing.T, job Job) map[string]Call {
	t.Helper()
	calls, err := Run(job)
	if err != nil {
		t.Fatal(err)
	}
	byName := map[string]Call{}
	for _, call := range calls {
		byName[call.Name] = call
	}
	return byName
}

// From 16 to 256 ranks, a tree gets twice as deep.
func TestCostsFollowTheDataAndNotTheRanks(t *testing.T) {
	const few, many, ranges, replicas = 16, 256, 4, 2
	for _, spares := range []int{0, 2} {
		job := Job{Ranks: few, RanksPerNode: 4, Spares: spares, Dead: 4, Bytes: ranges << 18, RangeBytes: 1 << 18, Replicas: replicas}
		small := costs(t, job)
		job.Ranks = many
		large := costs(t, job)
		for _, name := range []string{Open, FirstSubmit, UnevenSubmit, Submit, Recover, Repair} {
			if a, b := small[name].Control.Calls, large[name].Control.Calls; a == 0 || b > 2*a {
				t.Errorf("%d spares, %s: %d control messages on %d ranks, and %d on %d", spares, name, a, few, b, many)
			}
		}
		for name, call := range large {
			// Those that it sends to and holds for, or that share a dead rank's blocks, and its partners in collectives.
			if most := 2*ranges*replicas + 4*bits.Len(many); call.Peers == 0 || call.Peers > most && name != Load {
				t.Errorf("%d spares, %s: %d peers, want at most %d", spares, name, call.Peers, most)
			}
		}
		if c := large[Submit]; c.Sent.Calls > 2*ranges*replicas || c.Control.Bytes > 2*small[Submit].Control.Bytes {
			t.Errorf("%d spares: a steady submit costs %+v", spares, c)
		}
		if even, uneven := large[FirstSubmit].Control.Bytes, large[UnevenSubmit].Control.Bytes; even > 3*small[FirstSubmit].Control.Bytes || uneven < 8*many {
			t.Errorf("%d spares: a rank sends %d bytes of control for equal parts, and %d for others", spares, even, uneven)
		}
		if c := large[Load]; c.Got.Calls > ranges+2 || c.Control.Calls > 0 {
			t.Errorf("%d spares: a load costs %+v", spares, c)
		}
	}
}

// Each rank has eight times as many messages as are open at once, as with 256 MiB.
func TestLargeSubmitKeepsAllLinksBusy(t *testing.T) {
	const ranks, perNode, bytes, replicas = 128, 8, 32 << 20, 4
	c := costs(t, Job{Ranks: ranks, RanksPerNode: perNode, Bytes: bytes, Replicas: replicas, OpenMessages: 128})[FirstSubmit]
	if want := perNode * bytes * replicas / ranks * (ranks - perNode); c.LinkBytes < want || c.LinkBytes > want+want/1000 {
		t.Errorf("the busiest link carries %d bytes, want %d", c.LinkBytes, want)
	}
	if ratio := float64(c.Time) / float64(c.LinkTime()); ratio < 1 || ratio > 1.2 {
		t.Errorf("it takes %v, which is %.2f times what the links need", c.Time, ratio)
	}
}
