package hwtest

import (
	"bytes"
	"cmp"
	"math/rand/v2"

	"github.com/rmastore/rmastore/rma"
)

// A transport may finish one transfer in time and yet say too early that many
// have finished. Any later call into MPI would hide that, so the batches here
// are looked at before one is made, and again afterwards to tell late from wrong.
const (
	batchRounds    = 4
	batchTransfers = 192
	// batchMaxBytes keeps a batch within the room for puts.
	batchMaxBytes = (windowBytes - inboxOffset) / batchTransfers
)

// A batch is transfers that lie end to end, and the bytes that they must deliver.
type batch struct {
	parts []part
	want  []byte
}

type part struct {
	at, bytes int
	peer      int
	offset    uint64 // in the peer's pattern
}

func (p part) of(memory []byte) []byte { return memory[p.at:][:p.bytes] }

// newBatch takes turns among the peers. Equal arguments give equal batches.
func newBatch(round int, peers ...int) batch {
	random := rand.New(rand.NewPCG(uint64(round), uint64(peers[0])))
	var b batch
	for i := range batchTransfers {
		p := part{len(b.want), 1 + random.IntN(batchMaxBytes), peers[i%len(peers)], random.Uint64N(patternBytes - batchMaxBytes)}
		b.parts, b.want = append(b.parts, p), append(b.want, make([]byte, p.bytes)...)
		fill(p.of(b.want), p.peer, p.offset)
	}
	return b
}

// spoil makes every byte of memory differ from what the batch delivers.
func (b batch) spoil(memory []byte) {
	for i, want := range b.want {
		memory[i] = ^want
	}
}

// missing says which parts are not in memory. It starts with the last, which has had the least time.
func (b batch) missing(memory []byte) []bool {
	missing := make([]bool, len(b.parts))
	for i := len(b.parts) - 1; i >= 0; i-- {
		missing[i] = !bytes.Equal(b.parts[i].of(memory), b.parts[i].of(b.want))
	}
	return missing
}

// checkBatch looks at a batch that is said to be complete, lets all ranks call
// MPI, and looks again. It is collective.
func (s *suite) checkBatch(t *tally, kind string, b batch, memory []byte, failure error) error {
	early := b.missing(memory)
	for range 2 {
		if err := s.meet(cmp.Or(failure, s.window.Sync())); err != nil {
			return err
		}
	}
	for i, wrong := range b.missing(memory) {
		var fault string
		if wrong {
			fault = "other bytes arrived, or none"
		} else if early[i] {
			fault = "the bytes arrived after MPI had said that they were there"
			t.Late++
		}
		p := b.parts[i]
		t.count(fault, "a %s of %d bytes in a batch of %d, %s", kind, p.bytes, len(b.parts), s.job.describe(pair{s.comm.Rank(), p.peer}))
	}
	return nil
}

// verifyBatches is collective.
func (s *suite) verifyBatches(t *tally) error {
	heap := make([]byte, windowBytes)
	for round := range batchRounds {
		memory := [][]byte{s.landing, heap}[round%2]
		if err := s.getBatch(t, round, memory); err != nil {
			return err
		}
		if err := s.putBatch(t, round, memory); err != nil {
			return err
		}
	}
	return nil
}

func (s *suite) getBatch(t *tally, round int, memory []byte) error {
	b := newBatch(round, s.job.neighbours(s.comm.Rank())...)
	b.spoil(memory)
	var gets []rma.Access
	for _, p := range b.parts {
		gets = append(gets, rma.Access{Data: p.of(memory), Rank: p.peer, Offset: p.offset})
	}
	return s.checkBatch(t, "get", b, memory, s.window.Get(forever, gets...))
}

// putBatch has each rank write to the next, and reuse its buffer at once.
func (s *suite) putBatch(t *tally, round int, memory []byte) error {
	me, ranks := s.comm.Rank(), s.comm.Size()
	out, in, inbox := newBatch(round, me), newBatch(round, (me+ranks-1)%ranks), s.memory[inboxOffset:]
	in.spoil(inbox)
	copy(memory, out.want)
	var puts []rma.Access
	for _, p := range out.parts {
		puts = append(puts, rma.Access{Data: p.of(memory), Rank: (me + 1) % ranks, Offset: uint64(inboxOffset + p.at)})
	}
	if err := s.meet(s.window.Sync()); err != nil {
		return err
	}
	err := s.window.Put(puts...)
	out.spoil(memory)
	if err := s.meet(cmp.Or(err, s.window.Sync())); err != nil {
		return err
	}
	return s.checkBatch(t, "put", in, inbox, s.window.Sync())
}
