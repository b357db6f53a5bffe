package replica

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"math/rand/v2"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/layout"
)

// times multiplies in GF(2⁸), modulo x⁸+x⁴+x³+x²+1.
func times(a, b byte) (product byte) {
	for ; b > 0; a, b = a<<1^a>>7*0x1d, b>>1 {
		product ^= a * (b & 1)
	}
	return product
}

func over(a byte) (inverse byte) {
	for times(a, inverse) != 1 {
		inverse++
	}
	return inverse
}

// The code is part of the format of resident copies, whatever library computes it.
func TestTheCodeIsTheDocumentedOne(t *testing.T) {
	random := rand.NewChaCha8([32]byte{})
	for _, code := range []layout.Parity{{K: 2, M: 1}, {K: 4, M: 2}, {K: 2, M: 5}, {K: 20, M: 12}} {
		v, err := NewVersion(Record{BlockSize: 1, Layout: layout.Config{BlockSize: 1, Ranks: 32, Parity: code}}, 0)
		if err != nil {
			t.Fatal(err)
		}
		parts := make([][]byte, code.K+code.M)
		for place := range parts {
			parts[place] = make([]byte, 201)
			_, _ = random.Read(parts[place])
		}
		if err := v.solveParts(parts, 1<<len(parts)-1<<code.K); err != nil {
			t.Fatal(err)
		}
		for place := code.K; place < len(parts); place++ {
			want := make([]byte, 201)
			for i, data := range parts[:code.K] {
				factor := over(byte(place ^ i))
				for at := range want {
					want[at] ^= times(factor, data[at])
				}
			}
			if !bytes.Equal(parts[place], want) {
				t.Errorf("%v: place %d has other parity", code, place)
			}
		}
	}
}

func stripedLegacy() *Legacy {
	l := sampleLegacy(layout.Permuted)
	l.Layout.Replicas, l.Layout.Parity, l.Moves = 0, layout.Parity{K: 3, M: 2}, 1
	return l
}

// See TestFormat1KeepsItsMeaning.
func TestFormat1KeepsItsMeaningWithParity(t *testing.T) {
	const record, want = "0129cef5b7f70f07010502a38d06c3be9201c8be920118010700030200000700000800000001010a01010b01018080808080808080800102020d03030401808080808080c0ac400001808080808080c0b44001808080808080c0ac400002020000050105020080808002808080010080808001808080048080800103020003023235ee8c0601000001032f0100", uint64(0xb3e49f3fef5f06c5)
	data, _ := hex.DecodeString(record)
	_, v, err := DecodeLegacy(data)
	if err != nil {
		t.Fatal(err)
	}
	meaning := xxh3.New()
	for seat := range v.Members {
		for id, c := range v.copies.Held(seat) {
			_, _ = fmt.Fprintln(meaning, id, v.bytesOf(id), c.Rank, v.address(c), v.sumsAt(0), v.codedAt(0))
		}
	}
	slot := bytes.Repeat([]byte("parity"), int(v.slotBytes))[:v.slotBytes]
	v.seal(v.firstParity+1, slot, 0, v.rangeBytes)
	if _, _ = meaning.Write(slot); meaning.Sum64() != want {
		t.Errorf("the stripes hash to %#x, want %#x", meaning.Sum64(), want)
	}
}
