// Package granule hashes the units that the store verifies.
package granule

import (
	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/plain"
)

// Bytes is the length of a whole granule.
const Bytes = 4096

// Hash is 64-bit XXH3 with no seed, and fastest on a whole granule.
func Hash(data []byte) uint64 {
	if kernelHashes && len(data) == Bytes {
		return kernel(nil, (*[Bytes]byte)(data), false)
	}
	return xxh3.Hash(data)
}

// Copy copies src to the start of dst and returns its [Hash]. The hashing hides
// in the time spent waiting for memory.
func Copy(dst, src []byte) uint64 {
	if hasKernel && len(src) == Bytes {
		return kernel((*[Bytes]byte)(dst), (*[Bytes]byte)(src), false)
	}
	copy(dst[:len(src)], src)
	return xxh3.Hash(src)
}

// Streams reports whether [Stream] goes past the cache for dst. It is left at that
// on processors with AVX-512, which hash in the cache at little cost.
func Streams(dst []byte) bool { return kernelHashes && plain.Address(dst)%16 == 0 }

// Stream is [Copy] to memory that is too large to stay in the cache, which it
// saves reading first. [Fence] is due before another thread looks at dst.
func Stream(dst, src []byte) uint64 {
	if len(src) == Bytes && Streams(dst) {
		return kernel((*[Bytes]byte)(dst), (*[Bytes]byte)(src), true)
	}
	return Copy(dst, src)
}

// Fence completes this thread's streams.
func Fence() { fence() }
