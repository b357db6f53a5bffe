package bench

import (
	"errors"
	"math/rand/v2"
	"runtime"
	"slices"
	"time"

	"github.com/rmastore/rmastore/engine"
	"github.com/rmastore/rmastore/rma"
)

func (r *run) blocks() engine.Blocks {
	return engine.Blocks{First: r.submittedBy(r.me).First, Data: r.input}
}

func (r *run) submit(store *engine.Store) error {
	_, err := store.Submit(untimed, r.blocks())
	return err
}

// withStore calls use on a new store that holds the input.
func (r *run) withStore(config engine.Config, use func(*engine.Store) error) error {
	store, err := engine.Open(r.comm, config)
	if err == nil {
		err = r.submit(store)
	}
	if err := agree(r.comm, err); err != nil {
		return err
	}
	if err := use(store); err != nil {
		return err // Close is collective, and the others may not come
	}
	return store.Close()
}

// measureStore is one repeat of the main operations, on a store of its own.
func (r *run) measureStore(method Method, config engine.Config) error {
	var store *engine.Store
	err := r.measure(method, SubmitFirst, func() (err error) {
		if store, err = engine.Open(r.comm, config); err != nil {
			return err
		}
		return r.submit(store)
	}, nil)
	if err != nil {
		return err
	}
	copies := stored(config, uint64(r.PerRankBytes))
	if err := r.account(r.comm, method, SubmitFirst, 1, traffic{all: copies, remote: store.Stats().SentBytes}); err != nil {
		return err
	}

	// The second submit maps the memory that later ones take turns with.
	if err := agree(r.comm, r.submit(store)); err != nil {
		return err
	}
	r.rewrite()
	sent := store.Stats().SentBytes
	if err := r.measure(method, SubmitAgain, func() error { return r.submit(store) }, nil); err != nil {
		return err
	}
	if err := r.account(r.comm, method, SubmitAgain, 1, traffic{all: copies, remote: store.Stats().SentBytes - sent}); err != nil {
		return err
	}

	for _, op := range bulkLoads {
		ranges := []engine.Range{r.request(op)}
		if r.AllRemote {
			if ranges, err = r.remote(store, ranges[0]); err != nil {
				return err
			}
		}
		if err := r.measureLoad(r.comm, method, store, op, ranges, 1); err != nil {
			return err
		}
	}
	if r.hasParity() {
		if err := r.measureRemote(method, store); err != nil {
			return err
		}
	}
	ranges, err := r.smallRequest(store, uint64((r.me+1)%r.Ranks)*r.pagesPerRank())
	if err != nil {
		return err
	}
	if err := r.measureLoad(r.comm, method, store, LoadSmall, ranges, smallLoads); err != nil {
		return err
	}
	return store.Close()
}

func (r *run) load(store *engine.Store, ranges []engine.Range, times int) error {
	for range times {
		if err := store.Load(untimed, r.output, ranges...); err != nil {
			return err
		}
	}
	return nil
}

func (r *run) measureLoad(comm *rma.Comm, method Method, store *engine.Store, op Op, ranges []engine.Range, times int) error {
	before := store.Stats()
	err := r.measureOn(comm, method, op, func() error { return r.load(store, ranges, times) }, func() error { return r.consumeRanges(ranges) })
	if err != nil {
		return err
	}
	after := store.Stats()
	remote, rebuilt := after.RemoteBytes-before.RemoteBytes, after.RebuiltBytes-before.RebuiltBytes
	return r.account(comm, method, op, times, traffic{after.LocalBytes - before.LocalBytes + remote + rebuilt, remote + rebuilt, rebuilt})
}

// measureMemory sees what a first submit adds to the peak, the buffers being resident.
func (r *run) measureMemory() error {
	resetPeakMemory()
	before, _ := peakMemory()
	return r.withStore(r.config(), func(store *engine.Store) error {
		after, known := peakMemory()
		growth := []uint64{after - min(before, after)}
		if err := rma.Allreduce(untimed, r.comm, rma.Max, growth); err != nil {
			return err
		}
		if known {
			const slack, fixedBytes = 1.05, 16 << 20
			r.report.Memory = &Memory{PeakBytes: growth[0], LimitBytes: uint64(slack*float64(stored(r.config(), uint64(r.PerRankBytes)))) + fixedBytes}
		} else {
			r.note("Memory was not measured: this system does not report a peak.")
		}
		_, span, err := store.Holders(0)
		r.report.RangeBytes = int64(r.bytesOf(span.Count))
		return err
	})
}

// measureLatency times small loads singly, from all over the data.
func (r *run) measureLatency() error {
	if !r.wants(partLatency) {
		return nil
	}
	return r.withStore(r.config(), func(store *engine.Store) error {
		random := rand.New(rand.NewPCG(uint64(r.me), 0))
		requests := make([][]engine.Range, smallLoads)
		for i := range requests {
			var err error
			if requests[i], err = r.smallRequest(store, random.Uint64N(uint64(r.Ranks)*r.pagesPerRank())); err != nil {
				return err
			}
		}
		microseconds := make([]float64, len(requests))
		pass := func() error {
			for i, ranges := range requests {
				start := time.Now()
				err := store.Load(untimed, r.output, ranges...)
				microseconds[i] = float64(time.Since(start)) / float64(time.Microsecond)
				if err != nil {
					return err
				}
				if err := r.consumeRanges(ranges); err != nil {
					return err
				}
			}
			return nil
		}
		// The first pass makes the connections, and the store's working buffers.
		if _, err := timeOn(r.comm, pass, nil); err != nil {
			return err
		}
		var before, after runtime.MemStats
		_, err := timeOn(r.comm, func() error {
			runtime.ReadMemStats(&before)
			defer runtime.ReadMemStats(&after)
			return pass()
		}, nil)
		if err != nil {
			return err
		}
		allocations := []uint64{after.Mallocs - before.Mallocs}
		byRank, err := rma.Allgather(untimed, r.comm, microseconds)
		if err := errors.Join(err, rma.Allreduce(untimed, r.comm, rma.Max, allocations)); err != nil {
			return err
		}
		all := slices.Concat(byRank...)
		r.report.SmallLoad = &SmallLoad{P50US: quantile(all, 0.5), P99US: quantile(all, 0.99), Allocations: share(allocations[0], smallLoads)}
		return nil
	})
}
