package recovery_test

import (
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/recovery"
)

func TestOwnersAgainstBruteForce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		n := rapid.IntRange(2, 9).Draw(t, "processes")
		var ownerOf []int // by block
		owned := make([][]layout.Range, n)
		for range rapid.IntRange(0, 12).Draw(t, "runs") {
			id, count := rapid.IntRange(0, n-1).Draw(t, "owner"), rapid.IntRange(0, 30).Draw(t, "count")
			owned[id] = slices.Insert(owned[id], 0, layout.Range{First: uint64(len(ownerOf)), Count: uint64(count)})
			ownerOf = append(ownerOf, slices.Repeat([]int{id}, count)...)
		}
		owners := recovery.NewOwners(owned)
		blocksOf := func(ids ...int) (blocks []int) {
			for block, id := range ownerOf {
				if slices.Contains(ids, id) {
					blocks = append(blocks, block)
				}
			}
			return blocks
		}

		everyone := make([]int, n)
		for id := range everyone {
			everyone[id] = id
		}
		for live := rapid.Permutation(everyone).Draw(t, "order of death"); len(live) > 1; {
			deaths := rapid.IntRange(1, len(live)-1).Draw(t, "deaths")
			dead := live[:deaths]
			live = live[deaths:]
			if rapid.Bool().Draw(t, "spare") {
				owners.Move(dead[0], live[0])
				for _, block := range blocksOf(dead[0]) {
					ownerOf[block] = live[0]
				}
			}

			orphans := blocksOf(dead...)
			had, got := make([]int, len(live)), make([]int, len(live))
			for i, share := range owners.Share(dead, live) {
				had[i] = len(blocksOf(live[i]))
				for _, run := range share {
					for block := run.First; block < run.End(); block++ {
						if len(orphans) == 0 || orphans[0] != int(block) {
							t.Fatalf("survivor %d gets %v, but next are blocks %v", i, share, orphans)
						}
						orphans, ownerOf[block] = orphans[1:], live[i]
						got[i]++
					}
				}
			}
			if len(orphans) > 0 {
				t.Fatalf("nobody gets blocks %v", orphans)
			}
			for i := range live {
				for j := range live {
					if got[i] > got[j]+1 || got[i] > got[j] && had[i] > had[j] {
						t.Fatalf("survivors with %v blocks get %v", had, got)
					}
				}
			}
			for id := range n {
				set := make([]bool, len(ownerOf))
				for _, block := range blocksOf(id) {
					set[block] = true
				}
				if got, want := owners.Of(id), runsOf(set); !slices.Equal(got, want) {
					t.Fatalf("Of(%d) = %v, want %v", id, got, want)
				}
			}
		}
	})
}

func TestOwnersShareNoMemoryWithCallers(t *testing.T) {
	mine := []layout.Range{{First: 0, Count: 10}}
	owners := recovery.NewOwners([][]layout.Range{mine, nil})
	mine[0].Count = 1
	owners.Of(0)[0].Count = 2
	owners.Share([]int{0}, nil) // nobody is left to take them
	owners.Move(0, 0)
	owners.Share([]int{0}, []int{1})[0][0].Count = 3
	if got := owners.Of(1); !slices.Equal(got, []layout.Range{{First: 0, Count: 10}}) {
		t.Errorf("got %v", got)
	}
}
