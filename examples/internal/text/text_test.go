package text

import (
	"bytes"
	"compress/gzip"
	"slices"
	"strings"
	"testing"
	"testing/iotest"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

func gzipped(t *testing.T, content string) string {
	var out bytes.Buffer
	w := gzip.NewWriter(&out)
	if _, err := w.Write([]byte(content)); err != nil || w.Close() != nil {
		t.Fatal(err)
	}
	return out.String()
}

func TestEveryWayOfSavingGivesTheSameLines(t *testing.T) {
	want := []Line{{1, "点 größe"}, {4, "1,2"}, {5, " 3"}}
	for _, saved := range []encoding.Encoding{
		unicode.UTF8, unicode.UTF8BOM,
		unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM),
		unicode.UTF16(unicode.BigEndian, unicode.UseBOM), unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM),
		utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM),
	} {
		for _, ending := range []string{"\n", "\r\n", "\r"} {
			for _, last := range []string{"", "\n", "\n\n\x1a"} {
				content, err := saved.NewEncoder().String(strings.ReplaceAll("点 größe\n\n \t\u00a0\n1,2\n 3"+last, "\n", ending))
				if err != nil {
					t.Fatal(err)
				}
				for _, file := range []string{content, gzipped(t, content)} {
					if got, err := ReadLines(iotest.OneByteReader(strings.NewReader(file))); err != nil || !slices.Equal(got, want) {
						t.Fatalf("%v, %q: got %v, %v", saved, file, got, err)
					}
				}
			}
		}
	}
}

func TestLongLinesAndLineEndingsAcrossBuffers(t *testing.T) {
	for _, length := range []int{4094, 4095, 4096, 1 << 20} {
		got, err := ReadLines(strings.NewReader(strings.Repeat("A", length) + "\r\nB"))
		if err != nil || len(got) != 2 || len(got[0].Text) != length || got[1] != (Line{2, "B"}) {
			t.Errorf("length %d: %d lines, %v", length, len(got), err)
		}
	}
}

func TestWhatIsNotTextIsNamed(t *testing.T) {
	long := gzipped(t, strings.Repeat("1 2\n", 10_000))
	for content, want := range map[string]string{
		"PK\x03\x04...":            "spreadsheet",
		"1,2,3,4,5,6\n7,8,9\x00\n": "line 2: holds a zero byte",
		long[:len(long)-10]:        "cut short",
		long[:12]:                  "cut short",
	} {
		if _, err := ReadLines(strings.NewReader(content)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
