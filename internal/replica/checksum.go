package replica

import (
	"encoding/binary"

	"github.com/rmastore/rmastore/internal/base/granule"
)

// Each granule of a range has a checksum, so a small load verifies little more
// than it reads. A checksum also depends on the granule's place in the stream
// and on its version, so that intact bytes from anywhere else do not pass.
const (
	granuleBytes = granule.Bytes
	sumBytes     = 8
)

func sumsBytes(dataBytes uint64) uint64 {
	return (dataBytes + granuleBytes - 1) / granuleBytes * sumBytes
}

// A sink is where bytes are copied as they are hashed. The zero value is nowhere.
type sink struct {
	dst []byte
	// bulk says that dst is part of more than the cache will keep.
	bulk bool
}

// bulkBytes is about a core's share of the last cache.
const bulkBytes = 4 << 20

func (to sink) finish() {
	if to.bulk {
		granule.Fence()
	}
}

// checksum is that of the granule at data[at:], which it also copies to the same
// place in the sink. streamOffset is that of data.
func checksum(to sink, data []byte, at int, streamOffset, salt uint64) uint64 {
	const odd = 0x9e3779b97f4a7c15 // so that distinct offsets give distinct products
	place, part := (streamOffset+uint64(at))*odd^salt, data[at:min(at+granuleBytes, len(data))]
	switch {
	case to.dst == nil:
		return granule.Hash(part) ^ place
	case to.bulk:
		return granule.Stream(to.dst[at:], part) ^ place
	}
	return granule.Copy(to.dst[at:], part) ^ place
}

// appendSums appends the checksums of data, which starts at a granule, and
// copies data to dst on the way unless that is nil.
func appendSums(sums, dst, data []byte, streamOffset, salt uint64) []byte {
	for at := 0; at < len(data); at += granuleBytes {
		sums = binary.LittleEndian.AppendUint64(sums, checksum(sink{dst: dst}, data, at, streamOffset, salt))
	}
	return sums
}

// verify reports whether data, which starts at a granule, matches sums.
func verify(data, sums []byte, streamOffset, salt uint64) bool {
	return copyVerified(sink{}, data, sums, streamOffset, salt)
}

// copyVerified is verify that also copies data to the sink, as far as it gets.
func copyVerified(to sink, data, sums []byte, streamOffset, salt uint64) bool {
	good := true
	for at := 0; at < len(data) && good; at, sums = at+granuleBytes, sums[sumBytes:] {
		good = binary.LittleEndian.Uint64(sums) == checksum(to, data, at, streamOffset, salt)
	}
	to.finish()
	return good
}

// resalt moves sums from one version to another. A bad one stays bad.
func resalt(sums []byte, from, to uint64) {
	for ; len(sums) > 0; sums = sums[sumBytes:] {
		binary.LittleEndian.PutUint64(sums, binary.LittleEndian.Uint64(sums)^from^to)
	}
}
