package sim_test

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/fabric/sim"
	"github.com/rmastore/rmastore/internal/testkit/conformance"
)

var background = context.Background()

func run(seed uint64, job sim.Job) error {
	c := sim.New(seed)
	defer c.Close()
	return c.Run(job)
}

func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func TestConformance(t *testing.T) {
	for name, suite := range map[string]func(*conformance.Rank){"healthy": conformance.Healthy, "death": conformance.Death} {
		for seed := range uint64(32) {
			bit := func(n int) bool { return seed>>n&1 != 0 }
			traits := sim.Traits{ReportsDeaths: bit(0), Pins: bit(1), Immediate: bit(2), Emulated: true}
			if bit(3) {
				traits.EagerBytes, traits.OpenMessages = 4096, 3
			}
			err := run(seed, sim.Job{Traits: traits, Nodes: []int{0, 0, 0, int(seed >> 4)}, Main: func(p *sim.Process, world fabric.Comm) {
				suite(&conformance.Rank{Host: p, World: world, WithTimeout: p.WithTimeout, Die: p.Die, Fail: func(err error) { panic(err) }})
			}})
			if err != nil {
				t.Fatalf("%s, seed %d, %+v: %v", name, seed, traits, err)
			}
		}
	}
}

func TestDeathFailsACollectiveOnSomeRanksOnly(t *testing.T) {
	seen := map[int]bool{}
	for seed := range uint64(200) {
		failures, steps := 0, 0
		err := run(seed, sim.Job{
			Traits: sim.Traits{ReportsDeaths: true}, Nodes: make([]int, 4),
			OnStep: func(p *sim.Process, _ string) {
				if p.Rank() == 0 {
					if steps++; steps == 2 {
						p.Kill()
					}
				}
			},
			Main: func(_ *sim.Process, world fabric.Comm) {
				if _, err := world.Allgather(background, nil); errors.Is(err, fault.ErrRankFailed) {
					failures++
				}
			},
		})
		if err != nil {
			t.Fatal(err)
		}
		seen[failures] = true
	}
	if len(seen) != 4 {
		t.Fatalf("the numbers of ranks on which it failed were %v, want all from 0 to 3", seen)
	}
}

func TestDeadlockSaysWhoWaitsForWhat(t *testing.T) {
	err := run(1, sim.Job{Nodes: make([]int, 5), Main: func(p *sim.Process, world fabric.Comm) {
		switch p.Rank() {
		case 0:
			_, _ = world.Allgather(background, nil)
		case 1:
			_ = must(world.StartExchange(0, []fabric.Message{{Peer: 0}})).Wait(background)
		case 2:
			for {
				p.Sleep(time.Millisecond)
			}
		case 3:
			p.Die()
		}
	}})
	const want = `deadlock:
  rank 0 waits in Allgather, for ranks [1 2], for dead ranks [3], for finished ranks [4]
  rank 1 waits in Exchange.Wait, for ranks [0]
  rank 2 polls in Sleep`
	if _, is := errors.AsType[*sim.Deadlock](err); !is || err.Error() != want {
		t.Fatalf("got %v, want %s", err, want)
	}
}

func TestGetWaitsForItsHolderAndNeverLandsAfterItIsGivenUp(t *testing.T) {
	c := sim.New(1)
	defer c.Close()
	err := c.Run(sim.Job{Traits: sim.Traits{ReportsDeaths: true, Emulated: true}, Nodes: []int{0, 1}, Main: func(p *sim.Process, world fabric.Comm) {
		memory := must(p.Reserve(0))
		_ = memory.Commit(0, 4096)
		memory.Bytes()[0] = 7
		w := must(world.Expose(background, memory.Bytes()))
		if p.Rank() == 1 {
			p.Compute(time.Minute)
			return
		}
		p.Sleep(time.Second)
		early, late := []byte{0}, []byte{0}
		w.SetTimeLimit(40 * time.Second)
		if err := w.Get(background, []fabric.Access{{Data: early, Rank: 1}}); !errors.Is(err, fault.ErrStalled) {
			t.Errorf("the first get has error %v", err)
		}
		err := w.Get(background, []fabric.Access{{Data: late, Rank: 1}})
		if err != nil || early[0] != 0 || late[0] != 7 || c.Now() < time.Minute {
			t.Errorf("at %v the gets have brought %v and %v, with error %v", c.Now(), early, late, err)
		}
	}})
	if err != nil {
		t.Fatal(err)
	}
}

