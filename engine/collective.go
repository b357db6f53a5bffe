package engine

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/plain"
	"github.com/rmastore/rmastore/rma"
)

// A collective call is a meeting, at which the ranks show what they came for,
// and then votes. A vote is the only step whose outcome is the same on every
// survivor, so shared state changes only after one, and every path through a
// call, failed or not, takes part in the same votes.

// The flags of a vote, which are ANDed.
const (
	flagFine       = 1 << iota // this rank has no error
	flagNoDeath                // nor has it met a dead rank
	flagSettled                // it has left ordinary calls for Recover or Close
	flagClosing                // it is in Close
	flagWhole                  // it knows of no damage to the job
	flagOnlySpares             // it is a waiting spare
)

// The tags of exchanges.
const (
	tagManifest = iota
	tagData
	tagDeclare
	tagWake
)

// cancelGrace is how long ranks have to abandon a call together.
const cancelGrace = time.Second

var (
	// errElsewhere stands for another rank's error until the vote names it.
	errElsewhere = errors.New("another rank has an error")
	errDeath     = fmt.Errorf("%w: call Recover", rma.ErrRankFailed)
)

// A call is one collective call's contexts.
type call struct {
	ctx  context.Context // the caller's, voted on
	wait context.Context // ends cancelGrace later, and is what MPI waits under
	done func()
}

func newCall(ctx context.Context) call {
	if ctx.Done() == nil {
		return call{ctx, ctx, func() {}}
	}
	wait, cancel := context.WithCancel(context.WithoutCancel(ctx))
	stop := context.AfterFunc(ctx, func() { time.AfterFunc(cancelGrace, cancel) })
	return call{ctx, wait, func() { stop(); cancel() }}
}

// collective runs do as one collective call of the workers.
func (g *group) collective(ctx context.Context, do func(call) error) error {
	g.mu.Lock()
	defer g.mu.Unlock()
	if err := g.allowed(); err != nil {
		return err
	}
	if g.spare() {
		return invalidf("a spare must Await its turn first")
	}
	c := newCall(ctx)
	defer c.done()
	if err := g.settle(c); err != nil {
		return err
	}
	return do(c)
}

// Agree turns each rank's own outcome into one for all: nil if every rank
// passed nil, rma.ErrRankFailed if any passed that or has gone on to Recover,
// and otherwise the error of the lowest rank that has one. It is collective.
//
// A program's last collective may fail on some ranks only, and so may a Load.
// Agree keeps the survivors from parting ways after either.
func (s *Store) Agree(ctx context.Context, mine error) error {
	g := s.g
	return g.collective(ctx, func(c call) error {
		// Others may be waiting for this rank in any collective. Without ULFM
		// revoking would not reach them, and they come to the meeting.
		if errors.Is(mine, rma.ErrRankFailed) && rma.Library().ULFM {
			revoke(g.user, g.control)
			return g.vote(c, mine)
		}
		_, err := g.meet(c, forAgree, nil, mine)
		return g.vote(c, err)
	})
}

// interrupt takes this rank out of step for good, and tells the others if MPI can.
func (g *group) interrupt(c call) error {
	g.ended = ErrInterrupted
	if g.pending != nil {
		g.pending.abandon(c.ctx.Err())
	}
	revoke(g.control)
	return c.ctx.Err()
}

func revoke(comms ...*rma.Comm) {
	for _, comm := range comms {
		if comm != nil {
			_ = comm.Revoke() // fails only on a communicator that the program has freed
		}
	}
}

// A purpose is what a rank has come to a meeting for.
type purpose uint64

const (
	forOpen purpose = iota
	forSubmit
	forRepair
	forScrub
	forSpill
	forFlush
	forRestore
	forAgree
)

func (p purpose) String() string {
	return [...]string{"Open", "Submit", "Repair", "Scrub", "Spill", "Flush", "Restore", "Agree"}[p]
}

// The words that start every rank's contribution to a meeting.
const (
	wordPurpose = iota
	wordStore
	wordConfig
	wordState
	wordTroubled
	headerWords
)

func wordOf(flag bool) uint64 {
	if flag {
		return 1
	}
	return 0
}

