package protocol

import (
	"bytes"
	"cmp"
	"fmt"
	"slices"
	"strings"

	"github.com/zeebo/xxh3"

	"github.com/rmastore/rmastore/internal/base/fault"
	"github.com/rmastore/rmastore/internal/fabric"
)

// declared is the detector where the program names the dead. No collective can
// span them, so the lowest surviving worker leads a tree of messages until a new
// communicator stands.
type declared struct{}

func (declared) alarm(call) bool { return false }

func (d declared) recover(c call, lost []fabric.WorldRank) (Change, error) {
	dead, strangers := c.identify(lost)
	named, stranger := c.worldRanks(dead), error(nil)
	if len(strangers) > 0 {
		named, stranger = slices.Compact(slices.Sorted(slices.Values(lost))), errStranger(strangers[0])
	}
	if contains(dead, c.me) {
		// Others that list this rank do not talk to it, so it judges its own list.
		if stranger != nil {
			return Change{}, stranger
		}
		return Change{}, c.leave()
	}
	// A communicator made from lists that differ would hang them all.
	leader := c.workers[slices.IndexFunc(c.workers, func(id int) bool { return !contains(dead, id) })]
	err := d.judge(c, proposal{leader, claimOf(named)}, dead, stranger)
	if err == nil && c.pending != nil {
		err = c.pending.drain(c, dead)
	}
	if err == nil && leader == c.me {
		err = summon(c, summons{dead: dead})
	}
	if err != nil {
		return Change{}, err
	}
	return d.regroupWithout(c, dead)
}

// A claim is a rank's list of the dead: the hash of its text, and as much of the
// text as fits.
type claim struct {
	hash uint64
	text [120]byte
}

func claimOf(ranks []fabric.WorldRank) claim {
	text := fmt.Sprint(ranks)
	c := claim{hash: xxh3.HashString(text)}
	copy(c.text[:], text)
	return c
}

func (c claim) String() string { return string(bytes.TrimRight(c.text[:], "\x00")) }

// A verdict is the leader's answer to the claims: what is invalid about them, or zeros.
type verdict [512]byte

func (v verdict) err() error {
	if v[0] == 0 {
		return nil
	}
	return fault.Invalidf("%s", bytes.TrimRight(v[:], "\x00"))
}

// A proposal is a leader's claim. The processes that it lists follow.
type proposal struct {
	leader int
	claim
}

// A dissent is the claim of the first rank of all that differs from the leader's.
// Rank 0 is the leader or dead, and so stands for none.
type dissent struct {
	rank int
	claim
}

func firstDissent(a, b dissent) dissent {
	if a.rank == 0 || b.rank != 0 && b.rank < a.rank {
		return b
	}
	return a
}

// judge checks that all surviving workers make the leader's claim. They form the
// tree by the leader's list, since by their own they might wait for the dead.
func (d declared) judge(c call, mine proposal, dead []int, stranger error) (err error) {
	proposed := mine
	if mine.leader != c.me {
		if proposed, dead, err = d.awaitProposal(c, mine.leader); err != nil {
			return err
		}
	}
	t := treeOf(c, ranksBut(c.workers, 0, dead))
	if err := tell(c, tagPropose, t.children, pack(pack(nil, proposed), dead...)); err != nil {
		return err
	}
	var own dissent
	if mine != proposed {
		own = dissent{c.all.Rank(), mine.claim}
	}
	answer, err := fold(c, t, own, firstDissent, func(other dissent) (v verdict) {
		if other.rank != 0 {
			copy(v[:], fmt.Sprintf("the ranks declared lost differ: rank %d lists %v, rank %d lists %v",
				c.processes[c.me].world, mine.claim, c.all.WorldRank(other.rank), other.claim))
		} else if stranger != nil {
			copy(v[:], strings.TrimPrefix(stranger.Error(), fault.Invalidf("").Error()))
		}
		return v
	})
	return cmp.Or(err, answer.err())
}

// awaitProposal passes over those of any other leader: a rank that is listed here
// may be alive, and think that it leads.
func (declared) awaitProposal(c call, leader int) (p proposal, dead []int, err error) {
	for c.wait.Err() == nil {
		data, err := receiveAny(c.wait, c.all, tagPropose)
		if err != nil {
			return p, nil, err
		}
		if p, rest := unpack[proposal](data); data != nil && p.leader == leader {
			return p, unpackList[int](rest), nil
		}
	}
	return p, nil, c.wait.Err()
}

func (declared) regroupWithout(c call, dead []int) (Change, error) {
	ranks := ranksBut(c.inAll, 0, dead)
	// No context ends a Subset, so all must be known to be here now. The first
	// round that waits for a rank may count others that have given up meanwhile.
	// For workers that round was the claims, and spares have had none.
	for range 1 + min(len(c.spares), 1) {
		if err := rollCall(c, treeOf(c, ranks)); err != nil {
			return Change{}, err
		}
	}
	revoke(c.user, c.control, c.all)
	living, err := c.all.Subset(ranks)
	if err != nil {
		return Change{}, err
	}
	return regroup(c, living, nil)
}

func (d declared) answer(c call, s summons) (Change, error) {
	if !s.closing {
		return d.regroupWithout(c, s.dead)
	}
	_, err := answerClose(c)
	return Change{}, err
}

func (declared) desert(call) error {
	return fault.Invalidf("this spare was promoted while it was closing")
}
