package protocol

import (
	"context"
	"slices"

	"github.com/rmastore/rmastore/internal/fabric"
)

// fanOut is how many children a rank has in a tree.
const fanOut = 4

// A tree passes messages among some ranks of a group's all, where no collective
// can be used. The first is its root. A rank's messages do not grow with their number.
type tree struct {
	parent, children []int // the root has no parent
}

// treeOf returns this rank's part of the tree of ranks.
func treeOf(c call, ranks []int) (t tree) {
	place := slices.Index(ranks, c.all.Rank())
	if place > 0 {
		t.parent = ranks[(place-1)/fanOut:][:1]
	}
	first := min(place*fanOut+1, len(ranks))
	t.children = ranks[first:min(first+fanOut, len(ranks))]
	return t
}

// ranksBut returns the ranks of the processes ids, the first of which has the
// given rank, without the dead.
func ranksBut(ids []int, first int, dead []int) []int {
	ranks := make([]int, 0, len(ids))
	for i, id := range ids {
		if !contains(dead, id) {
			ranks = append(ranks, first+i)
		}
	}
	return ranks
}

// receiveAny returns a message that some rank has sent already, or nil.
func receiveAny(ctx context.Context, comm fabric.Comm, tag int) ([]byte, error) {
	peer, bytes, err := comm.Probe(tag)
	if err != nil || peer < 0 {
		return nil, err
	}
	data := make([]byte, bytes)
	if err := fabric.Swap(ctx, comm, tag, []fabric.Message{{Data: data, Peer: peer}}); err != nil {
		return nil, err
	}
	return data, nil
}

// tell sends the same data to each of some ranks of all.
func tell(c call, tag int, ranks []int, data []byte) error {
	if len(ranks) == 0 {
		return nil
	}
	messages := make([]fabric.Message, len(ranks))
	for i, rank := range ranks {
		messages[i] = fabric.Message{Data: data, Peer: rank, Send: true}
	}
	return fabric.Swap(c.wait, c.all, tag, messages)
}

// hear returns one T from each of some ranks of all.
func hear[T any](c call, tag int, ranks []int) ([]T, error) {
	if len(ranks) == 0 {
		return nil, nil
	}
	values, messages := make([]T, len(ranks)), make([]fabric.Message, len(ranks))
	for i, rank := range ranks {
		messages[i] = fabric.Message{Data: bytesOf(values[i : i+1]), Peer: rank}
	}
	return values, fabric.Swap(c.wait, c.all, tag, messages)
}

// fold combines the values of all ranks on the way to the root, and returns
// what the root concludes from that. No rank returns before all have called it.
func fold[T, R any](c call, t tree, mine T, combine func(T, T) T, conclude func(T) R) (result R, err error) {
	below, err := hear[T](c, tagDeclare, t.children)
	if err != nil {
		return result, err
	}
	for _, value := range below {
		mine = combine(mine, value)
	}
	if err := tell(c, tagDeclare, t.parent, pack(nil, mine)); err != nil {
		return result, err
	}
	above, err := hear[R](c, tagDeclare, t.parent)
	switch {
	case err != nil:
		return result, err
	case above == nil:
		result = conclude(mine)
	default:
		result = above[0]
	}
	return result, tell(c, tagDeclare, t.children, pack(nil, result))
}

// rollCall returns once the root has heard from all ranks of the tree.
func rollCall(c call, t tree) error {
	_, err := fold(c, t, byte(0), func(a, _ byte) byte { return a }, func(a byte) byte { return a })
	return err
}
