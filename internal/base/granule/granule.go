// Package granule hashes the units that the store verifies.
package granule

import "github.com/zeebo/xxh3"

// Bytes is the length of a whole granule.
const Bytes = 4096

// Hash is 64-bit XXH3 with no seed, and fastest on a whole granule.
func Hash(data []byte) uint64 {
	if kernelHashes && len(data) == Bytes {
		return kernel(nil, (*[Bytes]byte)(data))
	}
	return xxh3.Hash(data)
}

// Copy copies src to the start of dst and returns its [Hash]. The hashing hides
// in the time spent waiting for memory.
func Copy(dst, src []byte) uint64 {
	if hasKernel && len(src) == Bytes {
		return kernel((*[Bytes]byte)(dst), (*[Bytes]byte)(src))
	}
	copy(dst[:len(src)], src)
	return xxh3.Hash(src)
}
