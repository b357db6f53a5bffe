package main

import (
	"errors"
	"flag"
	"math"
	"time"

	"github.com/rmastore/rmastore/examples/internal/alignment"
	"github.com/rmastore/rmastore/examples/internal/jc"
	"github.com/rmastore/rmastore/examples/internal/newick"
	"github.com/rmastore/rmastore/examples/internal/text"
)

const usage = `Usage: rmastore run -n RANKS -- phylo ALIGNMENT --tree NEWICK [--optimize --out TREE]

Prints the Jukes-Cantor log-likelihood of a tree, given DNA in FASTA or PHYLIP.
A step is a sweep over the branches; without --optimize there is only step 0.`

type options struct {
	path, treePath, out string
	optimize, reread    bool
}

func (o *options) flags() *flag.FlagSet {
	var flags flag.FlagSet
	flags.StringVar(&o.treePath, "tree", "", "`file` with the tree, in Newick format")
	flags.BoolVar(&o.optimize, "optimize", false, "find the most likely branch lengths")
	flags.StringVar(&o.out, "out", "", "`file` for the tree with the lengths used")
	flags.BoolVar(&o.reread, "reread", false, "if a rank died, time reading the alignment again, and check the store's sites against it")
	return &flags
}

func (o *options) accept(args []string) error {
	if len(args) != 1 || o.treePath == "" {
		return errors.New("want one alignment file, and --tree")
	}
	o.path = args[0]
	return nil
}

func (p *phylo) read() error {
	if err := p.Writable(p.out); err != nil {
		return err
	}
	began := time.Now()
	a, err := text.ReadFile(p.path, alignment.Read)
	if err != nil {
		return err
	}
	p.input, p.taxa, p.sites, p.reading = a.Sites, len(a.Names), a.Len(), time.Since(began)
	if p.tree, err = text.ReadFile(p.treePath, newick.Read); err != nil {
		return err
	}
	if p.model, err = jc.New(p.tree, a.Names); err != nil {
		return err
	}
	p.Notes(p.treePath, p.model.Notes)
	lengths := p.model.Lengths()
	if p.optimize {
		lengths = p.model.StartLengths()
	}
	p.state = append([]float64{math.Inf(-1)}, lengths...)
	return nil
}
