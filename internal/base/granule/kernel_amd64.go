package granule

import (
	"encoding/binary"
	"encoding/hex"
	"math/bits"

	"golang.org/x/sys/cpu"
)

// The kernel is XXH3 for one length, which saves a fifth of the library's time.
// With AVX-512 the library has a wider loop, and the kernel only serves copies.
var (
	hasKernel    = cpu.X86.HasAVX2
	kernelHashes = hasKernel && !cpu.X86.HasAVX512F
)

// The constants are those of the XXH3 specification.
const (
	prime64 = 0x9e3779b185ebca87
	mixer   = 0x165667919e3779f9
)

var (
	initial = [8]uint64{
		0xc2b2ae3d, prime64, 0xc2b2ae3d27d4eb4f, 0x165667b19e3779f9,
		0x85ebca77c2b2ae63, 0x85ebca77, 0x27d4eb2f165667c5, 0x9e3779b1,
	}
	secret = func() [192]byte {
		decoded, _ := hex.DecodeString( // a constant
			"b8fe6c3923a44bbe7c01812cf721ad1cded46de9839097db7240a4a4b7b3671fcb79e64eccc0e578825ad07dccff7221" +
				"b8084674f743248ee03590e6813a264c3c2852bb91c300cb88d0658b1b532ea371644897a20df94e3819ef46a9deacd8" +
				"a8fa763fe39c343ff9dcbbc7c70b4f1d8a51e04bcdb45931c89f7ec9d9787364eac5ac8334d3ebc3c581a0fffa1363eb" +
				"170ddd51b7f0da49d316552629d4689e2b16be587d47a1fc8ff8b8d17ad031ce45cb3a8f95160428afd7fbcabb4b407e")
		return [192]byte(decoded)
	}()
)

//go:noescape
func accumulate(lanes, initial *[8]uint64, secret *[192]byte, src *[Bytes]byte)

//go:noescape
func accumulateCopy(lanes, initial *[8]uint64, secret *[192]byte, src, dst *[Bytes]byte)

//go:noescape
func accumulateStream(lanes, initial *[8]uint64, secret *[192]byte, src, dst *[Bytes]byte)

func fence()

// kernel hashes src, and copies it to dst unless that is nil.
func kernel(dst, src *[Bytes]byte, stream bool) uint64 {
	var lanes [8]uint64
	switch {
	case dst == nil:
		accumulate(&lanes, &initial, &secret, src)
	case stream:
		accumulateStream(&lanes, &initial, &secret, src, dst)
	default:
		accumulateCopy(&lanes, &initial, &secret, src, dst)
	}
	const mergeKeyAt = 11
	fold := func(i int) uint64 {
		key := secret[mergeKeyAt+8*i:]
		hi, lo := bits.Mul64(lanes[i]^binary.LittleEndian.Uint64(key), lanes[i+1]^binary.LittleEndian.Uint64(key[8:]))
		return hi ^ lo
	}
	h := Bytes*prime64%(1<<64) + fold(0) + fold(2) + fold(4) + fold(6)
	h = (h ^ h>>37) * mixer
	return h ^ h>>32
}
