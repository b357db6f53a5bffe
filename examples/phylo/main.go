// Phylo computes a tree's Jukes-Cantor log-likelihood, optimises its branch
// lengths if asked, and goes on when ranks die.
//
// The alignment's sites are the blocks. As in FT-RAxML-NG, all of them are dealt
// out anew after a death or a restart, which the plain placement suits best.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"os"
	"slices"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/examples/internal/jc"
	"github.com/rmastore/rmastore/examples/internal/job"
	"github.com/rmastore/rmastore/examples/internal/newick"
	"github.com/rmastore/rmastore/layout"
	"github.com/rmastore/rmastore/rma"
)

const (
	// minGain is the log-likelihood that a sweep must gain for another to follow.
	minGain   = 1e-6
	maxSweeps = 1000
)

type phylo struct {
	*job.Job
	options
	tree        newick.Tree
	model       *jc.Model
	taxa, sites int
	input       []byte // all sites, until they are submitted

	mine  []byte    // this rank's sites
	state []float64 // the last sweep's log-likelihood, then the branch lengths
	step  int

	reading             time.Duration // the alignment, at the start
	recovering, loading time.Duration // in the last recovery
}

func main() {
	ctx := context.Background()
	p := phylo{Job: job.Start("phylo")}
	p.Parse(p.flags(), usage, p.accept)
	p.Check(p.read())
	p.Open(engine.Config{BlockSize: p.taxa, Placement: layout.Plain}) // a block is a site

	err := p.resume(ctx)
	if err == nil {
		err = p.run(ctx)
	}
	for errors.Is(err, rma.ErrRankFailed) {
		if err = p.recover(ctx); err == nil {
			err = p.run(ctx)
		}
	}
	p.Exit(err)
}

// submit stores this rank's part of the alignment, unless that has been done.
func (p *phylo) submit(ctx context.Context) error {
	if len(p.Store.Versions()) > 0 {
		return nil
	}
	first, end := p.Share(p.sites)
	p.mine = slices.Clone(p.input[first*p.taxa : end*p.taxa])
	defer p.InStore()()
	_, err := p.Store.Submit(ctx, engine.Blocks{First: uint64(first), Data: p.mine})
	return job.Everywhere(err)
}

// load gets this rank's even share of the sites.
func (p *phylo) load(ctx context.Context) (err error) {
	first, end := p.Share(p.sites)
	p.mine, err = engine.LoadAppend(ctx, p.Store, p.mine[:0], engine.Range{First: uint64(first), Count: uint64(end - first)})
	return err
}

// resume goes on from where the launch before was, if this is a restart.
func (p *phylo) resume(ctx context.Context) error {
	if resumed, err := p.Resume(ctx, &p.step, p.state); !resumed || err != nil {
		return err
	}
	defer p.InStore()()
	if err := p.Agree(ctx, p.load(ctx)); err != nil {
		return err
	}
	return job.Everywhere(p.Store.Repair(ctx)) // a lost node took copies with it
}

func (p *phylo) recover(ctx context.Context) error {
	defer p.InStore()()
	began := time.Now()
	_, err := p.Store.Recover(ctx, p.Declared()...)
	if err != nil || len(p.Store.Versions()) == 0 {
		return err
	}
	p.recovering = time.Since(began)
	err = p.load(ctx)
	p.loading = time.Since(began) - p.recovering
	if err := p.Agree(ctx, err); err != nil { // only some ranks see a loss
		return err
	}
	if err := p.Store.Repair(ctx); err != nil {
		return job.Everywhere(err)
	}
	return p.Resync(ctx, &p.step, p.state)
}

// run goes on from p.step until the result is written.
func (p *phylo) run(ctx context.Context) error {
	if err := p.submit(ctx); err != nil {
		return err
	}
	p.input = nil // the store has it now
	for ; ; p.step++ {
		if err := p.Save(ctx, p.step, p.state); err != nil {
			return err
		}
		if err := p.Step(ctx, p.step); err != nil {
			return err
		}
		// A sweep that a death cuts short is dropped whole, so that deaths do not
		// change the path to the optimum.
		lengths := slices.Clone(p.state[1:])
		total, err := p.evaluate(ctx, lengths)
		if err != nil {
			return err
		}
		if math.IsInf(total, 0) || math.IsNaN(total) {
			return p.Agree(ctx, errors.New("the tree's branches are too short for the alignment to have a likelihood"))
		}
		if !p.optimize || total-p.state[0] < minGain {
			return p.finish(ctx, total, lengths)
		}
		if p.step == maxSweeps {
			return p.Agree(ctx, fmt.Errorf("the branch lengths still change after %d sweeps", maxSweeps))
		}
		p.state = append([]float64{total}, lengths...)
	}
}

// evaluate returns the alignment's log-likelihood, with --optimize after one
// sweep over lengths.
func (p *phylo) evaluate(ctx context.Context, lengths []float64) (float64, error) {
	sum := func(values []float64) error { return rma.Allreduce(ctx, p.Comm(), rma.Sum, values) }
	if p.optimize {
		return p.model.Sweep(p.mine, lengths, sum)
	}
	mine, err := p.model.LogLikelihood(p.mine, lengths)
	total := []float64{mine}
	if err == nil {
		err = sum(total)
	}
	return total[0], err
}

func (p *phylo) finish(ctx context.Context, total float64, lengths []float64) error {
	comparison, err := p.compare(ctx)
	if err != nil {
		return err
	}
	return p.Finish(ctx, func() error {
		if p.out != "" {
			err := p.WriteFile(p.out, func(w io.Writer) error {
				_, err := fmt.Fprintln(w, p.tree.WithLengths(lengths))
				return err
			})
			if err != nil {
				return err
			}
		}
		if comparison != "" {
			p.Logf("%s", comparison)
		}
		report := os.Stdout
		if p.out == "-" {
			report = os.Stderr // the tree has standard output to itself
		}
		_, err := fmt.Fprintf(report, "log-likelihood %.6f\n", total)
		return err
	})
}
