package spill

import (
	"encoding/binary"
	"fmt"
	"math"

	"github.com/zeebo/xxh3"
)

// Parts and manifests share one frame: a header, then a body cut into chunks
// that each carry a checksum.
const (
	magic         = "RMASPILL"
	formatVersion = 1

	headerBytes = 112
	chunkBytes  = 4096
	sumBytes    = 8
	frameBytes  = chunkBytes + sumBytes

	spanBytes  = 16 // an entry of a part's index
	routeBytes = 20 // an entry of the manifest's routes

	// manifestPart stands in the header's part field of a manifest.
	manifestPart = -1
)

var le = binary.LittleEndian

// header opens every file.
type header struct {
	Version
	part      int
	extents   uint64 // entries in a part's index, or in the manifest's routes
	dataBytes uint64 // a part's share of the stream; 0 in a manifest
	indexSum  uint64 // checksum of a part's index; 0 in a manifest
	written   int64  // in a manifest, the last part's Unix time in ns; 0 in a part
}

// span is an entry of a part's index: one extent, without its data.
type span struct{ offset, length uint64 }

// route says where the stream's bytes are, from offset up to the next route's.
type route struct {
	offset   uint64
	position uint64 // within the part's data
	part     uint32
}

// piece is a route together with the offset at which it ends.
type piece struct {
	route
	end uint64
}

func (h header) encode() []byte {
	b := append(make([]byte, 0, headerBytes), magic...)
	b = le.AppendUint32(b, formatVersion)
	b = le.AppendUint32(b, uint32(h.part))
	for _, field := range []uint64{
		h.Number, h.ID, h.Blocks, uint64(h.BlockSize), h.Bytes, h.Length, uint64(h.Parts),
		h.extents, h.dataBytes, h.indexSum, uint64(h.written),
	} {
		b = le.AppendUint64(b, field)
	}
	return le.AppendUint64(b, xxh3.Hash(b))
}

// sum is the header's checksum, which identifies the file.
func (h header) sum() uint64 { return le.Uint64(h.encode()[headerBytes-sumBytes:]) }

// decodeHeader parses headerBytes bytes. The sizes in a header that it accepts
// are small enough for bodyBytes and fileBytes not to overflow.
func decodeHeader(b []byte) (header, error) {
	if string(b[:len(magic)]) != magic {
		return header{}, corruptf("does not start with %q", magic)
	}
	// Checked before the format, so that a flipped bit is not taken for a newer one.
	if xxh3.Hash(b[:headerBytes-sumBytes]) != le.Uint64(b[headerBytes-sumBytes:]) {
		return header{}, corruptf("the header fails its checksum")
	}
	format := le.Uint32(b[8:])
	if format > formatVersion {
		return header{}, fmt.Errorf("%w: format %d, and this build reads format %d", ErrNewerFormat, format, formatVersion)
	}
	blockSize, parts := le.Uint64(b[40:]), le.Uint64(b[64:])
	if format == 0 || blockSize > math.MaxInt || parts > maxParts {
		return header{}, corruptf("impossible header: format %d, block size %d, %d parts", format, blockSize, parts)
	}
	h := header{
		Version: Version{
			Number: le.Uint64(b[16:]), ID: le.Uint64(b[24:]), Blocks: le.Uint64(b[32:]),
			BlockSize: int(blockSize), Bytes: le.Uint64(b[48:]), Length: le.Uint64(b[56:]), Parts: int(parts),
		},
		part:      int(int32(le.Uint32(b[12:]))),
		extents:   le.Uint64(b[72:]),
		dataBytes: le.Uint64(b[80:]),
		indexSum:  le.Uint64(b[88:]),
		written:   int64(le.Uint64(b[96:])),
	}
	if err := h.validate(); err != nil {
		return header{}, corruptf("%v", err)
	}
	covered := h.dataBytes
	if h.part == manifestPart {
		covered = h.Bytes
	}
	if h.part < manifestPart || h.part >= h.Parts || h.dataBytes > h.Bytes ||
		h.extents > min(covered, maxBytes/routeBytes) || (h.extents == 0 && covered > 0) {
		return header{}, corruptf("impossible header: part %d of %d, %d extents, %d bytes", h.part, h.Parts, h.extents, covered)
	}
	return h, nil
}

// dataStart is where in a part's body the data follows the index.
func (h header) dataStart() uint64 { return h.extents * spanBytes }

// routesStart is where in a manifest's body the routes follow the parts' checksums.
func (h header) routesStart() uint64 { return uint64(h.Parts) * sumBytes }

func (h header) bodyBytes() uint64 {
	if h.part == manifestPart {
		return h.routesStart() + h.extents*routeBytes
	}
	return h.dataStart() + h.dataBytes
}

func (h header) chunks() uint64    { return (h.bodyBytes() + chunkBytes - 1) / chunkBytes }
func (h header) fileBytes() uint64 { return headerBytes + h.bodyBytes() + h.chunks()*sumBytes }

// chunkSum ties a chunk to its file and its place in it.
func chunkSum(data []byte, headerSum, chunk uint64) uint64 {
	return xxh3.HashSeed(data, headerSum+chunk)
}
