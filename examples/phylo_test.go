package examples

import (
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/testkit/mpitest"
)

// iqtreeExample is the alignment that comes with Debian's iqtree package.
const iqtreeExample = "/usr/share/doc/iqtree/examples/example.phy"

// iqtree returns IQ-TREE's Jukes-Cantor log-likelihood of a tree on its example.
func iqtree(t *testing.T, tree string, args ...string) []float64 {
	t.Helper()
	for _, name := range []string{"iqtree3", "iqtree2", "iqtree"} {
		if _, err := exec.LookPath(name); err != nil {
			continue
		}
		path := file(t, "tree", tree)
		args = append(args, "-s", iqtreeExample, "-st", "DNA", "-m", "JC", "-te", path, "-pre", path, "-nt", "1", "-seed", "1", "-keep-ident")
		if out, err := exec.CommandContext(t.Context(), name, args...).CombinedOutput(); err != nil {
			t.Fatalf("%v\n%s", err, out)
		}
		return []float64{numberAfter(t, read(path+".iqtree"), "Log-likelihood of the tree:")}
	}
	mpitest.Unavailable(t, "needs Debian's iqtree package")
	return nil
}

// pairUp joins names into a balanced, unrooted tree.
func pairUp(names []string) string {
	for i := 0; len(names) > 3; i++ {
		names = append(names[2:], fmt.Sprintf("(%s:0.%02d,%s:0.2)", names[0], 1+i%30, names[1]))
	}
	return "(" + strings.Join(names, ":0.1,") + ":0.1);"
}

func logLikelihood(t *testing.T, o outcome) []float64 {
	t.Helper()
	return []float64{numberAfter(t, o.stdout, "log-likelihood")}
}

func TestPhyloAgreesWithIQTree(t *testing.T) {
	if _, err := os.Stat(iqtreeExample); err != nil {
		if os.Getenv("RMASTORE_TEST_ULFM") != "" {
			t.Skip("scripts/with-ompi5 hides the host's iqtree package")
		}
		mpitest.Unavailable(t, "needs Debian's iqtree package, with its documentation")
	}
	var names []string
	for _, line := range strings.Split(strings.TrimSpace(read(iqtreeExample)), "\n")[1:] {
		names = append(names, strings.Fields(line)[0])
	}
	tree, out := pairUp(names), filepath.Join(t.TempDir(), "best")
	r := run{program: "phylo", ranks: 3, args: []string{iqtreeExample, "--tree", file(t, "tree", tree)}}
	given, best := iqtree(t, tree, "-blfix"), iqtree(t, tree, "-me", "0.00001")
	for name, kills := range map[string][]string{"no deaths": nil, "a death": {"0@0"}} {
		t.Run(name, func(t *testing.T) {
			wantClose(t, "given lengths", logLikelihood(t, r.succeed(t, kills...)), given, 1e-3)
			got := logLikelihood(t, r.with("--optimize", "--out", out).succeed(t, kills...))
			wantClose(t, "each optimising", got, best, 0.01)
			wantClose(t, "our tree in IQ-TREE", got, iqtree(t, take(t, out), "-blfix"), 1e-3)
		})
	}
}

// quintet is an unrooted tree, with a place for each branch's length.
const quintet = "((a:%v,b:%v):%v,(c:%v,d:%v):%v,e:%v);"

// quintetLogLikelihood sums over every base at the quintet's three inner nodes.
func quintetLogLikelihood(rows [5][]byte, l []float64) (total float64) {
	p := func(from, to byte, length float64) float64 {
		if from == to {
			return 0.25 + 0.75*math.Exp(-4*length/3)
		}
		return 0.25 - 0.25*math.Exp(-4*length/3)
	}
	for site := range rows[0] {
		var sum float64
		for inner := range 64 {
			root, ab, cd := "ACGT"[inner%4], "ACGT"[inner/4%4], "ACGT"[inner/16]
			sum += p(ab, rows[0][site], l[0]) * p(ab, rows[1][site], l[1]) * p(root, ab, l[2]) *
				p(cd, rows[2][site], l[3]) * p(cd, rows[3][site], l[4]) * p(root, cd, l[5]) * p(root, rows[4][site], l[6]) / 4
		}
		total += math.Log(sum)
	}
	return total
}

func TestPhylo(t *testing.T) {
	random := rand.New(rand.NewPCG(3, 3))
	mutate := func(parent []byte, rate float64) []byte {
		child := slices.Clone(parent)
		for site := range child {
			if random.Float64() < rate {
				child[site] = "ACGT"[random.IntN(4)]
			}
		}
		return child
	}
	root := mutate(make([]byte, 1009), 1)
	ab, cd := mutate(root, 0.2), mutate(root, 0.3)
	rows := [5][]byte{mutate(ab, 0.3), mutate(ab, 0.5), mutate(cd, 0.2), mutate(cd, 0.6), mutate(root, 0.4)}
	fasta := file(t, "sites.fa", fmt.Sprintf(">a\n%s\n>b\n%s\n>c\n%s\n>d\n%s\n>e\n%s\n", rows[0], rows[1], rows[2], rows[3], rows[4]))
	tree, out := file(t, "tree", strings.ReplaceAll(quintet, "%v", "0.1")), filepath.Join(t.TempDir(), "best")
	r := run{program: "phylo", ranks: 4, args: []string{fasta, "--tree", tree, "--optimize", "--out", out, "--reread"}}

	r.succeed(t)
	want := numbers(take(t, out))
	best := quintetLogLikelihood(rows, want)
	for branch := range want {
		for _, factor := range []float64{0.99, 1.01} {
			other := slices.Clone(want)
			if other[branch] *= factor; quintetLogLikelihood(rows, other) > best {
				t.Fatalf("%v is more likely than the optimum %v", other, want)
			}
		}
	}
	testDeaths(t, r, out, func(t *testing.T, o outcome) {
		wantClose(t, "lengths", numbers(take(t, out)), want, 1e-9)
		wantClose(t, "log-likelihood", logLikelihood(t, o), []float64{best}, 1e-6)
	})
	t.Run("compares with rereading", func(t *testing.T) {
		if o := r.succeed(t, "1@1"); !(numberAfter(t, o.stderr, "rereading the file took") > 0) {
			t.Error(o.stderr)
		}
	})
}
