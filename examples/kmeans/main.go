// Kmeans clusters points with Lloyd's algorithm, and goes on when ranks die.
//
// The points never change, so they are submitted once. After a death each
// survivor adds a part of the dead ranks' points to its own. After a restart,
// the new ranks take the points and the last centres from the old ranks' copies.
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/examples/internal/job"
	"github.com/rmastore/rmastore/internal/base/words"
	"github.com/rmastore/rmastore/rma"
)

type kmeans struct {
	*job.Job
	options
	input source

	mine    []float64      // this rank's points, end to end
	missing []engine.Range // points that are this rank's, and not loaded yet
	centres []float64
	step    int // how often the centres have moved
}

func main() {
	ctx := context.Background()
	m := kmeans{Job: job.Start("kmeans")}
	m.Parse(m.flags(), usage, m.accept)
	m.Check(m.read())
	m.Open(engine.Config{BlockSize: 8 * m.dims}) // a block is a point

	err := m.resume(ctx)
	if err == nil {
		err = m.run(ctx)
	}
	for errors.Is(err, rma.ErrRankFailed) {
		if err = m.recover(ctx); err == nil {
			err = m.run(ctx)
		}
	}
	m.Exit(err)
}

// submit stores this rank's part of the input, unless that has been done.
func (m *kmeans) submit(ctx context.Context) error {
	if len(m.Store.Versions()) > 0 {
		return nil
	}
	first, end := m.Share(m.input.count)
	m.mine = m.input.points(first, end)
	defer m.InStore()()
	_, err := m.Store.Submit(ctx, engine.BlocksOf(uint64(first), m.mine))
	return job.Everywhere(err)
}

// resume goes on from where the launch before was, if this is a restart.
func (m *kmeans) resume(ctx context.Context) error {
	_, err := m.Resume(ctx, &m.step, m.centres)
	kept := m.Store.Versions()
	if len(kept) == 0 {
		return err
	}
	m.input.count, m.missing = int(kept[0].Blocks), m.Store.Owned()
	if err != nil {
		return err
	}
	defer m.InStore()()
	if err := m.loadMissing(ctx); err != nil {
		return err
	}
	return job.Everywhere(m.Store.Repair(ctx)) // a lost node took copies with it
}

func (m *kmeans) loadMissing(ctx context.Context) (err error) {
	if len(m.missing) > 0 {
		if m.mine, err = engine.LoadAppend(ctx, m.Store, m.mine, m.missing...); err == nil {
			m.missing = nil
		}
	}
	return m.Agree(ctx, err) // only some ranks see a loss
}

func (m *kmeans) recover(ctx context.Context) error {
	defer m.InStore()()
	change, err := m.Store.Recover(ctx, m.Declared()...)
	if err != nil {
		return err
	}
	m.missing = append(m.missing, change.MyShare...)
	if err := m.loadMissing(ctx); err != nil {
		return err
	}
	if err := m.Store.Repair(ctx); err != nil {
		return job.Everywhere(err)
	}
	return m.Resync(ctx, &m.step, m.centres)
}

// run goes on from m.step until the result is written.
func (m *kmeans) run(ctx context.Context) error {
	if err := m.submit(ctx); err != nil {
		return err
	}
	m.input.points = nil // the store has them now
	for ; ; m.step++ {
		if err := m.Save(ctx, m.step, m.centres); err != nil {
			return err
		}
		if err := m.Step(ctx, m.step); err != nil {
			return err
		}
		t := assign(m.mine, m.centres, m.dims)
		if err := rma.Allreduce(ctx, m.Comm(), rma.Sum, t.all); err != nil {
			return err
		}
		if inertia := t.inertia[0]; math.IsInf(inertia, 0) || math.IsNaN(inertia) {
			return m.Agree(ctx, errTooLarge)
		}
		next := t.means(m.centres)
		converged := t.settled(m.centres, next)
		if m.step == m.iterations || converged && m.generate == 0 {
			return m.Finish(ctx, func() error { return m.write(ctx, t, converged) })
		}
		m.centres = next
	}
}

func (m *kmeans) write(ctx context.Context, t tally, converged bool) error {
	if m.labels != "" {
		if err := m.WriteFile(m.labels, func(w io.Writer) error { return m.writeLabels(ctx, w) }); err != nil {
			return err
		}
	}
	if err := m.WriteFile(m.out, m.writeCentres); err != nil {
		return err
	}
	outcome := "converged"
	if !converged {
		outcome = "stopped"
	}
	m.Logf("%s after %s; inertia %.10g; cluster sizes %.0f", outcome, words.Count(m.step, "iteration"), t.inertia[0], t.sizes)
	return nil
}

func (m *kmeans) writeCentres(w io.Writer) error {
	for i, x := range m.centres {
		separator := ","
		if (i+1)%m.dims == 0 {
			separator = "\n"
		}
		fmt.Fprintf(w, "%v%s", x, separator)
	}
	return nil
}

// writeLabels reads all points from the store, so no other rank has to send any.
func (m *kmeans) writeLabels(ctx context.Context, w io.Writer) (err error) {
	const batchPoints = 8192
	var batch []float64
	for first := 0; first < m.input.count; first += batchPoints {
		stop := m.InStore()
		batch, err = engine.LoadAppend(ctx, m.Store, batch[:0], engine.Range{First: uint64(first), Count: uint64(min(batchPoints, m.input.count-first))})
		if stop(); err != nil {
			return err
		}
		for point := range slices.Chunk(batch, m.dims) {
			cluster, _ := nearest(point, m.centres)
			fmt.Fprintln(w, cluster)
		}
	}
	return nil
}
