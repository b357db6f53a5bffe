package alignment

import (
	"bytes"
	"flag"
	"fmt"
	"slices"
	"strings"
	"testing"

	"pgregory.net/rapid"
)

// TestMain fixes the seed of the property tests, unless -rapid.seed gives another.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	m.Run()
}

func TestCharacters(t *testing.T) {
	got, err := Read(strings.NewReader(">one thing\nacgtu RYSWKM\nBDHV nX?-"))
	want := []byte{1, 2, 4, 8, 8, 5, 10, 6, 9, 12, 3, 14, 13, 11, 7, 15, 15, 15, 15}
	if err != nil || !bytes.Equal(got.Sites, want) || got.Names[0] != "one thing" || got.Len() != len(want) {
		t.Fatalf("got %v, %v", got, err)
	}
}

func TestPHYLIPInAnyDialectEqualsFASTA(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		taxa, sites, width := rapid.IntRange(1, 5).Draw(t, "taxa"), rapid.IntRange(1, 40).Draw(t, "sites"), rapid.IntRange(1, 25).Draw(t, "width")
		style := rapid.SampledFrom([][2]string{{"t%d", "%s "}, {"A_rather_long_name%d", "%s\t"}, {"Homo sp %d", "%-10s"}, {"Pan_trogl%d", "%-10s"}}).Draw(t, "names")
		interleaved, repeated := rapid.Bool().Draw(t, "interleaved"), rapid.Bool().Draw(t, "repeated names")
		lines := (sites + width - 1) / width
		body := make([]string, taxa*lines)
		var fasta strings.Builder
		for taxon := range taxa {
			name := fmt.Sprintf(style[0], taxon)
			dna := rapid.SliceOfN(rapid.SampledFrom([]byte("ACGTacgtRYN-")), sites, sites).Draw(t, "dna")
			fmt.Fprintf(&fasta, ">%s\n%s\n", name, dna)
			for i, run := range slices.Collect(slices.Chunk(dna, width)) {
				line := string(run)
				if i == 0 || interleaved && repeated {
					line = fmt.Sprintf(style[1], name) + line
				}
				if interleaved {
					body[i*taxa+taxon] = line
				} else {
					body[taxon*lines+i] = line
				}
			}
		}
		phylip := fmt.Sprintf(" %d %d\n%s", taxa, sites, strings.Join(body, "\n"))
		want, bad := Read(strings.NewReader(fasta.String()))
		got, err := Read(strings.NewReader(phylip))
		if bad != nil || err != nil || !slices.Equal(got.Names, want.Names) || !bytes.Equal(got.Sites, want.Sites) {
			t.Fatalf("%s\ngot %v, %v; want %v, %v", phylip, got, err, want, bad)
		}
	})
}

// twoWays is valid both as sequential and as interleaved PHYLIP.
const twoWays = "\nA A\nC C\nG G\nT T\n"

func TestHeaderSettlesTheLayout(t *testing.T) {
	for option, want := range map[string]Alignment{
		"S": {[]string{"A", "G"}, []byte{A, G, C, T, C, T}},
		"i": {[]string{"A", "C"}, []byte{A, C, G, T, G, T}},
	} {
		if got, err := Read(strings.NewReader("2 3 " + option + twoWays)); err != nil || !slices.Equal(got.Names, want.Names) || !bytes.Equal(got.Sites, want.Sites) {
			t.Errorf("%s: got %v, %v", option, got, err)
		}
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for file, want := range map[string]string{
		"":                                "no sequences",
		"#NEXUS\nbegin data;":             "NEXUS",
		"ACGT":                            "neither FASTA",
		">a\nACGT\n>b\nACG":               `line 3: "b" has 3 sites, but "a" has 4`,
		">a\nAC\nGE":                      `line 3: 'E' at site 4 of "a"`,
		">a\nAC\n>b\nA.":                  `line 4: "." at site 2`,
		">a\nAC\n>a\nAC":                  "line 3: \"a\" is also the name on line 1",
		">\nAC":                           "no name",
		">a\n>b\n":                        "no sites",
		"2 3" + twoWays:                   "two ways",
		"999999999999 999999999999\nx AC": "only 1 lines follow",
		"2 4\none ACGT\ntwo ACG":          `line 3: "two" has 3 of the 4 sites`,
		"2 4\none ACGT\ntwo ACGTA":        `line 3: "two" has more than the 4 sites`,
		"2 4\none AC\ntwo AC\nGT\nGJ":     `line 5: 'J' at site 4 of "two"`,
		"2 2\none AC\ntwo AC\nthree AC":   `line 4: "three AC" follows the last of the 2 taxa`,
	} {
		if _, err := Read(strings.NewReader(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, want %q", file, err, want)
		}
	}
}

func FuzzRead(f *testing.F) {
	f.Add(">a\nAC\n>b\nG-\n")
	f.Add("2 3 I" + twoWays)
	f.Fuzz(func(t *testing.T, file string) {
		if a, err := Read(strings.NewReader(file)); err == nil && (a.Len() == 0 || slices.Contains(a.Sites, 0)) {
			t.Fatalf("accepted as %v", a)
		}
	})
}
