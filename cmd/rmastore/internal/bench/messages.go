package bench

import (
	"errors"

	"github.com/rmastore/rmastore/cmd/rmastore/internal/bench/bare"
	"github.com/rmastore/rmastore/rma"
)

// measureMessages is one repeat of bare sends, where both sides know beforehand
// what is wanted. That is the floor wherever MPI only emulates gets and puts.
func (r *run) measureMessages() (err error) {
	// pieces lists one rank's data, to or from the rank so many places round the ring.
	pieces := func(list []bare.Transfer, distance int, start int64) []bare.Transfer {
		for at := int64(0); at < r.PerRankBytes; at += floorPieceBytes {
			peer := (r.me + distance + r.Ranks) % r.Ranks
			list = append(list, bare.Transfer{Local: start + at, Rank: int32(peer), Bytes: int32(min(floorPieceBytes, r.PerRankBytes-at))})
		}
		return list
	}
	check := func(data []byte, distance int) error {
		return consume(data[:r.PerRankBytes], r.bytesOf(r.submittedBy(r.me+distance+r.Ranks).First), r.edition)
	}

	inbox, allocErr := rma.Alloc(r.replicas() * int(r.PerRankBytes))
	if allocErr == nil {
		defer func() { err = errors.Join(err, rma.Free(inbox)) }()
	}
	if err := agree(r.comm, allocErr); err != nil {
		return err
	}
	var sends, receives []bare.Transfer
	for replica := range r.replicas() {
		sends, receives = pieces(sends, 1+replica, 0), pieces(receives, -1-replica, int64(replica)*r.PerRankBytes)
	}
	err = r.measure(BareMessages, SubmitAgain, func() error { return bare.Swap(r.comm, r.input, sends, inbox, receives) }, func() (err error) {
		for replica := range r.replicas() {
			err = errors.Join(err, check(inbox[int64(replica)*r.PerRankBytes:], -1-replica))
		}
		return err
	})
	if err != nil {
		return err
	}
	sends, receives = pieces(nil, -1, 0), pieces(nil, 1, 0)
	return r.measure(BareMessages, LoadAll, func() error { return bare.Swap(r.comm, r.input, sends, r.output, receives) }, func() error { return check(r.output, 1) })
}
