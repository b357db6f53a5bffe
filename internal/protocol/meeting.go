package protocol

import (
	"fmt"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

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

// A greeting is what a rank has come to a meeting for. It must be the same on all.
type greeting struct {
	purpose purpose
	store   int
	config  uint64 // a hash of what the ranks must agree on
	arena   uint64 // a hash of the extents in use
}

// A word is what a meeting reduces: each becomes the largest that any rank gave.
type word = uint64

func wordOf(flag bool) word {
	if flag {
		return 1
	}
	return 0
}

// A span is a value of which a meeting tells whether all ranks gave the same.
type span struct{ most, notLeast word }

func spanOf(value uint64) span { return span{value, ^value} }

func (s span) agreed() bool { return s.most == ^s.notLeast }

// largest returns the largest of each word of T over the ranks of comm.
func largest[T any](c call, comm fabric.Comm, mine T) (T, error) {
	words := unpackList[word](pack(nil, mine))
	err := comm.Max(c.wait, words)
	all, _ := unpack[T](bytesOf(words))
	return all, err
}

// broadcast returns the message of the one rank of comm that gives any.
func broadcast(c call, comm fabric.Comm, mine []byte) ([]byte, error) {
	length, err := largest(c, comm, word(len(mine)))
	if err != nil || length == 0 {
		return nil, err
	}
	words := make([]word, (length+7)/8)
	copy(bytesOf(words), mine)
	return bytesOf(words)[:length], comm.Max(c.wait, words)
}

// An agenda is a rank's part in a meeting. It has one size whatever the purpose,
// so ranks that have come for different things still meet.
type agenda struct {
	greeting span
	troubled word
	stale    word // its window must be made anew
	business [8]word
}

// confer holds a meeting: one reduction of a few words, whatever the number of
// ranks. It checks that all came for the same thing, and returns the largest of
// each word of T. s is nil in a call on all siblings, and trouble is this rank's
// own error, if it has one. A vote must follow.
func confer[T any](c call, why purpose, s *catalogue, trouble error, mine T) (all T, err error) {
	hello := greeting{purpose: why, arena: xxh3.Hash(bytesOf(c.extents()))}
	if s != nil {
		hello.store, hello.config = s.index, s.configDigest
	}
	a := agenda{greeting: spanOf(xxh3.Hash(pack(nil, hello))), troubled: wordOf(trouble != nil), stale: wordOf(c.windows.stale)}
	business := pack(nil, mine)
	copy(bytesOf(a.business[:])[:len(business)], business)
	if a, err = largest(c, c.control, a); err != nil {
		return all, err
	}
	c.windows.stale = a.stale != 0
	switch {
	case !a.greeting.agreed():
		greetings, err := c.control.Allgather(c.wait, pack(nil, hello))
		if err != nil {
			return all, err
		}
		return all, compare(c, s, unpackList[greeting](slices.Concat(greetings...)))
	case trouble != nil:
		return all, trouble
	case a.troubled != 0:
		return all, errElsewhere
	}
	all, _ = unpack[T](bytesOf(a.business[:]))
	return all, nil
}

// convene is a meeting with no business.
func convene(c call, why purpose, s *catalogue, trouble error) error {
	_, err := confer(c, why, s, trouble, struct{}{})
	return err
}

// meet is a meeting after which every rank has every rank's message. Its cost
// grows with their number, so no steady call holds one.
func meet(c call, why purpose, s *catalogue, trouble error, message []byte) ([][]byte, error) {
	if err := convene(c, why, s, trouble); err != nil {
		return nil, err
	}
	return c.control.Allgather(c.wait, message)
}

// meetWith is meet where every rank's message is one T.
func meetWith[T any](c call, why purpose, s *catalogue, trouble error, mine T) ([]T, error) {
	all, err := meet(c, why, s, trouble, pack(nil, mine))
	return unpackList[T](slices.Concat(all...)), err
}

// compare says how the greetings differ.
func compare(c call, s *catalogue, all []greeting) error {
	first := all[0]
	if rank := slices.IndexFunc(all, func(g greeting) bool { return g.purpose != first.purpose }); rank >= 0 {
		return fault.Invalidf("rank 0 called %v while rank %d called %v", first.purpose, rank, all[rank].purpose)
	}
	if rank := slices.IndexFunc(all, func(g greeting) bool { return g.store != first.store }); rank >= 0 {
		return fault.Invalidf("ranks 0 and %d called %v on different stores", rank, first.purpose)
	}
	if rank := slices.IndexFunc(all, func(g greeting) bool { return g.config != first.config }); rank >= 0 {
		return configDifference(c, s.config, rank)
	}
	rank := slices.IndexFunc(all, func(g greeting) bool { return g.arena != first.arena })
	return fmt.Errorf("internal error: ranks 0 and %d disagree about the arena", rank)
}

func configDifference(c call, config Config, rank int) error {
	var settings [2][]string
	for i, from := range []int{0, rank} {
		var mine []byte
		if from == c.control.Rank() {
			mine = []byte(config.shared())
		}
		text, err := broadcast(c, c.control, mine)
		if err != nil {
			return err
		}
		settings[i] = strings.Split(string(text), "\n")
	}
	first, other := settings[0], settings[1]
	line := 0
	for line < len(first)-1 && first[line] == other[line] {
		line++
	}
	return fault.Invalidf("the configurations differ: rank 0 has %s, rank %d has %s", first[line], rank, other[line])
}
