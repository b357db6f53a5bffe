package edges

import (
	"flag"
	"fmt"
	"maps"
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

func list(g Graph) (edges []edge) {
	for v, id := range g.IDs {
		for _, target := range g.Out(v) {
			edges = append(edges, edge{id, g.IDs[target]})
		}
	}
	return edges
}

func TestWaysToSaveTheSameGraph(t *testing.T) {
	for _, file := range []string{
		"# Directed graph\n# FromNodeId\tToNodeId\n-5\t12\n12\t100000\n",
		"# ToNodeId\tFromNodeId\n12\t-5\n100000\t12\n",
		"% konect\n 12   100000 1\n-5\t12 0.5\n-5 12 2",
		"My graph\n\"a\";\"b\"\n\"-5\";\"12\"\n;\n12;100000;\n",
		"weight,target,source\n0.5,12,-5\n1,100000,12",
		",a,b\n0,-5.0,12.0\n1,12,1e+05",
		"-5.000000e+00 1.200000e+01\n12,100000",
		"a,b,note\n-5,12,checked\n12,100000,",
		"note,source,target,kind\n\"two\n7,8\",-5,12,x\nb,12,100000,y\nTotal,7,100012,",
		"when,a,b\n2024-01-05 10:00,-5,12\n2024-01-06 11:00,12,100000",
	} {
		if got, err := Read(strings.NewReader(file)); err != nil || !slices.Equal(list(got), []edge{{-5, 12}, {12, 100000}}) {
			t.Errorf("%q: got %+v, %v", file, got, err)
		}
	}
}

func TestBadLinesAreNamedNotDropped(t *testing.T) {
	for file, want := range map[string]string{
		"# nothing":                      "no edges",
		"alice bob":                      `line 1: "alice bob" is not an edge`,
		"1 2\n\n3":                       `line 3: "3" is not a source and a target`,
		"a,b\n,1\n2,3":                   `line 2: id ""`,
		"x 1\n2 3":                       `line 1: id "x"`,
		"about 0\t1\n2\t3":               `line 1: id "about"`,
		"1 2\n3 4 5":                     "line 2: \"3 4 5\" does not have the 2 columns of line 1",
		"1,2\n3,20,000":                  "line 2",
		"1 2.5":                          `id "2.5"`,
		"1 1.25e+01":                     `id "1.25e+01"`,
		"1;20.000":                       `id "20.000"`,
		"1,1.23457E+11":                  "rounded",
		"1 9223372036854775808":          "64-bit",
		"%%MatrixMarket matrix\n3 3 1\n": "Matrix Market",
	} {
		if got, err := Read(strings.NewReader(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, %v; want %q", file, list(got), err, want)
		}
	}
}

func TestDoubtfulLinesAreNoted(t *testing.T) {
	for file, want := range map[string]string{
		"a,b\n1,2\nTotal,2": `summary of other rows: line 3`,
		"a,b\nx,y\n1,2":     `headings: line 1, "a,b"; line 2, "x,y"`,
		"3 2\n1 2\n2 3":     `line 1, "3 2", as an edge`,
	} {
		if got, err := Read(strings.NewReader(file)); err != nil || !strings.Contains(strings.Join(got.Notes, "\n"), want) {
			t.Errorf("%q: got %q, %v; want %q", file, got.Notes, err, want)
		}
	}
}

func TestGraphIsTheSetOfEdges(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		id := rapid.SampledFrom(rapid.SliceOfN(rapid.Int64(), 1, 8).Draw(t, "ids"))
		delimiter := rapid.SampledFrom([]string{" ", "\t", ",", ", ", ";"}).Draw(t, "delimiter")
		edges, vertices := map[edge]bool{}, map[int64]bool{}
		var file strings.Builder
		for range rapid.IntRange(1, 30).Draw(t, "edges") {
			e := edge{id.Draw(t, "source"), id.Draw(t, "target")}
			edges[e], vertices[e.source], vertices[e.target] = true, true, true
			fmt.Fprintf(&file, "%d%s%d\n", e.source, delimiter, e.target)
		}
		g, err := Read(strings.NewReader(file.String()))
		if err != nil || !slices.Equal(g.IDs, slices.Sorted(maps.Keys(vertices))) || len(g.Targets) != len(edges) {
			t.Fatalf("got %+v, %v", g, err)
		}
		for _, e := range list(g) {
			delete(edges, e)
		}
		if len(edges) > 0 {
			t.Fatal("lost", edges)
		}
	})
}

func FuzzRead(f *testing.F) {
	f.Add(",to,from\n0,1,2e+01\n")
	f.Add("# a\tb\n1\t2\n3 4\n")
	f.Fuzz(func(t *testing.T, file string) {
		if g, err := Read(strings.NewReader(file)); err == nil && len(list(g)) == 0 {
			t.Fatal("accepted with no edges")
		}
	})
}
