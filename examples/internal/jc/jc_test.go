package jc

import (
	"bytes"
	"errors"
	"flag"
	"fmt"
	"math"
	"slices"
	"strings"
	"sync"
	"testing"

	"pgregory.net/rapid"

	"github.com/rmastore/rmastore/examples/internal/alignment"
	"github.com/rmastore/rmastore/examples/internal/newick"
)

// TestMain fixes the seed of the property tests, unless -rapid.seed gives another.
func TestMain(m *testing.M) {
	if err := flag.Set("rapid.seed", "1"); err != nil {
		panic(err)
	}
	m.Run()
}

// must panics on an error in a test's set-up, which fails the test.
func must[T any](value T, err error) T {
	if err != nil {
		panic(err)
	}
	return value
}

func model(tree string, names ...string) *Model {
	return must(New(must(newick.Read(strings.NewReader(tree))), names))
}

// alone is the allreduce of a job with one rank.
func alone([]float64) error { return nil }

// drawProblem draws a small tree of any shape, and some sites.
func drawProblem(t *rapid.T) (*Model, []byte) {
	var names, subtrees []string
	length := func() string { return fmt.Sprintf(":%f", rapid.Float64Range(0.001, 2).Draw(t, "length")) }
	for i := range rapid.IntRange(2, 5).Draw(t, "taxa") {
		names = append(names, fmt.Sprint("t", i))
		subtrees = append(subtrees, names[i]+length())
	}
	for len(subtrees) > 1 {
		n := rapid.IntRange(2, len(subtrees)).Draw(t, "children")
		subtrees = append(subtrees[n:], "("+strings.Join(subtrees[:n], ",")+")"+length())
	}
	count := len(names) * rapid.IntRange(0, 12).Draw(t, "sites")
	state := rapid.OneOf(rapid.SampledFrom([]byte{1, 2, 4, 8}), rapid.ByteRange(1, 15))
	return model(subtrees[0], rapid.Permutation(names).Draw(t, "order")...), rapid.SliceOfN(state, count, count).Draw(t, "states")
}

// bruteForce sums a site's probability over every assignment of bases to nodes.
func bruteForce(m *Model, site []byte, bases []int) (sum float64) {
	if node := len(bases); node < len(m.tree) {
		for base := range 4 {
			if len(m.tree[node].Children) > 0 || site[m.taxon[node]]&(1<<base) != 0 {
				sum += bruteForce(m, site, append(bases, base))
			}
		}
		return sum
	}
	p := 0.25
	for parent, node := range m.tree {
		for _, child := range node.Children {
			if decay := math.Exp(-4 * m.tree[child].Length / 3); bases[child] == bases[parent] {
				p *= 0.25 + 0.75*decay
			} else {
				p *= 0.25 - 0.25*decay
			}
		}
	}
	return p
}

func TestLikelihoodEqualsBruteForce(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, sites := drawProblem(t)
		want := 0.0
		for site := range slices.Chunk(sites, m.taxa) {
			want += math.Log(bruteForce(m, site, nil))
		}
		if got := must(m.LogLikelihood(sites, m.Lengths())); !(math.Abs(got-want) < 1e-9) {
			t.Fatalf("got %v, want %v", got, want)
		}
	})
}

func TestSweepNeverLosesLikelihood(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m, sites := drawProblem(t)
		lengths := m.Lengths()
		before := must(m.LogLikelihood(sites, lengths))
		got := must(m.Sweep(sites, lengths, alone))
		if after := must(m.LogLikelihood(sites, lengths)); !(got > before-1e-9 && math.Abs(got-after) < 1e-9) {
			t.Fatalf("from %v to %v, reported as %v", before, after, got)
		}
	})
}

func TestScalingOnAStarOfThousands(t *testing.T) {
	const as, cs = 1000, 2000 // Given the first thousand, C alone would underflow.
	var names []string
	for i := range as + cs {
		names = append(names, fmt.Sprint("t", i))
	}
	m := model("("+strings.Join(names, ",")+");", names...)
	site := append(bytes.Repeat([]byte{alignment.A}, as), bytes.Repeat([]byte{alignment.C}, cs)...)
	decay := math.Exp(-4 * DefaultLength / 3)
	want := math.Log(0.25) + as*math.Log(0.25-0.25*decay) + cs*math.Log(0.25+0.75*decay)
	if got := must(m.LogLikelihood(site, m.Lengths())); !(math.Abs(got-want) < 1e-7) {
		t.Errorf("got %v, want %v", got, want)
	}
}

