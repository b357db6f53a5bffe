package newick

import (
	"strings"
	"testing"
)

func TestRead(t *testing.T) {
	for file, want := range map[string]string{
		"(A,B,(C,D),E,F);": "(A,B,(C,D),E,F);",
		"# note\n[&R] (\n (A_a : 1e-2, 'it''s (B)':2)95/100:[&x=[1,2]]0.5 ,\r\n\"C\"[c]:-0.1 ) root:0": "((A_a:0.01,'it''s (B)':2.0)95/100:0.5,C:-0.1)root:0.0;",
		"((Homo sapiens:,2:1),3:0.5,4); [end]":                                                         "(('Homo sapiens',2:1.0),3:0.5,4);",
		"  3  1\n\n((A #1:0.1,B:0.2 #1) $1,C);\n// end of file\nnotes":                                 "((A:0.1,B:0.2),C);",
		"1\n(A,B);":  "(A,B);",
		"(1:1,2:2);": "(1:1.0,2:2.0);",
	} {
		if tree, err := Read(strings.NewReader(file)); err != nil || tree.String() != want {
			t.Errorf("%q: got %v, %v; want %s", file, tree, err, want)
		}
	}
}

func TestChildrenComeBeforeParents(t *testing.T) {
	tree, err := Read(strings.NewReader("((A,B)x,C)r:9;"))
	if err != nil {
		t.Fatal(err)
	}
	if got := tree.WithLengths([]float64{1, 2, 3, 4}).String(); got != "((A:1.0,B:2.0)x:3.0,C:4.0)r;" || tree[tree.Root()].Length != 9 {
		t.Errorf("got %s from %s", got, tree)
	}
}

func TestMistakesAreNamed(t *testing.T) {
	for file, want := range map[string]string{
		"[only a comment]":         "no tree",
		"#NEXUS\nbegin trees;":     "NEXUS",
		">a\nACGT":                 "starts a Newick tree",
		"(A,\n\n(B,C);":            `line 3: want "," or ")"`,
		"3 1\n(A,B);":              `line 1: "3 1" does not count the one tree of 2 leaves`,
		"2 2\n(A,B);":              "does not count",
		"(A,(B,C":                  "the file ends",
		"(A,B));":                  `the final ";"`,
		"(A,,B);":                  "a leaf's name",
		"(A,\nA);":                 `line 2: two leaves are named "A"`,
		"(A:0,1,B:0,25);":          `"0,1" looks like a length with a decimal comma`,
		"(A:NaN,B);":               `"NaN" is not a finite number`,
		"(A:0.1 B:0.2);":           `"0.1 B"`,
		"('A,B);":                  "never ends",
		"(A[x,B);":                 "never ends",
		"(A,B);\n(B,A);":           "line 2: \"(B,A);\" follows the tree",
		strings.Repeat("(", 1<<20): "levels deep",
	} {
		if _, err := Read(strings.NewReader(file)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q: got %v, want %q", file, err, want)
		}
	}
}

func FuzzWhatIsWrittenReadsBack(f *testing.F) {
	f.Add("((A_a:1e-2,'it''s':2)95[c]:0.5,\"C\",4):0;")
	f.Fuzz(func(t *testing.T, file string) {
		tree, err := Read(strings.NewReader(file))
		if err != nil {
			return
		}
		if again, err := Read(strings.NewReader(tree.String())); err != nil || again.String() != tree.String() {
			t.Fatalf("%q read back as %q, %v", tree, again, err)
		}
	})
}
