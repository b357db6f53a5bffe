#include "textflag.h"

// Y0 and Y1 are XXH3's eight lanes. XXH3 also adds each input word to the lane
// beside its own; Y2 and Y3 collect those words, to be swapped once a block.

#define HALF(at, key, lanes, words) \
	VMOVDQU  (at)(SI), Y4      \
	VPXOR    (key)(DX), Y4, Y5 \
	VPADDQ   Y4, words, words  \
	VPSRLQ   $32, Y5, Y6       \
	VPMULUDQ Y5, Y6, Y5        \
	VPADDQ   Y5, lanes, lanes

#define READ(i, key) \
	PREFETCHT0 (64*i+2048)(SI) \
	HALF(64*i, key, Y0, Y2)    \
	HALF(64*i+32, key+32, Y1, Y3)

#define COPY(i, key) \
	HALF(64*i, key, Y0, Y2)       \
	VMOVDQU Y4, (64*i)(DI)        \
	HALF(64*i+32, key+32, Y1, Y3) \
	VMOVDQU Y4, (64*i+32)(DI)

// In halves, because malloc aligns to 16 bytes only.
#define STORE_PAST_CACHE(at) \
	VEXTRACTI128 $1, Y4, X8   \
	VMOVNTDQ     X4, (at)(DI) \
	VMOVNTDQ     X8, (at+16)(DI)

#define STREAM(i, key) \
	HALF(64*i, key, Y0, Y2)       \
	STORE_PAST_CACHE(64*i)        \
	HALF(64*i+32, key+32, Y1, Y3) \
	STORE_PAST_CACHE(64*i+32)

#define FIVE(STRIPE, i) \
	STRIPE(i, 8*i)         \
	STRIPE((i+1), 8*(i+1)) \
	STRIPE((i+2), 8*(i+2)) \
	STRIPE((i+3), 8*(i+3)) \
	STRIPE((i+4), 8*(i+4))

#define SWAP_IN(lanes, words) \
	VPSHUFD $0x4e, words, words \
	VPADDQ  words, lanes, lanes

// lanes = (lanes ^ lanes>>47 ^ key) * the 32-bit prime in Y7
#define SCRAMBLE(lanes, key) \
	VPSRLQ   $47, lanes, Y4          \
	VPXOR    (key)(DX), lanes, lanes \
	VPXOR    Y4, lanes, lanes        \
	VPSRLQ   $32, lanes, Y4          \
	VPMULUDQ Y7, lanes, lanes        \
	VPMULUDQ Y7, Y4, Y4              \
	VPSLLQ   $32, Y4, Y4             \
	VPADDQ   Y4, lanes, lanes

// A block is 16 stripes of 64 bytes. The very last stripe has a key of its own.
#define GRANULE(STRIPE) \
	VMOVDQU      (AX), Y0   \
	VMOVDQU      32(AX), Y1 \
	VPBROADCASTD 56(AX), Y7 \
	MOVL         $4, CX     \
block:                      \
	VPXOR Y2, Y2, Y2        \
	VPXOR Y3, Y3, Y3        \
	FIVE(STRIPE, 0)         \
	FIVE(STRIPE, 5)         \
	FIVE(STRIPE, 10)        \
	DECL  CX                \
	JZ    last              \
	STRIPE(15, 120)         \
	SWAP_IN(Y0, Y2)         \
	SWAP_IN(Y1, Y3)         \
	SCRAMBLE(Y0, 128)       \
	SCRAMBLE(Y1, 160)       \
	ADDQ  $1024, SI         \
	ADDQ  $1024, DI         \
	JMP   block             \
last:                       \
	STRIPE(15, 121)         \
	SWAP_IN(Y0, Y2)         \
	SWAP_IN(Y1, Y3)         \
	VMOVDQU Y0, (BX)        \
	VMOVDQU Y1, 32(BX)      \
	VZEROUPPER

// func accumulate(lanes, initial *[8]uint64, secret *[192]byte, src *[Bytes]byte)
TEXT ·accumulate(SB), NOSPLIT, $0-32
	MOVQ lanes+0(FP), BX
	MOVQ initial+8(FP), AX
	MOVQ secret+16(FP), DX
	MOVQ src+24(FP), SI
	GRANULE(READ)
	RET

// func accumulateCopy(lanes, initial *[8]uint64, secret *[192]byte, src, dst *[Bytes]byte)
TEXT ·accumulateCopy(SB), NOSPLIT, $0-40
	MOVQ lanes+0(FP), BX
	MOVQ initial+8(FP), AX
	MOVQ secret+16(FP), DX
	MOVQ src+24(FP), SI
	MOVQ dst+32(FP), DI
	GRANULE(COPY)
	RET

// func accumulateStream(lanes, initial *[8]uint64, secret *[192]byte, src, dst *[Bytes]byte)
TEXT ·accumulateStream(SB), NOSPLIT, $0-40
	MOVQ lanes+0(FP), BX
	MOVQ initial+8(FP), AX
	MOVQ secret+16(FP), DX
	MOVQ src+24(FP), SI
	MOVQ dst+32(FP), DI
	GRANULE(STREAM)
	RET

// func fence()
TEXT ·fence(SB), NOSPLIT, $0-0
	SFENCE
	RET
