package points

import (
	"flag"
	"io"
	"math"
	"slices"
	"strconv"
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

// read parses a file as if args had been given on the command line.
func read(file, args string) (Set, error) {
	var options Options
	flags := flag.NewFlagSet("", flag.ContinueOnError)
	flags.SetOutput(io.Discard)
	options.AddFlags(flags)
	if err := flags.Parse(strings.Fields(args)); err != nil {
		return Set{}, err
	}
	return options.Read(strings.NewReader(file))
}

func TestWaysToSaveTheSamePoints(t *testing.T) {
	for _, file := range []string{
		"1.5,-2\n1234.25,4",
		"sep=;\nx;y\n1,5;-2\n1.234,25;4\n;\n",
		"Survey of 2024\n\nx,y,\ncm,kg,\n1.5, -2,\n# checked\n1234.25, 4,\n",
		"Exported on 2024-01-05, 10:00\n  1.5   -2\n1.23425D+03\t4",
		"1,5 −2\n1234,25 4",
		"\"1,5\",\"-2\"\n\"1\u00a0234,25\",4",
		"1.5,-2\n\"1,234.25\",4",
		",x,y\n0,1.5,-2\n1,1234.25,4",
		"\tx\ty\n\t1,5\t-2\n\t1234,25\t4",
		"x,y,species\n1.5,-2,Iris setosa\n1234.25,4",
		"name,x,y\np1,1.5,-2\np2,1234.25,4",
		"x,y,kind\n1.5,-2,cat\nx,y,kind\n1234.25,4,dog",
		"x|y\n1.5|-2\nx|y\n1234.25|4",
	} {
		if got, err := read(file, ""); err != nil || got.Dims != 2 || !slices.Equal(got.Values, []float64{1.5, -2, 1234.25, 4}) {
			t.Errorf("%q: got %+v, %v", file, got, err)
		}
	}
}

func TestAmbiguityIsRefusedAndItsFixWorks(t *testing.T) {
	for _, c := range []struct {
		file, message, fix string
		want               []float64
	}{
		{"1,234;5", `line 1: "1,234"`, "--decimal comma", []float64{1.234, 5}},
		{"1,234\t5", `line 1: "1,234"`, "--decimal point", []float64{1234, 5}},
		{"x;y\n5;1.234", `line 2: "1.234"`, "--decimal comma", []float64{5, 1234}},
		{"1,5;2.345", `line 1: column 2: "2.345"`, "--decimal", nil},
		{"x\n1,5\n2,25", `line 2: "1,5"`, "--delimiter semicolon", []float64{1.5, 2.25}},
		{"1,5\n2,05", `line 1: "1,5"`, "--delimiter comma", []float64{1, 5, 2, 5}},
		{"0,1\n0.5,3", `line 1: "0,1"`, "--columns 1-2", []float64{0, 1, 0.5, 3}},
	} {
		if _, err := read(c.file, ""); err == nil || !strings.Contains(err.Error(), c.message) || !strings.Contains(err.Error(), c.fix) {
			t.Errorf("%q: got %v, want %s and %s", c.file, err, c.message, c.fix)
		}
		if got, err := read(c.file, c.fix); c.want != nil && (err != nil || !slices.Equal(got.Values, c.want)) {
			t.Errorf("%q with %s: got %v, %v", c.file, c.fix, got.Values, err)
		}
	}
}

func TestBadRowsAreNamedNotDropped(t *testing.T) {
	for file, want := range map[string]string{
		"":                                "no points",
		"1;2\n3,4\n5,6":                   "line 1 has 1",
		"1,2,cat\nlost,lost,cat\n3,4,dog": `line 2: column 1: "lost"`,
		"x,y":                             `line 1: "x,y" holds no number`,
		"1,2,3\n\n4,5":                    `line 3: "4,5" has 2 values, but line 1 has 3`,
		"1,2\n3,4,5\n6,7,8":               "line 2",
		"x,y\n1,5,2,5":                    "4 values under the 2 names",
		"NaN,NaN\n1,2":                    `line 1: column 1: "NaN" is not a finite`,
		"1,2\n-inf,2":                     `line 2: column 1: "-inf"`,
		"1,2\n#N/A,2":                     `line 2: column 1: "#N/A"`,
		"1,2\n1e999,2":                    "too large",
		"1,2\n0x10,2":                     `"0x10" is not a number`,
		"x,y\nabout 1,2\n3,4":             `line 2: column 1: "about 1"`,
		"about 1 2\n3 4\n5 6":             "line 1 has 3",
		"1.5 cm,2\n2.5 cm,3":              `line 1: column 1: "1.5 cm"`,
		"1,2,3\n4,,6":                     "line 2: column 2",
		"1.5\t2\n1 234\t5":                `line 2: column 1: "1 234"`,
		"name,x,y\na,1\nb,1,2\nc,3,4":     `has 3 values, but line 2 has 2`,
		"name,x,y\na,,\nb,1,2\nc,3,4":     `line 2 has 1`,
		"name,x,y\na,NA,NA\nb,1,2":        `line 2: column 2: "NA"`,
		"name,x,y\n\"a,1,2\nb,3,4":        `line 2: a quote`,
		"\"a,1,2\nb,3,4\n\"c,5,6":         `line 1: a quote`,
		"land,2020,2021\na,1,2\nb,3,4":    `line 1: "land,2020,2021" may be a point or the columns' names`,
		"x,y\n$5,2\n$6,3":                 `line 2: column 1: "$5"`,
		"1,5;2\n1.23.4,5;2,25":            `line 2: column 1: "1.23.4,5"`,
	} {
		if got, err := read(file, ""); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%q: got %v, %v; want %q", file, got.Values, err, want)
		}
	}
}

