package replica

import (
	"bytes"
	"encoding/hex"
	"fmt"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/layout"
)

// sampleLegacy has uneven nodes, and a death, a spare and two repairs behind it.
func sampleLegacy(placement layout.Placement) *Legacy {
	nodes := []int{0, 0, 1, 1, 1, 2, 3}
	return &Legacy{
		Record: Record{
			Summary: Summary{Number: 41, Blocks: 100_003, Bytes: 100_003*24 - 5}, ID: 0xfeedface, BlockSize: 24, StreamBytes: 100_003 * 24, Checksums: true,
			Layout: layout.Config{
				Blocks: 100_003, BlockSize: 24, Ranks: 7, Replicas: 3, Placement: placement,
				Topology: layout.Topology{Domain: nodes, Node: nodes, Links: [][]float64{{100}, nil, {200}, {100}}},
			},
			Members: []int{Nobody, Nobody, Nobody, Nobody, Nobody, Nobody, Nobody},
			Extents: []Extent{{4 << 20, 2 << 20}, {0, 2 << 20}, {8 << 20, 2 << 20}},
			History: []Event{{killed, 2}, {repaired, 0}, {killed, 5}, {replaced, 5}, {repaired, 0}},
		},
		Origin: 7, Arenas: []uint64{7, 8, 0, 10, 11, 1 << 63, 13},
		Owned: ownershipOf([]Run{{Range: Range{Count: 3}, Rows: 2, Stride: 50}, RunOf(Range{First: 53, Count: 99_950})}, nil, []Run{RunOf(Range{First: 3, Count: 47})}),
	}
}

func (l *Legacy) encode() []byte { return l.assemble(nil, l.encodeSeats(), encodeOwned(l.Owned)) }

func TestLegacyRoundTrip(t *testing.T) {
	want := sampleLegacy(layout.Permuted)
	got, _, err := DecodeLegacy(want.encode())
	if err != nil || !reflect.DeepEqual(got, want) {
		t.Fatalf("got %+v, %v, want %+v", got, err, want)
	}
}

func TestScribeForgetsWhatHasChanged(t *testing.T) {
	var scribe Scribe
	want := sampleLegacy(layout.Permuted)
	want.History, want.Extents, want.Members = nil, want.Extents[:1], []int{0, 1, 2, 3, 4, 5, 6}
	arenas := slices.Clone(want.Arenas)
	v, err := NewVersion(want.Record, 0)
	if err != nil {
		t.Fatal(err)
	}
	pristine := newVersion(want.Record, v.layout, 0)
	for i, change := range []func(){
		func() {},
		func() { v.Number++ },
		func() { want.Owned, _ = want.Owned.Without([]int{0}, -1) },
		func() { v.Kill(1); want.Arenas[1] = 0 },
		func() { v, want.Arenas[1] = pristine, arenas[1] },
		func() { want.Owned = nil },
	} {
		change()
		want.Record = v.Record
		if !bytes.Equal(scribe.Encode(v, want.Owned, func(id int) uint64 { return arenas[id] }), want.encode()) {
			t.Errorf("the record is stale after change %d", i)
		}
	}
}

// Copies that one release leaves must be found by every later one. If this
// fails, the record, the placement, a repair plan or a checksum has changed:
// that needs a new legacyFormat, and a way to read the old.
func TestFormat1KeepsItsMeaning(t *testing.T) {
	for record, want := range map[string]uint64{
		"0129cef5b7f70f07000502a38d06c3be9201c8be920118010703000000000700000800000001010a01010b01018080808080808080800102020d03030401808080808080c0ac400001808080808080c0b44001808080808080c0ac400002020000050105020080808002808080010080808001808080048080800103020003023235ee8c0601000001032f0100": 0xf2600c2ecf51028a,
		"0129cef5b7f70f07000502a38d06c3be9201c8be920118010703000000010700000800000001010a01010b01018080808080808080800102020d03030401808080808080c0ac400001808080808080c0b44001808080808080c0ac400002020000050105020080808002808080010080808001808080048080800103020003023235ee8c0601000001032f0100": 0xc564178880fc0c78,
	} {
		data, _ := hex.DecodeString(record)
		_, v, err := DecodeLegacy(data)
		if err != nil {
			t.Fatal(err)
		}
		meaning := xxh3.New()
		for id := range v.layout.Ranges() {
			for _, c := range v.copies.Holders(nil, id) {
				_, _ = fmt.Fprintln(meaning, v.layout.Span(id), c.Rank, v.address(c), v.sumsAt(0))
			}
		}
		_, _ = meaning.Write(appendSums(nil, nil, bytes.Repeat([]byte("granule"), 1000), 8192, v.ID))
		if got := meaning.Sum64(); got != want {
			t.Errorf("placement %v: the copies hash to %#x, want %#x", v.Layout.Placement, got, want)
		}
	}
}

func TestRecordOfALaterFormatIsNamed(t *testing.T) {
	record := sampleLegacy(layout.Plain).encode()
	record[0] = 99
	if _, err := HeadingOf(record); err == nil || !strings.Contains(err.Error(), "format 99") {
		t.Fatalf("got %v", err)
	}
}

func TestTruncatedLegacyIsRefused(t *testing.T) {
	record := sampleLegacy(layout.Plain).encode()
	for length := range len(record) {
		if _, _, err := DecodeLegacy(record[:length]); err == nil {
			t.Errorf("accepted the first %d of %d bytes", length, len(record))
		}
	}
}

// Whatever is accepted has its copies inside its extents.
func FuzzLegacy(f *testing.F) {
	f.Add(sampleLegacy(layout.Permuted).encode())
	f.Add(sampleLegacy(layout.Plain).encode())
	f.Add(stripedLegacy().encode())
	f.Fuzz(func(t *testing.T, record []byte) {
		_, v, err := DecodeLegacy(record)
		if err != nil {
			return
		}
		for id := range min(v.layout.Ranges(), 1000) {
			for _, c := range v.copies.Holders(nil, id) {
				if e := v.Extents[c.Annex]; v.address(c) < e.Offset || v.address(c)+v.slotBytes > e.End() {
					t.Fatalf("copy %+v of range %d is outside %+v", c, id, e)
				}
			}
		}
	})
}
