package protocol

import (
	"fmt"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/fault"
)

// A purpose is what a rank has come to a meeting for.
type purpose uint32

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

// A greeting starts every rank's contribution to a meeting.
type greeting struct {
	purpose  purpose
	troubled bool
	stale    bool // its window must be made anew
	store    int
	config   uint64 // a hash of what the ranks must agree on
	arena    uint64 // a hash of the extents in use
}

// meet gathers every rank's message, having checked that all came for the same
// thing. s is nil in a call on all siblings, and trouble is this rank's own
// error, if it has one. A vote must follow.
func meet(c call, why purpose, s *catalogue, trouble error, message []byte) ([][]byte, error) {
	mine := greeting{purpose: why, troubled: trouble != nil, stale: c.windows.stale, arena: xxh3.Hash(bytesOf(c.extents()))}
	if s != nil {
		mine.store, mine.config = s.index, s.configDigest
	}
	all, err := c.control.Allgather(c.wait, append(pack(nil, mine), message...))
	if err != nil {
		return nil, err
	}
	greetings := make([]greeting, len(all))
	for rank := range all {
		greetings[rank], all[rank] = unpack[greeting](all[rank])
		c.windows.stale = c.windows.stale || greetings[rank].stale
	}
	if err := compare(c, s, greetings); err != nil {
		return nil, err
	}
	if trouble != nil {
		return nil, trouble
	}
	if slices.ContainsFunc(greetings, func(g greeting) bool { return g.troubled }) {
		return nil, errElsewhere
	}
	return all, nil
}

// meetWith is meet where every rank's message is one T.
func meetWith[T any](c call, why purpose, s *catalogue, trouble error, mine T) ([]T, error) {
	all, err := meet(c, why, s, trouble, pack(nil, mine))
	return unpackList[T](slices.Concat(all...)), err
}

// compare returns an error if the ranks have not come for the same thing.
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
	if rank := slices.IndexFunc(all, func(g greeting) bool { return g.arena != first.arena }); rank >= 0 {
		return fmt.Errorf("internal error: ranks 0 and %d disagree about the arena", rank)
	}
	return nil
}

func configDifference(c call, config Config, rank int) error {
	all, err := c.control.Allgather(c.wait, []byte(config.shared()))
	if err != nil {
		return err
	}
	first, other := strings.Split(string(all[0]), "\n"), strings.Split(string(all[rank]), "\n")
	line := 0
	for line < len(first)-1 && first[line] == other[line] {
		line++
	}
	return fault.Invalidf("the configurations differ: rank 0 has %s, rank %d has %s", first[line], rank, other[line])
}
