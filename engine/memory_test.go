package engine

import (
	"fmt"
	"os"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/rmastore/rmastore/internal/base/offheap"
	"github.com/rmastore/rmastore/internal/base/room"
	"github.com/rmastore/rmastore/internal/fabric"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/rma"
)

func TestStoresOpenedAfterADeathLeaveNothing(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{1}}, func(r *rank) {
		r.open(Config{BlockSize: 8})
		r.submit(1, 1000)
		survivors, damaged := r.lose(1).Comm, r.Store
		mappings := offheap.Mappings()
		usage := func(rounds int) (files int, addresses uint64) {
			for round := range rounds {
				r.Store = nil
				r.openOn(survivors, Config{BlockSize: 8, Spares: round % 2})
				if !r.Spare() {
					r.submit(2, 1000)
					r.expect(r.Store, 2, all(1000))
				}
				r.ok(r.Close())
				r.equal("mappings", offheap.Mappings(), mappings)
			}
			return len(must(os.ReadDir("/proc/self/fd"))(r)), r.status("VmSize")
		}
		files, addresses := usage(2)
		if filesAfter, addressesAfter := usage(8); filesAfter > files || addressesAfter > addresses+1<<30 {
			r.Fatalf("from %d files and %d bytes of addresses to %d and %d", files, addresses, filesAfter, addressesAfter)
		}
		r.Store = damaged
	})
}

func TestALimitOnAddressesLeavesTheProgramItsRoom(t *testing.T) {
	const allowed = 1 << 30
	body := func(resident bool) func(r *rank) {
		return func(r *rank) {
			config := Config{BlockSize: 1 << 20, Replicas: 2}
			if resident {
				config.Resident, config.ResidentDir = "limited", mpitest.Dir(r.T)
			}
			r.open(config) // MPI maps much for its first window
			r.finish()
			data := must(rma.Alloc(allowed / 16))(r)
			before := r.status("VmSize")
			r.ok(unix.Setrlimit(unix.RLIMIT_AS, &unix.Rlimit{Cur: before + allowed, Max: before + allowed}))
			r.open(config)
			r.submit(1, 8)
			if taken := r.status("VmSize") - before; taken > allowed/4 {
				r.Fatalf("a store of 8 MiB took %d of %d bytes", taken, allowed)
			}
			// The same bytes stand for every part of versions that are larger than the room.
			submit := func(parts int) error {
				var mine []Blocks
				for part := range parts {
					mine = append(mine, Blocks{First: uint64((r.id*parts + part) * len(data) >> 20), Data: data})
				}
				_, err := r.Submit(background, mine...)
				return err
			}
			r.failsAlike(r.world, submit(8), ErrNoMemory, "ulimit -v")
			r.expect(r.Store, 1, all(8))
			r.submit(2, 40)
			r.expect(r.Store, 2, all(40))
			r.equal("windows", r.Stats().Windows, uint64(1))
			r.ok(rma.Free(data))
		}
	}
	onBothTransports(t, mpitest.Job{Ranks: 2}, body(false))
	t.Run("resident", func(t *testing.T) { onRanks(t, mpitest.Job{Ranks: 2}, body(true)) })
}

// rig is a machine with a pinning adapter or a cgroup that a test has made up.
type rig struct {
	machine
	pins     bool
	pinBytes uint64
	limit    *room.Limit
}

func (h rig) Facts() fabric.Facts {
	facts := h.machine.Facts()
	facts.Pins, facts.PinBytes = h.pins, h.pinBytes
	return facts
}

func (h rig) Limits() []room.Limit {
	if h.limit == nil {
		return nil
	}
	return []room.Limit{*h.limit}
}

func (r *rank) openWith(host rig, config Config) {
	r.Helper()
	r.finish()
	r.Store, r.config = must(open(host, r.world, config))(r), config
}

