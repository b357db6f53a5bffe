// Package conformance is what the store relies on of package fabric, as cases
// that run unchanged on the simulator and on real MPI. A behaviour that the
// simulator has and MPI lacks would make its histories worthless.
package conformance

import (
	"context"
	"errors"
	"fmt"
	"reflect"
	"time"

	"github.com/rmastore/rmastore/internal/fabric"
)

// Ranks is the size of every suite's job, and Victim the rank that [Death] kills.
const (
	Ranks  = 4
	Victim = 2
)

// A Rank is one process of the job.
type Rank struct {
	Host  fabric.Host
	World fabric.Comm
	// Dir is a directory for depots, the same on all ranks.
	Dir string
	// WithTimeout is that of package context, on the host's clock.
	WithTimeout func(time.Duration) (context.Context, context.CancelFunc)
	// Die kills the process. Fail ends the test. Neither returns.
	Die  func()
	Fail func(error)

	name string // of the case
}

type testCase struct {
	name string
	run  func(r *Rank, comm fabric.Comm)
}

// Healthy runs the cases in which no rank dies.
func Healthy(r *Rank) {
	r.run(
		testCase{"identity", identity},
		testCase{"allgather", allgather},
		testCase{"agreement", agreement},
		testCase{"new communicators", newCommunicators},
		testCase{"order of messages", orderOfMessages},
		testCase{"probe", probe},
		testCase{"window", window},
		testCase{"host", host},
		testCase{"depot", depot},
		// These leave the job damaged.
		testCase{"revocation", revocation},
		testCase{"collective given up", collectiveGivenUp},
		testCase{"drop", drop},
	)
}

// Death runs the case in which [Victim] dies.
func Death(r *Rank) { r.run(testCase{"death", death}) }

func (r *Rank) run(cases ...testCase) {
	for _, c := range cases {
		r.name = c.name
		c.run(r, must(r.World.Dup())(r))
	}
}

var background = context.Background()

// moment is how long a case waits for what must not happen.
const moment = 30 * time.Millisecond

func (r *Rank) failf(format string, args ...any) {
	r.Fail(fmt.Errorf("%s, on rank %d: %s", r.name, r.World.Rank(), fmt.Sprintf(format, args...)))
}

func (r *Rank) ok(err error) {
	if err != nil {
		r.failf("%v", err)
	}
}

func must[T any](value T, err error) func(*Rank) T {
	return func(r *Rank) T {
		r.ok(err)
		return value
	}
}

func (r *Rank) equal(what string, got, want any) {
	if !reflect.DeepEqual(got, want) {
		r.failf("%s: got %v, want %v", what, got, want)
	}
}

func (r *Rank) fails(what string, err, kind error) {
	if !errors.Is(err, kind) {
		r.failf("%s: got error %v, want %v", what, err, kind)
	}
}

func (r *Rank) barrier(comm fabric.Comm) { must(comm.Allgather(background, nil))(r) }

func (r *Rank) agree(comm fabric.Comm, flags uint16) uint16 {
	return must(must(comm.StartAgree(flags))(r).Wait(background))(r)
}

func (r *Rank) exchange(comm fabric.Comm, tag int, messages ...fabric.Message) error {
	return must(comm.StartExchange(tag, messages))(r).Wait(background)
}

// eventually polls inside MPI. The test's own deadline ends a wait in vain.
func (r *Rank) eventually(condition func() bool) {
	for !condition() {
		_, _, _ = r.World.Probe(0) // only to let MPI work
		r.Host.Sleep(time.Millisecond)
	}
}

func members(comm fabric.Comm) (ranks []fabric.WorldRank) {
	for rank := range comm.Size() {
		ranks = append(ranks, comm.WorldRank(rank))
	}
	return ranks
}

// bytesOf returns n bytes that depend on their place and on the seed.
func bytesOf(seed, n int) []byte {
	b := make([]byte, n)
	for i := range b {
		b[i] = byte(seed*37 + i*11 + i>>8)
	}
	return b
}
