package trace

import (
	"debug/elf"
	"io"
	"sort"
)

// A frameIndex says where each function of a file starts and ends. It is the table
// that unwinders search (.eh_frame_hdr), which stripping keeps.
type frameIndex struct {
	lib     *library
	file    io.ReaderAt
	address uint64
	entries []byte // two offsets from address each: of a function, and of its description
}

// readFrameIndex knows only the encoding that linkers write.
func (lib *library) readFrameIndex(r io.ReaderAt, file *elf.File) frameIndex {
	const header, headerBytes, maxBytes = "\x01\x1b\x03\x3b", 12, 64 << 20
	x := frameIndex{lib: lib, file: r}
	for _, segment := range file.Progs {
		if segment.Type == elf.PT_GNU_EH_FRAME && segment.Filesz >= headerBytes && segment.Filesz < maxBytes {
			if table := readAt(r, segment.Off, int(segment.Filesz)); string(table[:len(header)]) == header {
				entries := table[headerBytes:]
				x.address, x.entries = segment.Vaddr, entries[:min(uint64(len(entries)), 8*uint64(order.Uint32(table[8:])))]
			}
		}
	}
	return x
}

func (x frameIndex) word(i int) uint64 {
	return x.address + uint64(int32(order.Uint32(x.entries[4*i:])))
}

// around returns the function that has an address, or an empty stretch.
func (x frameIndex) around(address uint64) stretch {
	i := sort.Search(len(x.entries)/8, func(i int) bool { return x.word(2*i) > address }) - 1
	if i < 0 {
		return stretch{}
	}
	// A description is its length, a link, and the function's place and size.
	const placeAt, sizeAt, maxBytes = 8, 12, 1 << 20
	start, at := x.word(2*i), x.word(2*i+1)
	description := readAt(x.file, x.lib.fileOffset(at), sizeAt+4)
	place, size := at+placeAt+uint64(int32(order.Uint32(description[placeAt:]))), uint64(order.Uint32(description[sizeAt:]))
	if place != start || address-start >= size || size > maxBytes || x.lib.fileOffset(start) == 0 {
		return stretch{}
	}
	return stretch{start, readAt(x.file, x.lib.fileOffset(start), int(size))}
}
