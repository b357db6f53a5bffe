package jc

import (
	"math"
	"slices"
)

const (
	// A probability below 2^-scaleBits is multiplied up, and that is counted.
	scaleBits = 256
	scaleUp   = 1 << scaleBits
	// batchSites keeps LogLikelihood's working memory small.
	batchSites = 128
)

// partial is the probability of some leaves' states at one site, given each of
// the four bases at a node. Each base has its own scale, because at a node with
// hundreds of children one base can fall far behind and then catch up.
type partial struct {
	p      [4]float64
	scales [4]int32
}

// certain is the partial of no leaves at all.
var certain = partial{p: [4]float64{1, 1, 1, 1}}

// times returns the partial of both sets of leaves.
func (a partial) times(b partial) partial {
	for base := range 4 {
		a.p[base] *= b.p[base]
		a.scales[base] += b.scales[base]
		for a.p[base] < 1.0/scaleUp && a.p[base] > 0 {
			a.p[base] *= scaleUp
			a.scales[base]++
		}
	}
	return a
}

// level brings the four probabilities to one scale, and sums them.
func (a partial) level() (p [4]float64, sum float64, scale int32) {
	scale = min(a.scales[0], a.scales[1], a.scales[2], a.scales[3])
	for base := range 4 {
		if p[base] = a.p[base]; a.scales[base] != scale {
			p[base] = math.Ldexp(p[base], -scaleBits*int(a.scales[base]-scale))
		}
		sum += p[base]
	}
	return p, sum, scale
}

// across returns the partial at the other end of a branch.
func (a partial) across(mixing float64) partial {
	p, sum, scale := a.level()
	for base := range 4 {
		a.p[base], a.scales[base] = (1-mixing)*p[base]+mixing*sum/4, scale
	}
	return a
}

// mixingOf is the probability that along a branch the base is drawn afresh from
// all four, which is the whole of the Jukes-Cantor model. Its floor keeps the
// product of two partials from underflowing.
func mixingOf(length float64) float64 { return max(-math.Expm1(-4*length/3), 1e-30) }

func lengthOf(mixing float64) float64 { return -3 * math.Log1p(-mixing) / 4 }

// pruning holds Felsenstein's tables for some sites.
type pruning struct {
	*Model
	lengths []float64
	below   [][]partial // for each node and site, the partial of the leaves under the node
}

// fill computes the tables for sites, reusing their memory.
func (t *pruning) fill(sites []byte) {
	if t.below == nil {
		t.below = make([][]partial, len(t.tree))
	}
	count := len(sites) / t.taxa
	for node := range t.tree {
		t.below[node] = slices.Grow(t.below[node][:0], count)[:count]
		if len(t.tree[node].Children) > 0 {
			t.update(node)
			continue
		}
		for site := range count {
			var leaf partial
			for base := range 4 {
				leaf.p[base] = float64(sites[site*t.taxa+t.taxon[node]] >> base & 1)
			}
			t.below[node][site] = leaf
		}
	}
}

// update recomputes an inner node from its children.
func (t *pruning) update(node int) {
	for site := range t.below[node] {
		t.below[node][site] = certain
	}
	for _, child := range t.tree[node].Children {
		t.include(t.below[node], child)
	}
}

// include multiplies partials at child's parent by the leaves under child.
func (t *pruning) include(partials []partial, child int) {
	mixing := mixingOf(t.lengths[child])
	for site, below := range t.below[child] {
		partials[site] = partials[site].times(below.across(mixing))
	}
}

func (t *pruning) logLikelihood() (total float64) {
	for _, root := range t.below[t.tree.Root()] {
		_, sum, scale := root.level()
		total += math.Log(sum/4) - float64(scale)*scaleBits*math.Ln2
	}
	return total
}

// LogLikelihood returns the sum of the sites' natural log-likelihoods, which is
// 0 for no sites. The sum over all ranks is that of the alignment.
func (m *Model) LogLikelihood(sites []byte, lengths []float64) (float64, error) {
	if err := m.check(sites, lengths); err != nil {
		return 0, err
	}
	t := pruning{Model: m, lengths: lengths}
	total := 0.0
	for batch := range slices.Chunk(sites, batchSites*m.taxa) {
		t.fill(batch)
		total += t.logLikelihood()
	}
	return total, nil
}
