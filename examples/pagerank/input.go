package main

import (
	"errors"
	"flag"

	"github.com/rmastore/rmastore/examples/internal/edges"
	"github.com/rmastore/rmastore/examples/internal/text"
)

const usage = `Usage: rmastore run -n RANKS -- pagerank EDGES --out SCORES

Reads a source and a target id from each line, and writes an id and its PageRank
to each line, in order of id. A step is an iteration.`

type options struct {
	path, out string
	tolerance float64
	every     int
}

func (o *options) flags() *flag.FlagSet {
	var flags flag.FlagSet
	flags.StringVar(&o.out, "out", "", "`file` for the scores (default: standard output)")
	flags.Float64Var(&o.tolerance, "tolerance", 1e-12, "stop once an iteration changes the scores by less than this in all")
	flags.IntVar(&o.every, "checkpoint-every", 5, "`iterations` between checkpoints of the scores")
	return &flags
}

func (o *options) accept(args []string) error {
	switch {
	case len(args) != 1:
		return errors.New("want one file of edges")
	case !(o.tolerance > 0):
		return errors.New("--tolerance must be above 0")
	case o.every < 1:
		return errors.New("--checkpoint-every must be at least 1")
	}
	o.path = args[0]
	return nil
}

func (p *pagerank) read() (err error) {
	if err := p.Writable(p.out); err != nil {
		return err
	}
	if p.graph, err = text.ReadFile(p.path, edges.Read); err != nil {
		return err
	}
	p.Notes(p.path, p.graph.Notes)
	p.restart()
	return nil
}
