// Package pattern makes test data in which every byte depends on its position
// and on a seed, so that bytes from any other place or version show.
package pattern

import (
	"bytes"
	"encoding/binary"
	"fmt"
)

func word(seed, index uint64) uint64 {
	x := (index + 1 + seed<<40) * 0x9e3779b97f4a7c15
	x = (x ^ x>>32 ^ seed) * 0xd6e8feb86659fd93
	return x ^ x>>29
}

// Fill writes the pattern's bytes from offset on.
func Fill(data []byte, seed, offset uint64) {
	for len(data) > 0 {
		w := word(seed, offset/8)
		if offset%8 == 0 && len(data) >= 8 {
			binary.LittleEndian.PutUint64(data, w)
			data, offset = data[8:], offset+8
			continue
		}
		data[0] = byte(w >> (offset % 8 * 8))
		data, offset = data[1:], offset+1
	}
}

// New returns length bytes of the pattern from offset on.
func New(seed, offset, length uint64) []byte {
	data := make([]byte, length)
	Fill(data, seed, offset)
	return data
}

// Check names the first byte of data that is not the pattern's.
func Check(data []byte, seed, offset uint64) error {
	var want [4096]byte
	for len(data) > 0 {
		n := min(len(data), len(want))
		if Fill(want[:n], seed, offset); !bytes.Equal(data[:n], want[:n]) {
			i := 0
			for data[i] == want[i] {
				i++
			}
			return fmt.Errorf("byte %d of pattern %d is %#02x, want %#02x", offset+uint64(i), seed, data[i], want[i])
		}
		data, offset = data[n:], offset+uint64(n)
	}
	return nil
}
