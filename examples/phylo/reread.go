package main

import (
	"bytes"
	"context"
	"fmt"
	"time"

	"github.com/rmastore/rmastore/examples/internal/alignment"
	"github.com/rmastore/rmastore/examples/internal/text"
	"github.com/rmastore/rmastore/rma"
)

// compare sets the last recovery against reading the file, each on its slowest
// rank. It is collective, and says nothing if no rank had to be recovered from.
func (p *phylo) compare(ctx context.Context) (string, error) {
	if p.recovering == 0 {
		return "", nil
	}
	reading, what := p.reading, "reading the file at the start"
	if p.reread {
		began := time.Now()
		err := p.readAgain()
		reading, what = time.Since(began), "rereading the file"
		if err := p.Agree(ctx, err); err != nil {
			return "", err
		}
	}
	ms := []float64{1e3 * p.recovering.Seconds(), 1e3 * p.loading.Seconds(), 1e3 * reading.Seconds()}
	if err := rma.Allreduce(ctx, p.Comm(), rma.Max, ms); err != nil {
		return "", err
	}
	return fmt.Sprintf("the last recovery took %.3f ms to regroup and %.3f ms to load; %s took %.3f ms, %.1f times the load",
		ms[0], ms[1], what, ms[2], ms[2]/ms[1]), nil
}

// readAgain gets this rank's sites as a program without the store would.
func (p *phylo) readAgain() error {
	a, err := text.ReadFile(p.path, alignment.Read)
	if err != nil {
		return err
	}
	first, end := p.Share(p.sites)
	if len(a.Sites) != p.sites*p.taxa || !bytes.Equal(a.Sites[first*p.taxa:end*p.taxa], p.mine) {
		return fmt.Errorf("%s no longer has the sites that the store returned", p.path)
	}
	return nil
}