// meet gathers every rank's words, having checked that all came for the same
// thing. trouble is this rank's own error, if it has one. A vote must follow.
func (g *group) meet(c call, why purpose, s *state, trouble error, words ...uint64) ([][]uint64, error) {
	inUse, _ := plain.Bytes(g.extents())
	header := make([]uint64, headerWords, headerWords+len(words))
	header[wordPurpose], header[wordState] = uint64(why), xxh3.Hash(inUse)
	if s != nil {
		header[wordStore], header[wordConfig] = uint64(s.index), s.configDigest
	}
	header[wordTroubled] = wordOf(trouble != nil)
	all, err := rma.Allgather(c.wait, g.control, append(header, words...))
	if err != nil {
		return nil, err
	}
	differs := func(word int) int {
		return slices.IndexFunc(all, func(w []uint64) bool { return w[word] != all[0][word] })
	}
	if rank := differs(wordPurpose); rank >= 0 {
		return nil, invalidf("rank 0 called %v while rank %d called %v", purpose(all[0][wordPurpose]), rank, purpose(all[rank][wordPurpose]))
	}
	if rank := differs(wordStore); rank >= 0 {
		return nil, invalidf("ranks 0 and %d called %v on different stores", rank, why)
	}
	if rank := differs(wordConfig); rank >= 0 {
		return nil, g.configDifference(c, s.config, rank)
	}
	if rank := differs(wordState); rank >= 0 {
		return nil, fmt.Errorf("internal error: ranks 0 and %d disagree about the arena", rank)
	}
	if trouble != nil {
		return nil, trouble
	}
	for rank, w := range all {
		if w[wordTroubled] != 0 {
			return nil, errElsewhere
		}
		all[rank] = w[headerWords:]
	}
	return all, nil
}

func (g *group) configDifference(c call, config Config, rank int) error {
	all, err := rma.Allgather(c.wait, g.control, []byte(config.shared()))
	if err != nil {
		return err
	}
	first, other := strings.Split(string(all[0]), "\n"), strings.Split(string(all[rank]), "\n")
	line := 0
	for line < len(first)-1 && first[line] == other[line] {
		line++
	}
	return invalidf("the configurations differ: rank 0 has %s, rank %d has %s", first[line], rank, other[line])
}

// A ballot is a vote in progress.
type ballot struct {
	*rma.Agreement
	mine error
}

func flagsFor(err error) uint16 {
	switch {
	case err == nil:
		return flagFine | flagNoDeath
	case errors.Is(err, rma.ErrRankFailed):
		return 0
	}
	return flagNoDeath
}

func (g *group) cast(mine error) (ballot, error) {
	a, err := g.control.StartAgree(flagsFor(mine))
	return ballot{a, mine}, err
}

// vote returns nil if no rank has an error, and otherwise the same error on all.
func (g *group) vote(c call, mine error) error {
	if c.wait.Err() != nil {
		return g.interrupt(c)
	}
	if mine == nil {
		mine = c.ctx.Err()
	}
	b, err := g.cast(mine)
	if err != nil {
		return err
	}
	return g.count(c, b)
}

func (g *group) count(c call, b ballot) error {
	flags, err := b.Wait(c.wait)
	switch {
	case err != nil:
	case flags&flagNoDeath == 0:
		revoke(g.user, g.control)
		err = errDeath
	case flags&flagFine == 0:
		err = firstError(c, g.control, b.mine)
	}
	if c.wait.Err() != nil && errors.Is(err, context.Canceled) {
		return g.interrupt(c)
	}
	return err
}

// firstError returns the error of the lowest rank that has one of its own.
func firstError(c call, comm *rma.Comm, mine error) error {
	var report []byte
	if mine != nil && !errors.Is(mine, errElsewhere) {
		kind := slices.IndexFunc(portable, func(kind error) bool { return errors.Is(mine, kind) })
		report = append([]byte{byte(kind + 1)}, mine.Error()...)
	}
	all, err := rma.Allgather(c.wait, comm, report)
	if err != nil {
		return err
	}
	rank := slices.IndexFunc(all, func(r []byte) bool { return len(r) > 0 })
	if rank < 0 {
		return errElsewhere
	}
	first := &rankError{text: string(all[rank][1:])}
	if kind := all[rank][0]; kind > 0 {
		first.kind = portable[kind-1]
	}
	if slices.ContainsFunc(all, func(r []byte) bool { return !slices.Equal(r, all[rank]) }) {
		first.text = fmt.Sprintf("rank %d: %s", rank, first.text)
	}
	return first
}

// exchange sends and receives messages on comm and waits for them.
func exchange(c call, comm *rma.Comm, tag int, messages []rma.Message) error {
	e, err := comm.StartExchange(tag, messages)
	if err != nil {
		return err
	}
	if err = e.Wait(c.wait); c.wait.Err() != nil {
		_ = e.Drop(-1) // the caller reports the context's error
	}
	return err
}
