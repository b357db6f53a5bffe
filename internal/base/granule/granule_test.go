package granule

import (
	"bytes"
	"math/rand/v2"
	"testing"

	"github.com/zeebo/xxh3"
)

// Ranks on different processors must agree on every hash.
func TestHashIsXXH3(t *testing.T) {
	memory := make([]byte, Bytes+64)
	_, _ = rand.NewChaCha8([32]byte{1}).Read(memory) // never fails
	for i := range 3 * Bytes {
		data := memory[i%64:][:Bytes]
		data[i%Bytes] ^= 1 << (i % 8)
		for _, src := range [][]byte{data, data[:i%Bytes]} {
			want, at := xxh3.Hash(src), i%61
			got, wantCopy := make([]byte, len(memory)), make([]byte, len(memory))
			copy(wantCopy[at:], src)
			if Hash(src) != want || Copy(got[at:], src) != want || !bytes.Equal(got, wantCopy) {
				t.Fatalf("round %d: %d bytes hash or copy wrongly", i, len(src))
			}
			clear(got)
			streamed := Stream(got[at:], src)
			if Fence(); streamed != want || !bytes.Equal(got, wantCopy) {
				t.Fatalf("round %d: %d bytes stream wrongly", i, len(src))
			}
		}
		if hasKernel && kernel(nil, (*[Bytes]byte)(data), false) != xxh3.Hash(data) { // whether or not Hash chose it
			t.Fatalf("round %d: the kernel hashes wrongly", i)
		}
	}
}

func BenchmarkHash(b *testing.B) {
	data := make([]byte, 256<<10)
	for name, hash := range map[string]func([]byte) uint64{"granule": Hash, "library": xxh3.Hash} {
		b.Run(name, func(b *testing.B) {
			b.SetBytes(int64(len(data)))
			clear(data)
			for b.Loop() {
				for at := 0; at < len(data); at += Bytes {
					hash(data[at:][:Bytes])
				}
			}
		})
	}
}