func TestWhatIsLeftOutIsNoted(t *testing.T) {
	got, err := read(",x,gone,kind,y\n0,1.5,,cat,2\n1,3,,dog,4", "")
	if notes := strings.Join(got.Notes, "\n"); err != nil || got.Len() != 2 || got.Dims != 2 || strings.Count(notes, "left out") != 3 {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestNoRowIsDroppedOrInventedWithoutAWord(t *testing.T) {
	const head, body = "name,x,y\n", "a,1,5\nb,2,7\n"
	two := []float64{1, 5, 2, 7}
	for _, c := range []struct {
		file, note string
		want       []float64
	}{
		{head + "\"first\n\n# half, \"\"a\"\"\",1,5\nb,2,7", "line break in quotes: line 2", two},
		{"\"the\nname\";x;y\na;1;5\n\"b\n3;4\";2;7", "line break in quotes: line 1", two},
		{head + "12\" pipe,1,5\nb,2,7", "left out column 1", two},
		{head + "-,cm,kg\n" + body, `headings: line 1, "name,x,y"; line 2`, two},
		{"x,y\n-,kg\n1,5\n2,7", `line 2, "-,kg"`, two},
		{head + "NA,1,5\n<b>DE</b>,2,7", "left out column 1", two},
		{head + body + "Total,3,12", `summary of other rows, which another label would keep: line 4, "Total,3,12"`, two},
		{head + "a,1,5\nSubtotal,1,5\nb,2,7\nSUM:,,12\nMean,1.5,6\nMax,2,7", `line 3, "Subtotal,1,5"; line 5`, two},
		{"1,5\n2,7\nTotal,12", "line 3", two},
		{head + body + ",3,12", "sum of the rows above: line 4", two},
		{"x,y,name\n1,5,a\n2,7,b\n3,12,Total of all", "sum of the rows above: line 4", two},
		{"x,y\n1,5\n2,7\n3,12", "read as a point, though", []float64{1, 5, 2, 7, 3, 12}},
		{head + "a,1,5\nMax,2,7", "read as a point, though", two},
		{head + "average,1,5\ngood,0,1\naverage,2,7", "read as a point, though", []float64{1, 5, 0, 1, 2, 7}},
		{"2 2\n1 5\n2 7", `skip it): line 1`, []float64{2, 2, 1, 5, 2, 7}},
		{head + "#1,0,0\n" + body, "looks like a point: line 2", two},
		{head + "a,1,5\n" + head + "b,2,7", "header again: line 3", two},
		{"Date,Extent\n1980-01-01,14.2\n1980-01-03,14.302", "left out column 1", []float64{14.2, 14.302}},
		{"2024-01-05 10:00:00,1,5\n2024-01-05 11:00:00,2,7", "left out column 1", two},
		{"x;Tag;y\n1;05.01.2024;5\n2;13.02.2024;7", "left out column 2", two},
		{"1/5/24 9:30 1 5\n2/13/24 9:45 2 7", "left out column 2", two},
		{"day,x,y\n5-Jan-24,1,5\n\"Feb 13, 2024\",2,7", "left out column 1", two},
		{"date,x\n20240105,1", `read column 1, "date", as a coordinate`, []float64{20240105, 1}},
	} {
		got, err := read(c.file, "")
		if notes := strings.Join(got.Notes, "\n"); err != nil || !slices.Equal(got.Values, c.want) || !strings.Contains(notes, c.note) {
			t.Errorf("%q: got %v, %v; want %v and %q in:\n%s", c.file, got.Values, err, c.want, c.note, notes)
		}
	}
}

func TestRoundTripInAnyDialect(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		dims := rapid.IntRange(2, 5).Draw(t, "dims")
		delimiter := rapid.SampledFrom([]string{",", ", ", ";", "\t", " ", "   "}).Draw(t, "delimiter")
		quote := rapid.SampledFrom([]string{"", `"`}).Draw(t, "quote")
		decimal := "."
		if (delimiter[0] != ',' || quote != "") && rapid.Bool().Draw(t, "decimal comma") {
			decimal = ","
		}
		file := rapid.SampledFrom([]string{"", "Run 7 of the survey on Monday\n"}).Draw(t, "title")
		if file != "" || rapid.Bool().Draw(t, "header") {
			file += strings.Repeat("x"+delimiter, dims-1) + "y\n"
		}
		var want []float64
		for range rapid.IntRange(1, 6).Draw(t, "rows") {
			cells := make([]string, dims)
			for i := range cells {
				value := rapid.Float64Range(-math.MaxFloat32, math.MaxFloat32).Draw(t, "value")
				want = append(want, value)
				cells[i] = quote + strings.Replace(strconv.FormatFloat(value, 'e', 16, 64), ".", decimal, 1) + quote
			}
			file += strings.Join(cells, delimiter) + "\n"
		}
		if got, err := read(file, ""); err != nil || got.Dims != dims || !slices.Equal(got.Values, want) {
			t.Fatalf("%q: got %+v, %v", file, got, err)
		}
	})
}

func FuzzRead(f *testing.F) {
	f.Add("x;y\n1.234,5;2\n")
	f.Add(",a,b\n0,1,cat\n1,\"2\"\n")
	f.Fuzz(func(t *testing.T, file string) {
		got, err := read(file, "")
		if err == nil && (got.Len() == 0 || got.Len()*got.Dims != len(got.Values) || slices.ContainsFunc(got.Values, func(v float64) bool { return math.IsNaN(v) || math.IsInf(v, 0) })) {
			t.Fatalf("accepted as %+v", got)
		}
	})
}
