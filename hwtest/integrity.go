package hwtest

import (
	"bytes"
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"

	"github.com/rmastore/rmastore/rma"
)

// The sizes straddle those at which transports change protocol: inline, one
// packet, one page, eager, and segmented.
var transferSizes = []int{1, 2, 3, 7, 8, 9, 63, 64, 65, 255, 257, 1023, 1025, 4095, 4096, 4097, 8193, 32769, 65535, 65537, 262145, 1<<20 + 1}

// Each size is moved at these distances from a page's start, remotely and locally.
var alignments = []struct{ remote, local int }{{0, 0}, {1, 0}, {0, 3}, {4093, 4091}}

const (
	pageBytes  = 4096
	guardValue = 0xa5
)

// A tally is what one rank verified.
type tally struct {
	Transfers, Wrong int
	Late             int    // of the wrong ones, those that were right later
	First            string // describes the first that was wrong
}

func (t *tally) count(fault, format string, args ...any) {
	if t.Transfers++; fault != "" {
		t.Wrong++
		t.First = cmp.Or(t.First, fmt.Sprintf(format, args...)+": "+fault)
	}
}

// A slot is a place for one transfer, with at least a page of guard bytes on each side.
type slot struct{ start, at, bytes, end int }

func newSlot(start, alignment, bytes int) slot {
	at := start + pageBytes + alignment
	return slot{start, at, bytes, (at + bytes + 2*pageBytes - 1) / pageBytes * pageBytes}
}

func (s slot) data(memory []byte) []byte { return memory[s.at:][:s.bytes] }

func (s slot) guard(memory []byte) {
	for i := s.start; i < s.end; i++ {
		memory[i] = guardValue
	}
}

// fault says what is wrong with a slot that should hold seed's bytes from offset on.
func (s slot) fault(memory []byte, seed int, offset uint64) string {
	want := bytes.Repeat([]byte{guardValue}, s.end-s.start)
	fill(want[s.at-s.start:][:s.bytes], seed, offset)
	got := memory[s.start:s.end]
	if bytes.Equal(got, want) {
		return ""
	}
	i := 0
	for got[i] == want[i] {
		i++
	}
	if at := s.start + i - s.at; at >= 0 && at < s.bytes {
		return fmt.Sprintf("byte %d is %#02x, not %#02x", at, got[i], want[i])
	}
	return "memory beside the buffer was overwritten"
}

func (s *suite) checkIntegrity() error {
	if s.alone(nameIntegrity) {
		return nil
	}
	var t tally
	if err := s.meet(s.verifyGets(&t)); err != nil {
		return err
	}
	if err := s.verifyPuts(&t); err != nil {
		return err
	}
	if err := s.verifyBatches(&t); err != nil {
		return err
	}
	all, err := gather(s, nil, t)
	if err != nil {
		return err
	}
	s.note(s.setup.judgeIntegrity(all))
	return nil
}

// verifyGets reads into off-heap and Go memory, which take different paths where an adapter pins.
func (s *suite) verifyGets(t *tally) error {
	heap := make([]byte, patternBytes)
	for _, holder := range s.job.neighbours(s.comm.Rank()) {
		path := s.job.describe(pair{s.comm.Rank(), holder})
		for _, size := range transferSizes {
			for _, a := range alignments {
				slot, offset := newSlot(0, a.local, size), uint64(a.remote)
				for _, memory := range [][]byte{s.landing, heap} {
					slot.guard(memory)
					if err := s.window.Get(forever, rma.Access{Data: slot.data(memory), Rank: holder, Offset: offset}); err != nil {
						return err
					}
					t.count(slot.fault(memory, holder, offset), "a get of %d bytes at offset %d, %s", size, offset, path)
				}
			}
		}
	}
	return nil
}

// verifyPuts has each rank write one batch to the next. It is collective.
func (s *suite) verifyPuts(t *tally) error {
	me, ranks := s.comm.Rank(), s.comm.Size()
	var (
		slots []slot
		batch []rma.Access
		start = inboxOffset
	)
	for i, size := range transferSizes {
		a := alignments[i%len(alignments)]
		slot := newSlot(start, a.remote, size)
		slot.guard(s.memory)
		data := s.landing[slot.start+a.local:][:size]
		fill(data, me, uint64(slot.at))
		batch = append(batch, rma.Access{Data: data, Rank: (me + 1) % ranks, Offset: uint64(slot.at)})
		slots, start = append(slots, slot), slot.end
	}
	if err := s.meet(s.window.Sync()); err != nil {
		return err
	}
	if err := s.meet(errors.Join(s.window.Put(batch...), s.window.Sync())); err != nil {
		return err
	}
	if err := s.meet(s.window.Sync()); err != nil {
		return err
	}
	writer := (me + ranks - 1) % ranks
	for _, slot := range slots {
		t.count(slot.fault(s.memory, writer, uint64(slot.at)), "a put of %d bytes, %s", slot.bytes, s.job.describe(pair{me, writer}))
	}
	return nil
}

func (u setup) judgeIntegrity(ranks []tally) Finding {
	var all tally
	for _, t := range ranks {
		all = tally{all.Transfers + t.Transfers, all.Wrong + t.Wrong, all.Late + t.Late, cmp.Or(all.First, t.First)}
	}
	f := pass(nameIntegrity, fmt.Sprintf("%d gets and puts of 1 B to %s, aligned and not, alone and in batches, moved the right bytes in time",
		all.Transfers, humanize.IBytes(uint64(slices.Max(transferSizes)))))
	if all.Wrong > 0 {
		f = critical(fail(nameIntegrity, fmt.Sprintf("%d of %d transfers were wrong; the first was %s", all.Wrong, all.Transfers, all.First), "")).advised(u.adviseTransfer())
		f.Fix = "Never switch checksums off here. " + f.Fix
	}
	f.Figures = map[string]float64{"transfers": float64(all.Transfers), "wrong_transfers": float64(all.Wrong), "late_transfers": float64(all.Late)}
	return f
}
