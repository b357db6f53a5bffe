package jc

import (
	"math"
	"slices"
)

const (
	// A branch is done once a step changes it by less than this fraction.
	minStep  = 1e-7
	maxSteps = 100
)

// Allreduce replaces each value with its sum over all ranks. Every rank must get
// the same sums, since they decide how often it is called again.
type Allreduce func(values []float64) error

// Sweep optimises each branch once, in place, for all ranks' sites, and returns
// their log-likelihood. It is collective: every rank passes the same lengths, and
// its own sites, if any. It takes up to 200 bytes for each taxon and site, twice
// that on a tree shaped like a ladder.
//
// If allreduce fails, its error is returned and lengths holds the progress made,
// with no branch half done. To go on, share out the sites anew, give all ranks
// any one survivor's lengths (a failure can reach them a step apart), and call again.
func (m *Model) Sweep(sites []byte, lengths []float64, allreduce Allreduce) (float64, error) {
	if err := m.check(sites, lengths); err != nil {
		return 0, err
	}
	count := len(sites) / m.taxa
	s := sweep{pruning{Model: m, lengths: lengths}, allreduce, make([]float64, count)}
	s.fill(sites)
	if err := s.visit(m.tree.Root(), slices.Repeat([]partial{certain}, count)); err != nil {
		return 0, err
	}
	total := []float64{s.logLikelihood()}
	if err := allreduce(total); err != nil {
		return 0, err
	}
	return total[0], nil
}

type sweep struct {
	pruning
	allreduce Allreduce
	offsets   []float64 // see optimizeBranch
}

// visit optimises every branch under an inner node. It consumes above, the
// node's partials for all the leaves that are not under it.
func (s *sweep) visit(node int, above []partial) error {
	children := s.tree[node].Children
	// later[i] covers the leaves under the children after the i-th.
	later := make([][]partial, len(children))
	later[len(children)-1] = slices.Repeat([]partial{certain}, len(above))
	for i := len(children) - 1; i > 0; i-- {
		later[i-1] = slices.Clone(later[i])
		s.include(later[i-1], children[i])
	}
	for i, child := range children {
		outside := later[i]
		for site := range outside {
			outside[site] = outside[site].times(above[site])
		}
		if err := s.optimizeBranch(child, outside); err != nil {
			return err
		}
		if len(s.tree[child].Children) > 0 {
			mixing := mixingOf(s.lengths[child])
			for site := range outside {
				outside[site] = outside[site].across(mixing)
			}
			if err := s.visit(child, outside); err != nil {
				return err
			}
		}
		s.include(above, child)
	}
	s.update(node)
	return nil
}

// optimizeBranch sets the best length for the branch above node.
//
// A site's likelihood is linear in the branch's mixing y, so it is a multiple
// of y + offset, and its logarithm has slope 1/(y + offset). The sum of those
// logarithms is concave: Newton's method, kept in a bracket, finds the maximum.
func (s *sweep) optimizeBranch(node int, outside []partial) error {
	for site, below := range s.below[node] {
		p, pSum, _ := outside[site].level()
		q, qSum, _ := below.level()
		unmixed, mixed := p[0]*q[0]+p[1]*q[1]+p[2]*q[2]+p[3]*q[3], pSum*qSum/4
		if s.offsets[site] = unmixed / (mixed - unmixed); math.Abs(mixed-unmixed) < 1e-12*mixed {
			s.offsets[site] = math.Inf(1) // A gap says nothing; its rounding errors must not either.
		}
	}
	least, most := mixingOf(MinLength), mixingOf(MaxLength)
	y := min(max(mixingOf(s.lengths[node]), least), most)
	low, high := 0.0, 1.0 // The maximum lies between them.
	sums := make([]float64, 2)
	for range maxSteps {
		clear(sums)
		for _, offset := range s.offsets {
			slope := 1 / (y + offset)
			sums[0] += slope
			sums[1] += slope * slope
		}
		if err := s.allreduce(sums); err != nil {
			return err
		}
		if sums[0] == 0 {
			break
		}
		if sums[0] > 0 {
			low = y
		} else {
			high = y
		}
		next := min(max(y+sums[0]/sums[1], least), most)
		if math.Abs(next-y) < minStep*min(y, 1-y) {
			y = next
			break
		}
		if next <= low || next >= high {
			next = (low + high) / 2
		}
		y = next
	}
	s.lengths[node] = min(max(lengthOf(y), MinLength), MaxLength)
	return nil
}
