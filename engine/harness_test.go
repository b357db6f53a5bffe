package engine

import (
	"context"
	"errors"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/rmastore/rmastore/internal/base/granule"
	"github.com/rmastore/rmastore/internal/base/offheap"
	"github.com/rmastore/rmastore/internal/base/ranges"
	"github.com/rmastore/rmastore/internal/replica"
	"github.com/rmastore/rmastore/internal/testkit/mpitest"
	"github.com/rmastore/rmastore/internal/testkit/pattern"
	"github.com/rmastore/rmastore/rma"
)

var background = context.Background()

// A rank is one process of a test's job.
type rank struct {
	*testing.T
	world *rma.Comm
	id    int // in the job as launched
	*Store
	config  Config // of Store
	scratch []byte // its memory for loads
}

const (
	granuleBytes = granule.Bytes
	pageBytes    = offheap.PageBytes
	keptSpills   = 2
)

var merged, overlaps = ranges.Merge, ranges.Overlap

// spy is a host that shows a test the store's memory for loads.
type spy struct {
	machine
	scratch *[]byte
}

func (h spy) Scratch(bytes uint64) (memory []byte, free func(), err error) {
	*h.scratch, free, err = h.machine.Scratch(bytes)
	return *h.scratch, free, err
}

// departed unwinds a rank that is declared lost on an MPI that survives no death.
type departed struct{}

// onRanks runs body on real ranks. Where the MPI cannot survive SIGKILL, the
// ranks in job.Dies are only declared lost.
func onRanks(t *testing.T, job mpitest.Job, body func(r *rank), options ...rma.Option) {
	t.Helper()
	if !mpitest.Launcher(t).Survives() {
		job.Dies = nil
	}
	mpitest.Run(t, job, func(t *testing.T) {
		comm, err := rma.Init(options...)
		if err != nil {
			t.Fatal(err)
		}
		r := &rank{T: t, world: comm, id: comm.Rank()}
		defer func() {
			if p := recover(); p != nil && p != (departed{}) {
				panic(p)
			}
			if !t.Failed() {
				r.ok(rma.Finalize())
			}
		}()
		body(r)
		r.finish()
	})
}

func onBothTransports(t *testing.T, job mpitest.Job, body func(r *rank), options ...rma.Option) {
	t.Helper()
	t.Run("shm", func(t *testing.T) { onRanks(t, job, body, options...) })
	t.Run("tcp", func(t *testing.T) {
		if mpitest.SoftRoCE() {
			t.Skip("the Soft-RoCE machine is for RDMA")
		}
		job.Transport = mpitest.TCP
		onRanks(t, job, body, options...)
	})
}

func (r *rank) ok(err error) {
	r.Helper()
	if err != nil {
		r.Fatal(err)
	}
}

func must[T any](value T, err error) func(*rank) T {
	return func(r *rank) T {
		r.Helper()
		r.ok(err)
		return value
	}
}

