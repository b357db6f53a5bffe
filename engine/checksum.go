package engine

import (
	"encoding/binary"

	"github.com/zeebo/xxh3"
)

// Each granule of a range has a checksum, so a small load verifies little more
// than it reads. A checksum also depends on the granule's place in the stream
// and on its version, so that intact bytes from anywhere else do not pass.
const (
	granuleBytes = 4096
	sumBytes     = 8
)

func sumsBytes(dataBytes uint64) uint64 {
	return (dataBytes + granuleBytes - 1) / granuleBytes * sumBytes
}

func checksum(granule []byte, streamOffset, salt uint64) uint64 {
	const odd = 0x9e3779b97f4a7c15 // so that distinct offsets give distinct products
	return xxh3.Hash(granule) ^ streamOffset*odd ^ salt
}

// appendSums appends the checksums of data, which starts at a granule.
func appendSums(sums, data []byte, streamOffset, salt uint64) []byte {
	for len(data) > 0 {
		n := min(len(data), granuleBytes)
		sums = binary.LittleEndian.AppendUint64(sums, checksum(data[:n], streamOffset, salt))
		data, streamOffset = data[n:], streamOffset+granuleBytes
	}
	return sums
}

// verify reports whether data, which starts at a granule, matches sums.
func verify(data, sums []byte, streamOffset, salt uint64) bool {
	for len(data) > 0 {
		n := min(len(data), granuleBytes)
		if binary.LittleEndian.Uint64(sums) != checksum(data[:n], streamOffset, salt) {
			return false
		}
		data, sums, streamOffset = data[n:], sums[sumBytes:], streamOffset+granuleBytes
	}
	return true
}

// resalt moves sums from one version to another. A bad one stays bad.
func resalt(sums []byte, from, to uint64) {
	for ; len(sums) > 0; sums = sums[sumBytes:] {
		binary.LittleEndian.PutUint64(sums, binary.LittleEndian.Uint64(sums)^from^to)
	}
}
