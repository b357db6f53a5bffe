package main

import (
	"cmp"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"slices"

	"github.com/rmastore/rmastore/examples/internal/points"
	"github.com/rmastore/rmastore/examples/internal/text"
	"github.com/rmastore/rmastore/internal/base/words"
)

const usage = `Usage: rmastore run -n RANKS -- kmeans POINTS.csv --k K --out CENTRES.csv
       rmastore run -n RANKS -- kmeans --generate 65536 --dims 32 --k 20

Clusters points, one to a row, and writes the K centres. A step is an iteration.`

const (
	// samplePoints is how many generated points the first centres are drawn from.
	samplePoints = 4096
	// maxValues bounds the numbers that one rank generates, at 64 GiB.
	maxValues = 1 << 33
)

type options struct {
	path, out, labels             string
	k, iterations, generate, dims int
	seed                          uint64
	table                         points.Options
}

// A source gives any run of the input, until it has been submitted.
type source struct {
	count  int
	points func(first, end int) []float64
}

func (o *options) flags() *flag.FlagSet {
	var flags flag.FlagSet
	flags.IntVar(&o.k, "k", 20, "number of clusters")
	flags.StringVar(&o.out, "out", "", "`file` for the centres, one to a row (default: standard output)")
	flags.StringVar(&o.labels, "labels", "", "`file` for each point's cluster, counted from 0")
	flags.IntVar(&o.iterations, "iterations", 500, "the most iterations; generated points always get them all")
	flags.Uint64Var(&o.seed, "seed", 1, "seed of the first centres and of generated points")
	flags.IntVar(&o.generate, "generate", 0, "use this many random `points` for each rank, and no file")
	flags.IntVar(&o.dims, "dims", 32, "dimensions of generated points")
	o.table.AddFlags(&flags)
	return &flags
}

func (o *options) accept(args []string) error {
	switch {
	case o.k < 1 || o.dims < 1:
		return errors.New("--k and --dims must be at least 1")
	case o.iterations < 0 || o.generate < 0:
		return errors.New("--iterations and --generate cannot be negative")
	case o.generate > maxValues/o.dims:
		return errors.New("--generate and --dims come to more than 64 GiB a rank")
	case o.labels != "" && o.labels == cmp.Or(o.out, "-"):
		return errors.New("--labels and --out name the same file")
	case len(args) == 1 && o.generate == 0:
		o.path = args[0]
	case len(args) > 0 || o.generate == 0:
		return errors.New("want one file of points, or --generate")
	}
	return nil
}

// read finds the input and the first centres, which are the same on all ranks.
func (m *kmeans) read() (err error) {
	if err := cmp.Or(m.Writable(m.out), m.Writable(m.labels)); err != nil {
		return err
	}
	var sample []float64
	if m.generate > 0 {
		m.input = source{m.generate * m.Comm().Size(), m.randomPoints}
		sample = m.randomPoints(0, min(m.input.count, max(m.k, samplePoints)))
	} else {
		set, err := text.ReadFile(m.path, m.table.Read)
		if err != nil {
			return err
		}
		m.Notes(m.path, set.Notes)
		m.Logf("%s: read %s of %s", m.path, words.Count(set.Len(), "point"), words.Count(set.Dims, "dimension"))
		m.dims, sample = set.Dims, set.Values
		m.input = source{set.Len(), func(first, end int) []float64 { return slices.Clone(set.Values[first*set.Dims : end*set.Dims]) }}
	}
	if m.k > m.input.count {
		return fmt.Errorf("--k %d is more than the number of points, %d", m.k, m.input.count)
	}
	m.centres, err = firstCentres(sample, m.dims, m.k, m.seed)
	return err
}

// randomPoints are uniform in the unit cube. Each depends only on its number,
// not on the rank that makes it.
func (o *options) randomPoints(first, end int) []float64 {
	var (
		values = make([]float64, 0, (end-first)*o.dims)
		state  rand.PCG
		random = rand.New(&state)
	)
	for i := first; i < end; i++ {
		state.Seed(o.seed, uint64(i))
		state.Seed(state.Uint64(), state.Uint64()) // or neighbours' streams would be related
		for range o.dims {
			values = append(values, random.Float64())
		}
	}
	return values
}