func (r *rank) equal(what string, got, want any) {
	r.Helper()
	if !reflect.DeepEqual(got, want) {
		r.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}

// fails checks that err is of the given kind and mentions the given words.
func (r *rank) fails(err, kind error, words ...string) {
	r.Helper()
	if !errors.Is(err, kind) {
		r.Fatalf("got error %v, want %v", err, kind)
	}
	for _, word := range words {
		if !strings.Contains(err.Error(), word) {
			r.Fatalf("error %q does not mention %q", err, word)
		}
	}
}

// failsAlike also checks that every rank of comm has the same message.
func (r *rank) failsAlike(comm *rma.Comm, err, kind error, words ...string) {
	r.Helper()
	r.fails(err, kind, words...)
	for _, other := range must(rma.Allgather(background, comm, []byte(err.Error())))(r) {
		r.equal("another rank's error", string(other), err.Error())
	}
}

func (r *rank) open(config Config) {
	r.Helper()
	r.finish()
	r.Store, r.config = must(open(spy{scratch: &r.scratch}, r.world, config))(r), config
}

// finish scrubs and closes the store, and checks that it leaves nothing behind.
func (r *rank) finish() {
	r.Helper()
	if r.Store == nil {
		return
	}
	if report, err := r.Scrub(background); !errors.Is(err, ErrClosed) && !errors.Is(err, ErrReleased) && !errors.Is(err, ErrInterrupted) {
		r.ok(err)
		r.equal("bad copies at the end", report.Mended+report.Corrupt, uint64(0))
	}
	r.ok(r.Close())
	if !rma.Damaged() {
		r.equal("mappings left", offheap.Mappings(), 0)
	}
	r.Store = nil
}

func (r *rank) barrier() { r.Helper(); r.ok(r.Comm().Barrier(background)) }

// share is this rank's even part of the blocks.
func (r *rank) share(blocks uint64) Range {
	me, size := uint64(r.Comm().Rank()), uint64(r.Comm().Size())
	return Range{First: blocks * me / size, Count: blocks*(me+1)/size - blocks*me/size}
}

func (r *rank) blocks(seed uint64, run Range) Blocks {
	size := uint64(r.config.BlockSize)
	return Blocks{First: run.First, Data: pattern.New(seed, run.First*size, run.Count*size)}
}

// submit stores pattern seed, each rank an even part.
func (r *rank) submit(seed, blocks uint64) Version {
	r.Helper()
	return must(r.Submit(background, r.blocks(seed, r.share(blocks))))(r)
}

// expect loads ranges and compares them with pattern seed.
func (r *rank) expect(s *Store, seed uint64, ranges ...Range) {
	r.Helper()
	data := must(LoadAppend(background, s, []byte(nil), ranges...))(r)
	size := r.blockSize(s)
	for _, run := range ranges {
		r.ok(pattern.Check(data[:run.Count*size], seed, run.First*size))
		data = data[run.Count*size:]
	}
	r.equal("bytes beyond the request", len(data), 0)
}

func all(blocks uint64) Range { return Range{Count: blocks} }

func worldRanks(ids []int) (ranks []rma.WorldRank) {
	for _, id := range ids {
		ranks = append(ranks, rma.WorldRank(id))
	}
	return ranks
}

// die ends this rank if it is among the victims.
func (r *rank) die(victims ...int) {
	if !slices.Contains(victims, r.id) {
		return
	}
	if mpitest.Launcher(r).Survives() {
		mpitest.Die()
	}
	if !r.Spare() {
		_, err := r.Recover(background, worldRanks(victims)...)
		r.fails(err, ErrReleased)
		r.ok(r.Close())
	}
	panic(departed{})
}

// lose kills the victims and recovers. They are declared only where MPI cannot detect them.
func (r *rank) lose(victims ...int) Change {
	r.Helper()
	// No rank dies while another is still loading from it.
	must(r.Comm().Agree(background, 0))(r)
	r.die(victims...)
	return r.recoverFrom(victims...)
}

func (r *rank) recoverFrom(victims ...int) Change {
	r.Helper()
	declared := worldRanks(victims)
	if rma.Library().ULFM {
		declared = nil
	}
	change := must(r.Recover(background, declared...))(r)
	r.equal("lost ranks", change.Lost, worldRanks(victims))
	return change
}

// sum adds a value over the working ranks.
func (r *rank) sum(value uint64) uint64 {
	r.Helper()
	values := []uint64{value}
	r.ok(rma.Allreduce(background, r.Comm(), rma.Sum, values))
	return values[0]
}

// eachRange calls do for every range of the newest version.
func (r *rank) eachRange(do func(span Range, holders []rma.WorldRank)) {
	r.Helper()
	for block := uint64(0); block < r.newest().Blocks; {
		holders, span, err := r.Holders(block)
		r.ok(err)
		do(span, holders)
		block = span.End()
	}
}

// expectCopies checks that every range has so many copies, on distinct ranks.
func (r *rank) expectCopies(copies int) {
	r.Helper()
	r.eachRange(func(_ Range, holders []rma.WorldRank) {
		r.Helper()
		r.equal("distinct holders", len(slices.Compact(slices.Sorted(slices.Values(holders)))), copies)
	})
}

// expectOwned checks that the workers together own every block once.
func (r *rank) expectOwned(blocks uint64) {
	r.Helper()
	owned := slices.Concat(must(rma.Allgather(background, r.Comm(), r.Owned()))(r)...)
	r.equal("blocks owned", countOf(owned), blocks)
	r.equal("owned ranges", merged(owned), []Range{all(blocks)})
}

func countOf(ranges []Range) (blocks uint64) {
	for _, r := range ranges {
		blocks += r.Count
	}
	return blocks
}

// doomed lists the blocks all of whose holders are among the victims.
func (r *rank) doomed(victims ...int) (lost []Range) {
	r.eachRange(func(span Range, holders []rma.WorldRank) {
		if !slices.ContainsFunc(holders, func(h rma.WorldRank) bool { return !slices.Contains(victims, int(h)) }) {
			lost = append(lost, span)
		}
	})
	return merged(lost)
}

// rot flips a bit of this rank's copy of a byte of the newest version, if it has one.
func (r *rank) rot(streamOffset uint64) {
	r.ok(r.core.Read(func(reader replica.Reader) error {
		reader.Rot(streamOffset)
		return nil
	}))
}

func (r *rank) newest() Version { return r.Versions()[len(r.Versions())-1] }

func (r *rank) blockSize(s *Store) (size uint64) {
	r.Helper()
	r.ok(s.core.Read(func(reader replica.Reader) error {
		size = uint64(reader.Version.BlockSize)
		return nil
	}))
	return size
}

// loss returns err as a *LostError.
func (r *rank) loss(err error) *LostError {
	r.Helper()
	lost, ok := errors.AsType[*LostError](err)
	if !ok {
		r.Fatalf("got error %v, want a LostError", err)
	}
	return lost
}
