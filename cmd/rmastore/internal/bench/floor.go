package bench

import (
	"github.com/rmastore/rmastore/cmd/rmastore/internal/bench/bare"
)

// floorPieceBytes is the size of a bare put or get: large enough that the cost
// of the call is lost in that of the bytes. It does not follow the range size.
const floorPieceBytes = 256 << 10

// A floor lays out the bare MPI baseline, which moves the store's bytes with no
// planning, checksums or failure handling. The pieces of all ranks are dealt
// into one row of slots, and each rank's window holds a stretch of that row for
// each copy. With a shift they go where the store's do instead.
type floor struct {
	*run
	pieceBytes, pieces int64 // of one rank's data
}

func (f floor) lengthOf(piece int64) int64 {
	return min(f.pieceBytes, f.PerRankBytes-piece*f.pieceBytes)
}

func (f floor) puts() (list []bare.Transfer) {
	ranks, replicas := int64(f.Ranks), int64(f.replicas())
	for replica := range replicas {
		for piece := range f.pieces {
			slot := piece*ranks + int64(f.me)
			if f.shift > 0 {
				slot = int64(f.me+f.shift)%ranks*f.pieces + piece
			}
			list = append(list, bare.Transfer{
				Local:  piece * f.pieceBytes,
				Remote: (replica*f.pieces + slot%f.pieces) * f.pieceBytes,
				Rank:   int32((slot/f.pieces + replica*ranks/replicas) % ranks),
				Bytes:  int32(f.lengthOf(piece)),
			})
		}
	}
	return list
}

// gets reads so many bytes of first copies, from all other ranks in turn.
func (f floor) gets(bytes int64) (list []bare.Transfer) {
	for offset := int64(0); offset < bytes; offset += f.pieceBytes {
		holder := (f.me + 1 + len(list)%(f.Ranks-1)) % f.Ranks
		list = append(list, bare.Transfer{Local: offset, Remote: offset, Rank: int32(holder), Bytes: int32(min(f.pieceBytes, bytes-offset))})
	}
	return list
}

// consume checks the output of gets.
func (f floor) consume(gets []bare.Transfer) error {
	for _, get := range gets {
		slot := int64(get.Rank)*f.pieces + get.Remote/f.pieceBytes
		piece, owner := slot/int64(f.Ranks), slot%int64(f.Ranks)
		if f.shift > 0 {
			piece, owner = slot%f.pieces, slot/f.pieces
		}
		data := f.output[get.Local:][:min(int64(get.Bytes), f.lengthOf(piece))]
		if err := consume(data, uint64(owner*f.PerRankBytes+piece*f.pieceBytes), f.edition); err != nil {
			return err
		}
	}
	return nil
}

// measureBare is one repeat of the main operations in bare MPI.
func (r *run) measureBare() error {
	f := floor{run: r, pieceBytes: min(floorPieceBytes, r.PerRankBytes)}
	f.pieces = (r.PerRankBytes + f.pieceBytes - 1) / f.pieceBytes
	puts := f.puts()
	var window *bare.Window
	err := r.measure(BareMPI, SubmitFirst, func() (err error) {
		if window, err = bare.Open(r.comm, int64(r.replicas())*f.pieces*f.pieceBytes); err != nil {
			return err
		}
		return window.Put(r.input, puts)
	}, nil)
	if err != nil {
		return err
	}
	r.rewrite()
	if err := r.measure(BareMPI, SubmitAgain, func() error { return window.Put(r.input, puts) }, nil); err != nil {
		return err
	}
	load := func(op Op, bytes int64, times int) error {
		gets := f.gets(bytes)
		return r.measure(BareMPI, op, func() error { return window.Get(r.output, gets, times) }, func() error { return f.consume(gets) })
	}
	for _, op := range bulkLoads {
		if err := load(op, int64(r.bytesOf(r.request(op).Count)), 1); err != nil {
			return err
		}
	}
	if err := load(LoadSmall, smallBytes, smallLoads); err != nil {
		return err
	}
	return window.Close()
}