func TestTwoTaxaGiveTheJukesCantorDistance(t *testing.T) {
	m := model("(a:50,b:0);", "a", "b")
	for _, differing := range []int{0, 1, 30, 70} {
		sites := append(bytes.Repeat([]byte{alignment.A, alignment.G}, differing), bytes.Repeat([]byte{alignment.T, alignment.T}, 100-differing)...)
		lengths := m.StartLengths()
		must(m.optimize(sites, lengths, alone))
		if want := -0.75 * math.Log(1-4*float64(differing)/300); !(math.Abs(lengths[0]+lengths[1]-want) < 3*MinLength) {
			t.Errorf("%d%% differ: got %v, want %v in all", differing, lengths, want)
		}
	}
}

var errDeath = errors.New("a rank died")

// optimizeOnRanks runs a goroutine for each share, whose failAt-th allreduce
// fails. It returns rank 0's result, having checked that all ranks agree.
func optimizeOnRanks(t *testing.T, m *Model, shares [][]byte, start []float64, failAt int) ([]float64, error) {
	lengths, errs := make([][]float64, len(shares)), make([]error, len(shares))
	inboxes := make([]chan []float64, len(shares)*len(shares))
	for i := range inboxes {
		inboxes[i] = make(chan []float64, 2)
	}
	var ranks sync.WaitGroup
	for rank, share := range shares {
		lengths[rank] = slices.Clone(start)
		calls := 0
		ranks.Go(func() {
			_, errs[rank] = m.optimize(share, lengths[rank], func(values []float64) error {
				if calls++; calls == failAt {
					values[0] = math.NaN() // A failed allreduce may leave anything.
					return errDeath
				}
				for to := range shares {
					inboxes[to*len(shares)+rank] <- slices.Clone(values)
				}
				clear(values)
				for from := range shares {
					for i, value := range <-inboxes[rank*len(shares)+from] {
						values[i] += value
					}
				}
				return nil
			})
		})
	}
	ranks.Wait()
	for rank := range shares {
		if !slices.Equal(lengths[rank], lengths[0]) {
			t.Fatalf("rank %d has lengths %v, rank 0 %v", rank, lengths[rank], lengths[0])
		}
	}
	return lengths[0], errs[0]
}

func TestRestartOnFewerRanksReachesTheSameOptimum(t *testing.T) {
	a := must(alignment.Read(strings.NewReader(`4 30
one   ACGTACGTACGTTTGACCAGTACGGATCAA
two   ACGTACGAACGTTTGACCTGTACGGRTCAA
three ACCTACGTACCTTAGACCAGTAC-GATGAT
four  ACCTAGGTACCTTAGACCAGTTCGGATGAA`)))
	m := model("((one,two),three,four);", a.Names...)
	want := m.StartLengths()
	must(m.optimize(a.Sites, want, alone))
	for failAt := 1; ; failAt++ {
		lengths, err := optimizeOnRanks(t, m, [][]byte{a.Sites[:40], nil, a.Sites[40:]}, m.StartLengths(), failAt)
		finished := err == nil
		if errors.Is(err, errDeath) {
			if failAt > 20 && slices.Equal(lengths, m.StartLengths()) {
				t.Fatal("the progress made was lost")
			}
			lengths, err = optimizeOnRanks(t, m, [][]byte{a.Sites[:64], a.Sites[64:]}, lengths, 0)
		}
		if err != nil || !slices.EqualFunc(lengths, want, func(a, b float64) bool { return math.Abs(a-b) < 1e-4 }) || finished && failAt < 20 {
			t.Fatalf("failure at call %d: got %v, %v; want %v", failAt, lengths, err, want)
		}
		if finished {
			return
		}
	}
}

func TestMatchingLeavesToTaxa(t *testing.T) {
	names := []string{"NC_1 a mitochondrion", "Homo sapiens", "Homo_erectus"}
	if m := model("('Homo erectus',NC_1,Homo_sapiens);", names...); !slices.Equal(m.taxon[:3], []int{2, 0, 1}) {
		t.Errorf("matched %v", m.taxon)
	}
	for tree, want := range map[string]string{
		"(NC_1,Homo_sapiens,Pan);":            `"Pan" is not in the alignment`,
		"(NC_1,Homo_sapiens);":                `"Homo_erectus" is not in the tree`,
		"(NC_1,Homo_sapiens,'Homo sapiens');": "two leaves",
	} {
		if _, err := New(must(newick.Read(strings.NewReader(tree))), names); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", tree, err, want)
		}
	}
}

// optimize sweeps until that gains next to nothing, as phylo does.
func (m *Model) optimize(sites []byte, lengths []float64, allreduce Allreduce) (float64, error) {
	previous := math.Inf(-1)
	for range 1000 {
		total, err := m.Sweep(sites, lengths, allreduce)
		if err != nil || total-previous < 1e-6 {
			return total, err
		}
		previous = total
	}
	return previous, errors.New("the branch lengths do not settle")
}