func TestMisuseEndsTheJob(t *testing.T) {
	for want, misuse := range map[string]func(fabric.Comm, fabric.Memory){
		"on the same communicator": func(world fabric.Comm, _ fabric.Memory) {
			if world.Rank() == 0 {
				_, _ = world.Dup()
			}
			_, _ = world.Allgather(background, nil)
		},
		"not committed": func(_ fabric.Comm, m fabric.Memory) {
			m.Release(0, 4096)
			m.Bytes()[5]++
		},
		"has room for 1": func(world fabric.Comm, _ fabric.Memory) {
			me := world.Rank()
			_ = must(world.StartExchange(0, []fabric.Message{{Data: make([]byte, 1+me), Peer: 1 - me, Send: me == 1}})).Wait(background)
		},
		"while a window exposes it": func(world fabric.Comm, m fabric.Memory) {
			must(world.Expose(background, m.Bytes()[:4096]))
			m.Free()
		},
		"after its adapter had pinned it": func(world fabric.Comm, m fabric.Memory) {
			w := must(world.Expose(background, m.Bytes()[:4096]))
			m.Release(0, 4096)
			_ = m.Commit(0, 4096)
			must(world.Allgather(background, nil))
			_ = w.Get(background, []fabric.Access{{Data: []byte{0}, Rank: 1 - world.Rank()}})
		},
		"does not end": func(world fabric.Comm, _ fabric.Memory) {
			for world.Rank() == 0 {
				world.Revoke()
			}
		},
	} {
		err := run(1, sim.Job{Traits: sim.Traits{Pins: true}, Nodes: []int{0, 1}, Main: func(p *sim.Process, world fabric.Comm) {
			memory := must(p.Reserve(0))
			_ = memory.Commit(0, 4096)
			misuse(world, memory)
		}})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want an error with %q", err, want)
		}
	}
}

func TestDepotOutlivesTheJobButNotTheNode(t *testing.T) {
	c := sim.New(1)
	defer c.Close()
	open := func(p *sim.Process) (fabric.Depot, fabric.Memory) {
		d := must(p.Depot(fabric.DepotName{Job: "j"}))
		return d, must(d.Reserve(0))
	}
	err := c.Run(sim.Job{Nodes: []int{0, 0, 1}, Main: func(p *sim.Process, _ fabric.Comm) {
		d, memory := open(p)
		defer func() { _ = d.Close(true) }() // which a kill does not run
		defer memory.Release(0, 4096)
		_ = memory.Commit(0, 4096)
		memory.Bytes()[0] = 42
		_ = d.Write(fabric.Entry{Version: 1})
		p.Die()
	}})
	c.LoseNode(1)
	found := make([]string, 2)
	err = errors.Join(err, c.Run(sim.Job{Nodes: []int{1, 0}, Main: func(p *sim.Process, _ fabric.Comm) {
		d, memory := open(p)
		orphans, _, _ := d.Orphans(nil) // found shows a failure
		for i, orphan := range orphans {
			_ = d.Adopt(orphan.ID, 0, uint64(i)*4096, 4096)
			found[p.Rank()] += fmt.Sprint(len(orphan.Entries), ":", memory.Bytes()[i*4096], " ")
		}
	}}))
	if want := []string{"", "1:42 1:42 "}; err != nil || !reflect.DeepEqual(found, want) {
		t.Fatalf("found %q with error %v, want %q", found, err, want)
	}
}
