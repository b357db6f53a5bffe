package checkpoint

import (
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/rmastore/rmastore/engine"
)

// A checkpoint is one version of a store whose blocks are bytes. docs/regions.md
// gives its format, which every later release must read.
const (
	magic          = "RMAREGNS"
	format         = 1
	trailerBytes   = 64
	directoryBytes = 16 // for each rank
	entryBytes     = 24 // without the name
	maxBytes       = 1 << 60
)

// A class is a kind of region, perhaps with the flag static.
type class uint32

const (
	private class = iota
	shared
	part
	stream

	static class = 0x100
)

func (c class) kind() class { return c &^ static }

// common reports whether all ranks have the region together.
func (c class) common() bool { return c.kind() == shared || c.kind() == part }

func (c class) String() string {
	text := [...]string{"private", "shared", "a part of an array", "a stream"}[c.kind()]
	if c&static != 0 {
		return "static and " + text
	}
	return text
}

// A lineage tells the checkpoints of one computation from those of any other.
type lineage [16]byte

// The flags of a trailer.
const (
	hasPrivate = 1 << iota
	hasStatic
)

// A trailer ends a checkpoint. The directory is just before it, and the table of
// common regions before that.
type trailer struct {
	Lineage     lineage
	Step        uint64
	Ranks       uint64
	CommonBytes uint64
	Flags       uint64
	Format      uint64
	Magic       [8]byte
}

func (t trailer) appendTo(data []byte) []byte {
	t.Format, t.Magic = format, [8]byte([]byte(magic))
	data = append(data, t.Lineage[:]...)
	for _, n := range [...]uint64{t.Step, t.Ranks, t.CommonBytes, t.Flags, t.Format} {
		data = binary.LittleEndian.AppendUint64(data, n)
	}
	return append(data, t.Magic[:]...)
}

var (
	errForeign   = mismatchf("what was saved there is not a checkpoint of regions")
	errMalformed = errors.New("the checkpoint's tables are malformed")
)

// parseTrailer reads the end of a checkpoint of total bytes.
func parseTrailer(data []byte, total uint64) (t trailer, err error) {
	if _, err := binary.Decode(data, binary.LittleEndian, &t); err != nil || string(t.Magic[:]) != magic {
		return t, errForeign
	}
	room := total - trailerBytes
	switch {
	case t.Format != format:
		return t, mismatchf("it has format %d, and this release of rmastore reads format %d", t.Format, format)
	case t.Ranks == 0 || t.Ranks > room/directoryBytes || t.CommonBytes > room-t.Ranks*directoryBytes || t.Flags&^(hasPrivate|hasStatic) != 0:
		return t, errMalformed
	}
	return t, nil
}

// An entry is one region in a table.
type entry struct {
	name         string
	class        class
	engine.Range // of its bytes; for a part, the whole array's
}

func (e entry) String() string {
	if e.class == stream {
		return fmt.Sprintf("stream %q", e.name)
	}
	return fmt.Sprintf("region %q", e.name)
}

func appendRange(data []byte, r engine.Range) []byte {
	return binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(data, r.First), r.Count)
}

func parseRange(data []byte) engine.Range {
	return engine.Range{First: binary.LittleEndian.Uint64(data), Count: binary.LittleEndian.Uint64(data[8:])}
}

func (e entry) appendTo(table []byte) []byte {
	table = binary.LittleEndian.AppendUint32(appendRange(table, e.Range), uint32(e.class))
	return append(binary.LittleEndian.AppendUint32(table, uint32(len(e.name))), e.name...)
}

func parseTable(table []byte) (entries []entry, err error) {
	for len(table) > 0 {
		if len(table) < entryBytes {
			return nil, errMalformed
		}
		e := entry{Range: parseRange(table), class: class(binary.LittleEndian.Uint32(table[16:]))}
		length := int(binary.LittleEndian.Uint32(table[20:]))
		if table = table[entryBytes:]; length > len(table) || e.class.kind() > stream || e.First > maxBytes || e.Count > maxBytes {
			return nil, errMalformed
		}
		e.name, table = string(table[:length]), table[length:]
		entries = append(entries, e)
	}
	return entries, nil
}
