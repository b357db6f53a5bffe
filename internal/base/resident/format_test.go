package resident

import (
	"bytes"
	"encoding/hex"
	"slices"
	"testing"

	"github.com/zeebo/xxh3"
)

var sample = label{origin{1000, "boot", "job", "key", 0x0807060504030201}, 3, 9, PageBytes, []byte("record")}

func resealed(b []byte) []byte {
	body := slices.Clone(b[:max(len(b)-sumBytes, 0)])
	return le.AppendUint64(body, xxh3.Hash(body))
}

func TestTheFormatIsTheDocumentedOne(t *testing.T) {
	fields, err := hex.DecodeString("01000000" + "e8030000" + "0102030405060708" + "0900000000000000" + "0000200000000000" +
		"03000000" + "04000000" + "03000000" + "03000000" + "0600000000000000")
	must(t, err)
	want := resealed([]byte("RMARESID" + string(fields) + "bootjobkeyrecord" + "checksum"))
	if got := sample.appendTo(nil); !bytes.Equal(got, want) {
		t.Errorf("got %x, want %x", got, want)
	}
	if got := (fileName{key: 0xab, arena: 0xcd}).entry(3, 9, true).String(); got != "00000000000000ab-00000000000000cd.3.9.committed" {
		t.Error(got)
	}
}

func TestEveryChangeToALabelIsNoticed(t *testing.T) {
	good := sample.appendTo(nil)
	newer := slices.Clone(good)
	newer[8]++
	bad := [][]byte{resealed(newer), append(slices.Clone(good), 0)}
	for bit := range 8 * len(good) {
		flipped := slices.Clone(good)
		flipped[bit/8] ^= 1 << (bit % 8)
		bad = append(bad, flipped, good[:bit/8])
	}
	for _, b := range bad {
		if _, ok := decodeLabel(b); ok {
			t.Fatalf("accepted %x", b)
		}
	}
}

func FuzzLabel(f *testing.F) {
	f.Add(sample.appendTo(nil))
	f.Add(label{}.appendTo(nil))
	f.Fuzz(func(t *testing.T, input []byte) {
		// With a right checksum too, or no mutation would get past it.
		for _, b := range [][]byte{input, resealed(input)} {
			if l, ok := decodeLabel(b); ok && !bytes.Equal(l.appendTo(nil), b) {
				t.Errorf("%x decodes to %+v", b, l)
			}
		}
	})
}

func FuzzName(f *testing.F) {
	f.Add(fileName{key: 1, arena: 2}.entry(3, 4, false).String())
	f.Add(fileName{key: 1, arena: 2, kind: ownerFile}.String())
	f.Fuzz(func(t *testing.T, text string) {
		name, ok := parseName(text)
		if ok && (name.store < 0 || name.store > maxStore || !name.isEntry() && name != name.sibling(name.kind)) {
			t.Errorf("%q parses as %+v", text, name)
		}
	})
}
