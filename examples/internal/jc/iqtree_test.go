package jc

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/examples/internal/alignment"
	"github.com/rmastore/rmastore/examples/internal/text"
)

// examplePath is where Debian's iqtree package keeps its example alignment.
const examplePath = "/usr/share/doc/iqtree/examples/example.phy"

func skipOutsideCI(t *testing.T, why string) {
	t.Helper()
	if os.Getenv("CI") == "true" {
		t.Fatal(why)
	}
	t.Skip(why)
}

// iqtree returns IQ-TREE's log-likelihood of a tree under Jukes-Cantor.
func iqtree(t *testing.T, alignmentPath, tree string, args ...string) float64 {
	t.Helper()
	program := ""
	for _, name := range []string{"iqtree", "iqtree3", "iqtree2"} {
		if path, err := exec.LookPath(name); err == nil {
			program = path
		}
	}
	if program == "" {
		skipOutsideCI(t, "needs Debian's iqtree package")
	}
	prefix := filepath.Join(t.TempDir(), "run")
	if err := os.WriteFile(prefix+".nwk", []byte(tree), 0o666); err != nil {
		t.Fatal(err)
	}
	args = append(args, "-s", alignmentPath, "-st", "DNA", "-m", "JC", "-te", prefix+".nwk", "-pre", prefix, "-nt", "1", "-seed", "1", "-keep-ident")
	if out, err := exec.CommandContext(t.Context(), program, args...).CombinedOutput(); err != nil {
		t.Fatalf("%v\n%s", err, out)
	}
	report := must(os.ReadFile(prefix + ".iqtree"))
	return must(strconv.ParseFloat(string(regexp.MustCompile(`Log-likelihood of the tree: (\S+)`).FindSubmatch(report)[1]), 64))
}

// randomTree joins subtrees, up to maxChildren at a time, into an unrooted tree.
func randomTree(random *rand.Rand, names []string, maxChildren int) string {
	length := func() string { return fmt.Sprintf(":%.4f", 0.01+0.3*random.Float64()) }
	var subtrees []string
	for _, name := range names {
		subtrees = append(subtrees, name+length())
	}
	for len(subtrees) > maxChildren+1 {
		random.Shuffle(len(subtrees), func(i, j int) { subtrees[i], subtrees[j] = subtrees[j], subtrees[i] })
		n := 2 + random.IntN(maxChildren-1)
		subtrees = append(subtrees[n:], "("+strings.Join(subtrees[:n], ",")+")"+length())
	}
	return "(" + strings.Join(subtrees, ",") + ");"
}

func wantClose(t *testing.T, what string, got, want, tolerance float64) {
	t.Helper()
	t.Logf("%s: %.4f, IQ-TREE %.4f", what, got, want)
	if !(math.Abs(got-want) < tolerance) {
		t.Errorf("%s: they differ by more than %g", what, tolerance)
	}
}

func TestAgreesWithIQTreeOnItsExample(t *testing.T) {
	if _, err := os.Stat(examplePath); err != nil {
		skipOutsideCI(t, "needs Debian's iqtree package, with its documentation")
	}
	a := must(text.ReadFile(examplePath, alignment.Read))
	for _, maxChildren := range []int{2, 4} {
		tree := randomTree(rand.New(rand.NewPCG(1, 1)), a.Names, maxChildren)
		m := model(tree, a.Names...)
		wantClose(t, "given lengths", must(m.LogLikelihood(a.Sites, m.Lengths())), iqtree(t, examplePath, tree, "-blfix"), 1e-3)

		lengths := m.StartLengths()
		best := must(m.optimize(a.Sites, lengths, alone))
		wantClose(t, "each optimising", best, iqtree(t, examplePath, tree, "-me", "0.00001"), 0.01)
		wantClose(t, "our optimum", best, iqtree(t, examplePath, m.tree.WithLengths(lengths).String(), "-blfix"), 1e-3)
	}
}

// With 700 unrelated taxa a site's probability is far below the least float64.
func TestAgreesWithIQTreeOnAmbiguityAndUnderflow(t *testing.T) {
	const codes = "ACGTACGTACGTacgtURYSWKMBDHVN-?"
	random := rand.New(rand.NewPCG(2, 2))
	var fasta []byte
	for taxon := range 700 {
		fasta = fmt.Appendf(fasta, ">t%d\n", taxon)
		for range 30 {
			fasta = append(fasta, codes[random.IntN(len(codes))])
		}
		fasta = append(fasta, '\n')
	}
	path := filepath.Join(t.TempDir(), "random.fasta")
	if err := os.WriteFile(path, fasta, 0o666); err != nil {
		t.Fatal(err)
	}
	a := must(text.ReadFile(path, alignment.Read))
	tree := randomTree(random, a.Names, 2)
	m := model(tree, a.Names...)
	got := must(m.LogLikelihood(a.Sites, m.Lengths()))
	if math.Exp(got/float64(a.Len())) > 0 {
		t.Fatalf("%v does not need scaling", got)
	}
	wantClose(t, "given lengths", got, iqtree(t, path, tree, "-blfix"), 1e-3)
}
