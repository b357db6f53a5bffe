package main

import (
	"errors"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
)

var errTooLarge = errors.New("the points are too far apart to square their distances; scale them down")

// A tally adds up the points nearest to each centre. Its parts share one slice,
// so that one allreduce adds up all ranks' tallies.
type tally struct{ all, sums, sizes, inertia []float64 }

func assign(points, centres []float64, dims int) tally {
	n, k := len(centres), len(centres)/dims
	all := make([]float64, n+k+1)
	t := tally{all: all, sums: all[:n], sizes: all[n : n+k], inertia: all[n+k:]}
	for point := range slices.Chunk(points, dims) {
		cluster, distance := nearest(point, centres)
		sum := t.sums[cluster*dims:][:len(point)]
		for i, x := range point {
			sum[i] += x
		}
		t.sizes[cluster]++
		t.inertia[0] += distance
	}
	return t
}

// means returns the next centres. One with no points stays where it is.
func (t tally) means(centres []float64) []float64 {
	next, dims := slices.Clone(centres), len(centres)/len(t.sizes)
	for i, sum := range t.sums {
		if size := t.sizes[i/dims]; size > 0 {
			next[i] = sum / size
		}
	}
	return next
}

// settled reports whether the centres' move is only rounding, which differs with
// the number of ranks. A point that changes sides gains about 1/n² of the inertia
// or more, and rounding about 1e-30.
func (t tally) settled(centres, next []float64) bool {
	var gain float64
	for i, x := range next {
		gain += t.sizes[i*len(t.sizes)/len(next)] * (x - centres[i]) * (x - centres[i])
	}
	return gain <= 1e-24*t.inertia[0]
}

// nearest returns the first of the closest centres, and its squared distance.
func nearest(point, centres []float64) (cluster int, least float64) {
	least = math.Inf(1)
	for c := 0; len(centres) > 0; c, centres = c+1, centres[len(point):] {
		var distance float64
		for i, x := range centres[:len(point)] {
			distance += (x - point[i]) * (x - point[i])
		}
		if distance < least {
			cluster, least = c, distance
		}
	}
	return cluster, least
}

// firstCentres is k-means++: it draws each centre from the points, with odds in
// proportion to their squared distance from the centres drawn before.
func firstCentres(points []float64, dims, k int, seed uint64) (centres []float64, err error) {
	random := rand.New(rand.NewPCG(seed, 0))
	odds := slices.Repeat([]float64{math.Inf(1)}, len(points)/dims)
	for drawn := random.IntN(len(odds)); ; {
		centre := points[drawn*dims:][:dims]
		if centres = append(centres, centre...); len(centres) == k*dims {
			return centres, nil
		}
		var total float64
		for i := range odds {
			_, distance := nearest(points[i*dims:][:dims], centre)
			odds[i] = min(odds[i], distance)
			if total += odds[i]; odds[i] > 0 && random.Float64()*total < odds[i] {
				drawn = i
			}
		}
		if total == 0 {
			return nil, fmt.Errorf("--k %d is more than the number of distinct points, %d", k, len(centres)/dims)
		}
		if math.IsInf(total, 0) {
			return nil, errTooLarge
		}
	}
}