func TestALimitCountsAllTheRanksUnderIt(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 4, Dies: []int{0}}, func(r *rank) {
		// Ranks 1 to 3 share a cgroup. A version of n blocks takes n/2 MiB on each.
		limit := &room.Limit{ID: uint64(min(r.id, 1)), Name: "cgroup /job", Free: 60 << 20}
		config := Config{BlockSize: 1 << 20, Replicas: 2, NoChecksums: true, ReserveBytes: 16 << 20}
		_, err := open(rig{limit: limit}, r.world, config)
		r.failsAlike(r.world, err, ErrNoMemory, "3 ranks together need 48 MiB", "cgroup /job has 60 MiB")

		config.ReserveBytes = 0
		r.openWith(rig{limit: limit}, config)
		r.submit(1, 16)
		_, err = r.Submit(background, r.blocks(2, r.share(32)))
		r.failsAlike(r.world, err, ErrNoMemory, "rank 1", "3 ranks together need 48 MiB")
		r.equal("memory", r.Stats().MemoryBytes, uint64(8<<20))
		r.submit(2, 16)
		limit.Free = 0
		r.submit(3, 16) // which needs no more

		r.lose(0)
		r.failsAlike(r.Comm(), r.Repair(background), ErrNoMemory, "cgroup /job")
		r.expect(r.Store, 3, all(16))
		limit.Free = 60 << 20
		r.ok(r.Repair(background))
		r.expectCopies(2)
	})
}

func TestRepairsUseThePagesThatAVersionHas(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 6, Dies: []int{0, 1, 2}}, func(r *rank) {
		r.open(Config{BlockSize: 64, Replicas: 3})
		r.submit(1, 9000)
		for victim := range 3 {
			r.lose(victim)
			r.ok(r.Repair(background))
			r.expectCopies(3)
			r.expect(r.Store, 1, all(9000))
			r.equal("memory", r.Stats().MemoryBytes, uint64(pageBytes))
		}
	})
}

func TestPinnedASteadyRunAndItsRepairsMakeOneWindow(t *testing.T) {
	for _, keep := range []int{1, 3} {
		t.Run(fmt.Sprint("keep=", keep), func(t *testing.T) {
			onRanks(t, mpitest.Job{Ranks: 5, Dies: []int{0, 3}}, func(r *rank) {
				const blocks = 12 << 10
				r.openWith(rig{pins: true}, Config{BlockSize: 1 << 10, Replicas: 2, Keep: keep})
				r.submit(1, blocks)
				memory := r.Stats().MemoryBytes
				for _, victim := range []int{0, 3} {
					r.lose(victim)
					r.ok(r.Repair(background))
					r.expect(r.Store, 1, all(blocks))
					for range keep + 2 {
						r.submit(1, blocks)
					}
					r.expect(r.Store, 1, all(blocks))
					r.equal("windows and memory", []uint64{r.Stats().Windows, r.Stats().MemoryBytes}, []uint64{1, memory})
				}
			})
		})
	}
}

func TestPinnedMemoryFollowsTheData(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 2}, func(r *rank) {
		config := Config{BlockSize: 1 << 20, NoChecksums: true} // a version of n blocks takes n MiB on each rank
		r.openWith(rig{pins: true}, config)
		for _, blocks := range []uint64{1, 16, 16, 1, 1, 1, 1} {
			r.submit(blocks, blocks)
			r.expect(r.Store, blocks, all(blocks))
		}
		r.equal("windows: the first, a wider and a narrower", r.Stats().Windows, uint64(3))
		r.equal("most of the memory is back", r.Stats().MemoryBytes <= 8<<20, true)

		for _, host := range []rig{{pins: true, pinBytes: 32 << 20}, {pins: true, limit: &room.Limit{Free: 64 << 20}}} {
			r.openWith(host, config)
			r.submit(1, 8)
			r.equal("memory where there is no room for more", r.Stats().MemoryBytes, uint64(8<<20))
		}

		config.ReserveBytes = 16 << 20
		r.openWith(rig{pins: true}, config)
		for _, blocks := range []uint64{8, 8, 8, 1, 1, 1} {
			r.submit(1, blocks)
		}
		r.equal("within ReserveBytes", []uint64{r.Stats().Windows, r.Stats().MemoryBytes}, []uint64{1, 16 << 20})
	})
}

// The window that the workers go back to is as large as the spare's, but is another.
func TestPinnedASpareJoinsAWindowThatHasBeenNarrowed(t *testing.T) {
	onRanks(t, mpitest.Job{Ranks: 3, Dies: []int{0}}, func(r *rank) {
		r.openWith(rig{pins: true}, Config{BlockSize: 1 << 20, NoChecksums: true, Spares: 1, ReserveBytes: 8 << 20})
		if r.Spare() {
			must(r.Await(background))(r)
		} else {
			for _, blocks := range []uint64{16, 1, 1, 1, 1} {
				r.submit(1, blocks)
			}
			r.equal("memory", r.Stats().MemoryBytes, uint64(8<<20))
			r.lose(0)
		}
		r.ok(r.Repair(background))
		r.submit(2, 1)
		r.expect(r.Store, 2, all(1))
	})
}
