package bench

import (
	"encoding/binary"
	"fmt"
)

// The data of a run is a pattern in which every byte depends on its position
// and on an edition, so that neither misplaced nor stale bytes pass a check.

const wordBytes = 8

func patternWord(index, edition uint64) uint64 {
	x := (index + 1 + edition<<44) * 0x9e3779b97f4a7c15
	return x ^ x>>29
}

func patternByte(offset, edition uint64) byte {
	return byte(patternWord(offset/wordBytes, edition) >> (offset % wordBytes * 8))
}

// fill writes the part of the pattern that starts at offset.
func fill(data []byte, offset, edition uint64) {
	for len(data) > 0 {
		for ; offset%wordBytes == 0 && len(data) >= wordBytes; data, offset = data[wordBytes:], offset+wordBytes {
			binary.LittleEndian.PutUint64(data, patternWord(offset/wordBytes, edition))
		}
		if len(data) > 0 {
			data[0] = patternByte(offset, edition)
			data, offset = data[1:], offset+1
		}
	}
}

// consume checks that data is what fill writes, and zeroes it so that the next
// load cannot pass by doing nothing.
func consume(data []byte, offset, edition uint64) error {
	defer clear(data)
	for len(data) > 0 {
		for offset%wordBytes == 0 && len(data) >= wordBytes && binary.LittleEndian.Uint64(data) == patternWord(offset/wordBytes, edition) {
			data, offset = data[wordBytes:], offset+wordBytes
		}
		if len(data) > 0 {
			if data[0] != patternByte(offset, edition) {
				return fmt.Errorf("byte %d of the data came back wrong", offset)
			}
			data, offset = data[1:], offset+1
		}
	}
	return nil
}
