package recovery_test

import (
	"fmt"
	"log"

	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/recovery"
)

func Example() {
	l, err := layout.New(layout.Config{Blocks: 400, BlockSize: 64, Ranks: 4, Replicas: 2, RangeBytes: 25 * 64})
	if err != nil {
		log.Fatal(err)
	}
	copies := recovery.NewCopies(l)
	copies.Kill(0)

	var plan recovery.Plan
	copies.Plan(&plan, 1, []layout.Range{{First: 10, Count: 60}})
	for _, get := range plan.Gets {
		fmt.Println("rank 1 gets", get.Blocks, "from rank", get.Rank)
	}

	repair := copies.PlanRepair()
	fmt.Println("the repair rebuilds", repair.Copies, "copies in", repair.AnnexSlots, "new slots a rank")
	copies.Apply(repair) // once every rank has made its repair.Pulls

	copies.Kill(2)
	fmt.Println("lost:", copies.Lost())
	// Output:
	// rank 1 gets [10, 25) from rank 2
	// rank 1 gets [25, 50) from rank 1
	// rank 1 gets [50, 70) from rank 2
	// the repair rebuilds 8 copies in 4 new slots a rank
	// lost: []
}

func ExampleOwners_Share() {
	owners := recovery.NewOwners([][]layout.Range{
		{{First: 0, Count: 100}}, {{First: 100, Count: 101}}, {{First: 201, Count: 99}},
	})
	fmt.Println(owners.Share([]int{1}, []int{0, 2}))
	fmt.Println(owners.Of(0), owners.Of(2))
	// Output:
	// [[[100, 150)] [[150, 201)]]
	// [[0, 150)] [[150, 300)]
}
