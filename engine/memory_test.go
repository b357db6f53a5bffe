package engine

import (
	"os"
	"testing"

	"github.com/rmastore/rmastore/internal/base/offheap"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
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
