// Pagerank scores the vertices of a directed graph, and goes on when ranks die.
//
// It keeps two stores. One holds the adjacency lists, as blocks of varying
// length, and is submitted once. The other holds the scores, and gets a new
// version every few iterations. After a death or a restart, all ranks go back to
// the newest.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/examples/internal/edges"
	"github.com/rmastore/rmastore/examples/internal/job"
	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/rma"
)

const (
	damping = 0.85
	// Each iteration shrinks the change by the damping, so this many take it far
	// below rounding. Only a tolerance that rounding keeps out of reach needs them.
	maxIterations = 300
)

type pagerank struct {
	*job.Job
	options
	graph       edges.Graph // only IDs is kept once it is submitted
	checkpoints *engine.Store

	// This rank's vertices, the bytes of each one's list, and the lists end to end.
	owned   []engine.Range
	sizes   []int
	targets []int64

	scores []float64 // of all vertices
	step   int
}

func main() {
	ctx := context.Background()
	p := pagerank{Job: job.Start("pagerank")}
	p.Parse(p.flags(), usage, p.accept)
	p.Check(p.read())
	p.Open(engine.Config{BlockSize: engine.VariableSize}) // a block is a vertex's list

	var err error
	if p.checkpoints, err = p.Store.Sibling(p.Redundant(engine.Config{BlockSize: 8})); err == nil {
		err = p.resume(ctx)
	}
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

// submit stores this rank's part of the graph, unless that has been done.
func (p *pagerank) submit(ctx context.Context) error {
	if len(p.Store.Versions()) > 0 {
		return nil
	}
	first, end := p.Share(len(p.graph.IDs))
	p.owned = []engine.Range{{First: uint64(first), Count: uint64(end - first)}}
	p.targets, p.sizes = slices.Clone(p.graph.Targets[p.graph.Starts[first]:p.graph.Starts[end]]), []int{}
	for v := first; v < end; v++ {
		p.sizes = append(p.sizes, 8*len(p.graph.Out(v)))
	}
	defer p.InStore()()
	lists := engine.BlocksOf(uint64(first), p.targets)
	lists.Sizes = p.sizes
	_, err := p.Store.Submit(ctx, lists)
	return job.Everywhere(err)
}

func (p *pagerank) checkpoint(ctx context.Context) error {
	defer p.InStore()()
	first, end := p.Share(len(p.scores))
	runs := []engine.Blocks{engine.BlocksOf(uint64(first), p.scores[first:end])}
	if p.Comm().Rank() == 0 { // the step follows the scores
		runs = append(runs, engine.BlocksOf(uint64(len(p.scores)), []float64{float64(p.step)}))
	}
	_, err := p.checkpoints.Submit(ctx, runs...)
	return job.Everywhere(err)
}

// resume goes on from where the launch before was, if this is a restart.
func (p *pagerank) resume(ctx context.Context) error {
	if found, err := p.Restore(ctx, p.Store); !found {
		return err
	}
	if _, err := p.Restore(ctx, p.checkpoints); err != nil {
		return err
	}
	defer p.InStore()()
	if err := p.Agree(ctx, p.load(ctx)); err != nil {
		return err
	}
	p.Logf("resuming at step %d", p.step)
	return job.Everywhere(p.Store.Repair(ctx)) // a lost node took copies with it
}

func (p *pagerank) recover(ctx context.Context) error {
	defer p.InStore()()
	if _, err := p.Store.Recover(ctx, p.Declared()...); err != nil { // serves both stores
		return err
	}
	if err := p.Agree(ctx, p.load(ctx)); err != nil { // only some ranks see a loss
		return err
	}
	p.Logf("going back to step %d", p.step)
	return job.Everywhere(p.Store.Repair(ctx))
}

// load gets this rank's lists and the newest scores. A version exists for all
// ranks or none, so they all go back to the same step.
func (p *pagerank) load(ctx context.Context) (err error) {
	if p.restart(); len(p.Store.Versions()) == 0 {
		return nil
	}
	p.owned = p.Store.Owned()
	if p.sizes, err = p.Store.Sizes(ctx, p.owned...); err == nil {
		p.targets, err = engine.LoadAppend(ctx, p.Store, p.targets[:0], p.owned...)
	}
	if err != nil || len(p.checkpoints.Versions()) == 0 {
		return err
	}
	n := len(p.scores)
	saved, err := engine.LoadAppend(ctx, p.checkpoints, []float64(nil), engine.Range{Count: uint64(n + 1)})
	if err == nil {
		p.scores, p.step = saved[:n], int(saved[n])
	}
	return err
}

func (p *pagerank) restart() {
	n := len(p.graph.IDs)
	p.step, p.scores = 0, slices.Repeat([]float64{1 / float64(n)}, n)
}

// run goes on from p.step until the result is written.
func (p *pagerank) run(ctx context.Context) error {
	if err := p.submit(ctx); err != nil {
		return err
	}
	p.graph.Starts, p.graph.Targets = nil, nil // the store has them now
	inflow := make([]float64, len(p.scores)+1)
	for {
		if err := p.Step(ctx, p.step); err != nil {
			return err
		}
		p.spread(inflow)
		if err := rma.Allreduce(ctx, p.Comm(), rma.Sum, inflow); err != nil {
			return err
		}
		change := p.update(inflow)
		if p.step++; change < p.tolerance || p.step == maxIterations {
			return p.Finish(ctx, func() error { return p.write(change) })
		}
		if p.step%p.every == 0 {
			if err := p.checkpoint(ctx); err != nil {
				return err
			}
		}
	}
}

// spread shares the scores of this rank's vertices among their targets. The last
// entry of inflow takes the scores of vertices that have none.
func (p *pagerank) spread(inflow []float64) {
	clear(inflow)
	sizes, targets := p.sizes, p.targets
	for _, r := range p.owned {
		for _, score := range p.scores[r.First:r.End()] {
			degree := sizes[0] / 8
			if degree == 0 {
				inflow[len(p.scores)] += score
			}
			for _, target := range targets[:degree] {
				inflow[target] += score / float64(degree)
			}
			sizes, targets = sizes[1:], targets[degree:]
		}
	}
}

// update sets the next scores, and returns how much they changed in all.
func (p *pagerank) update(inflow []float64) (change float64) {
	n := len(p.scores)
	base := (1 - damping + damping*inflow[n]) / float64(n)
	for v, old := range p.scores {
		p.scores[v] = base + damping*inflow[v]
		change += math.Abs(p.scores[v] - old)
	}
	return change
}

func (p *pagerank) write(change float64) error {
	err := p.WriteFile(p.out, func(w io.Writer) error {
		for v, id := range p.graph.IDs {
			fmt.Fprintln(w, id, p.scores[v])
		}
		return nil
	})
	if err != nil {
		return err
	}
	outcome := "converged"
	if change >= p.tolerance {
		outcome = "stopped"
	}
	p.Logf("%s after %s; the last changed the scores by %.2g", outcome, words.Count(p.step, "iteration"), change)
	return nil
}
